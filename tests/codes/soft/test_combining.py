"""Redundancy versions, and decoding several attempts together."""

import numpy as np
import pytest

import fecstream
from fecstream import PipelineError, combine
from support import flipped, random_bytes, shared, through_noise

DATA = random_bytes(1000)
STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}


def attempts_at(pipelines, esn0_db, data=DATA):
    return [
        (pipeline, through_noise(fecstream.encode(data, pipeline, raw=True), esn0_db, 1, seed))
        for seed, pipeline in enumerate(pipelines)
    ]


def test_redundancy_versions_walk_the_circular_buffer_of_published_words():
    for known in shared("vectors/ldpc-5g-nr.json")["vectors"]:
        graph, z, k = known["base_graph"], known["z"], known["k"] - known["filler_bits"]
        if z > 40:
            continue
        full = np.unpackbits(np.frombuffer(bytes.fromhex(known["codeword_full_hex"]), np.uint8))
        for rv, start in enumerate(STARTS[graph]):
            n, size = 2 * k + 25 * z * rv, known["n_full"] - 2 * z
            places = (2 * z + (start * z + step) % size for step in range(9 * size))
            sent = [full[place] for place in places if not k <= place < known["k"]][:n]
            code = fecstream.Code(f"ldpc(nr,{n},{k},graph={graph},z={z},rv={rv})")
            assert code.encode(full[:k]).tolist() == sent


@pytest.mark.parametrize(
    ("pipelines", "esn0_db"),
    [
        ([f"ldpc(nr,1500,1000,rv={rv})" for rv in (0, 2, 3)], -4),
        (
            [f"ldpc(nr,{n},1000,graph=1,rv={rv})" for n, rv in ((1101, 0), (1203, 1), (1098, 2))],
            -2,
        ),
        (["ldpc(nr,9000,1000)", "ldpc(nr,7000,1000,rv=1)", "ldpc(nr,8000,1000,rv=3)"], -12),
        ([f"crc(crc32c,121) | ldpc(nr,1500,1000,rv={rv}) | interleave(3)" for rv in (0, 2, 1)], -4),
        (["polar(256,128,crc=11) | scramble(ccsds)", "polar(256,128,crc=11)"] * 2, -4),
        (["ldpc(wifi,648,324,decoder=sum-product)"] * 3, -4),
        (["turbo(1000,standard=umts)"] * 3, -7),
        (["rs(255,223) | conv(171,133)"] * 3, -4),
        (["rs(255,223)"] * 3, 1.5),
        (["ccsds-tm(size=200)"] * 3, -4),
    ],
    ids=str,
)
def test_attempts_that_each_fail_alone_give_the_message(pipelines, esn0_db):
    attempts = attempts_at(pipelines, esn0_db)
    for pipeline, values in attempts:
        assert fecstream.recover(values, pipeline, raw=True, soft="float32").report.status == "lost"
    data, report = combine(attempts, soft="float32")
    assert (data[:1000], report.status) == (DATA, "repaired")


def test_new_parity_is_worth_more_than_the_same_bits_again():
    def status(*versions):
        pipelines = [f"ldpc(nr,1200,1000,rv={rv})" for rv in versions]
        return combine(attempts_at(pipelines, -3)).report.status

    assert (status(0, 0, 0), status(0, 1, 2)) == ("lost", "repaired")


def test_strong_int8_values_keep_their_shades():
    attempts = attempts_at(["turbo(1000,standard=umts)"] * 16, -15.5)
    loud = [
        (p, (values / values.std() * 50).clip(-127, 127).astype(np.int8)) for p, values in attempts
    ]
    assert combine(loud, soft="int8").data == DATA


def test_packed_bits_vote_and_certainties_cancel():
    coded = fecstream.encode(DATA, "crc(crc32c,100)", raw=True)
    copies = [("crc(crc32c,100)", flipped(coded, range(i, len(coded), 3))) for i in range(3)]
    assert combine(copies, soft=None).data == DATA
    ((pipeline, values),) = attempts_at(["ldpc(nr,1500,1000)"], 5)
    doubted = values.copy()
    values[:9], doubted[:9] = np.inf, -np.inf
    assert combine([(pipeline, values), (pipeline, doubted)]).data == DATA


@pytest.mark.parametrize(
    ("pipelines", "problem"),
    [
        ([], "at least one attempt"),
        (["turbo(40)", "turbo(40,standard=umts)"], "may differ in n and rv"),
        (["ldpc(nr,1500,1000)", "ldpc(nr,1500,800)"], "may differ in n and rv"),
        (["ldpc(nr,1200,1000)", "ldpc(nr,3000,1000)"], "graph=1,z=48 and graph=2,z=104"),
        (["ldpc(nr,1500,1000)", "parity(8) | ldpc(nr,1500,1000)"], "same stages before"),
        (["scramble(dvb)", "nrzm"], "each have a code"),
    ],
)
def test_codes_that_do_not_go_together(pipelines, problem):
    with pytest.raises(PipelineError, match=problem):
        combine(attempts_at(pipelines, 9))


def test_values_that_do_not_go_together():
    first, second = attempts_at(["ldpc(nr,1504,1000)", "ldpc(nr,1504,1000,rv=2)"], 9)
    for attempts, problem in (
        ([first, (first[0], first[1][:1504])], "equally long"),
        ([first, (second[0], second[1][:1504])], "equally many codewords"),
        ([first, (second[0], second[1][:2000])], "no whole message"),
        ([first, (second[0], second[1] * np.nan)], "NaN"),
    ):
        with pytest.raises(fecstream.FecError, match=problem):
            combine(attempts)
    with pytest.raises(TypeError, match="each a pair"):
        combine(first)
    with pytest.raises(PipelineError, match="from 0 to 3"):
        fecstream.Pipeline("ldpc(nr,1500,1000,rv=4)")


@pytest.mark.parametrize("pipeline", ["ldpc(nr,1500,1000,rv=2)", "ldpc(nr,106,100)"])
def test_a_word_that_cannot_stand_alone_is_lost_in_raw_mode_and_refused_in_a_container(
    pipeline, client
):
    coded = fecstream.encode(DATA, pipeline, raw=True)
    assert fecstream.recover(coded, pipeline, raw=True).report.status == "lost"
    for codec, data in (fecstream, DATA), (fecstream, DATA * 2000), (client, DATA):
        with pytest.raises(PipelineError, match="only for raw mode"):
            codec.encode(data, pipeline)
