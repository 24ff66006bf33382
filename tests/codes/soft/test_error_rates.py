"""One seeded point of each published curve, on random messages."""

import math

import numpy as np
import pytest

import fecstream
from fecstream_codecs import tables
from fecstream_codecs.codes.soft.ldpc_standards import NR_LIFTINGS
from support import cli, damaged, random_bytes, shared, through_noise

SPA = "decoder=sum-product"
# Each curve's pipeline, and the Eb/N0 and number of words of its quick point.
CURVES = {
    "wifi-648-540-layered-spa-10": (f"ldpc(wifi,648,540,{SPA},iterations=10)", 3.25, 400),
    "wifi-648-540-layered-minsum-10": (
        "ldpc(wifi,648,540,precision=float,scale=1,iterations=10)",
        3.4,
        800,
    ),
    "wimax-576-288-flooding-spa-100": (
        f"ldpc(h=WIMAX,{SPA},schedule=flooding,iterations=100)",
        1.5,
        200,
    ),
    "wimax-576-288-layered-nms-100": (
        "ldpc(h=WIMAX,precision=float,scale=0.825,iterations=100)",
        1.5,
        400,
    ),
    "ccsds-128-64-layered-spa-50": (f"ldpc(ccsds,128,64,{SPA})", 2.5, 800),
    "mackay-1008-504-gallager-a-200": (
        "ldpc(h=MACKAY,decoder=gallager-a,iterations=200)",
        5.25,
        400,
    ),
    "polar-1024-512-5g-sc": ("polar(1024,512)", 2.0, 4000),
    "turbo-lte-6144-maxlog-6": ("turbo(6144)", 0.5, 192),
}


def word_errors(pipeline, ebn0_db, words, k=None):
    data = random_bytes(words * (k or fecstream.Code(pipeline).k) // 8)
    coded = fecstream.encode(data, pipeline, raw=True)
    ratios = through_noise(coded, ebn0_db, len(data) / len(coded), seed=1)
    decoded = fecstream.recover(ratios, pipeline, raw=True, soft="float32").data[: len(data)]
    wrong = np.unpackbits(np.frombuffer(decoded, np.uint8) ^ np.frombuffer(data, np.uint8))
    return int(wrong.reshape(words, -1).any(axis=1).sum())


@pytest.mark.parametrize("curve", CURVES)
def test_published_curves(curve):
    (known,) = (c for c in shared("vectors/reference-curves.json")["curves"] if c["id"] == curve)
    pipeline, ebn0_db, words = CURVES[curve]
    for name, file in ("WIMAX", "wimax-576-288"), ("MACKAY", "mackay-1008-504"):
        pipeline = pipeline.replace(name, str(shared(f"vectors/{file}.alist")))
    ((_, their_words, their_errors, *_),) = (p for p in known["points"] if p[0] == ebn0_db)
    errors = word_errors(pipeline, ebn0_db, words)
    both = (errors + their_errors) / (words + their_words)
    deviation = math.sqrt(both * (1 - both) * (1 / words + 1 / their_words))
    assert abs(errors / words - their_errors / their_words) < 3 * deviation


def test_int8_is_within_a_sixth_of_a_decibel_of_floating_point():
    exact = word_errors("ldpc(wifi,648,324,precision=float)", 1.5, 1000)
    assert word_errors("ldpc(wifi,648,324)", 1.65, 1000) < exact


def test_a_crc_aided_list_beats_successive_cancellation():
    assert (
        word_errors("polar(256,128,crc=11,list=8)", 2, 400)
        < word_errors("polar(256,128)", 2, 400) / 2
    )


@pytest.mark.parametrize(
    "pipeline",
    ["voyager", "ccsds", "dvb-s", "ldpc(wifi,648,324) | interleave(8) | scramble(ccsds)"],
)
def test_soft_values_succeed_where_hard_bits_fail(pipeline, client):
    data = random_bytes(20_000)
    ratios = through_noise(fecstream.encode(data, pipeline, raw=True), 3.3, 0.5)
    assert fecstream.recover(np.packbits(ratios < 0), pipeline, raw=True).data[:20_000] != data
    assert fecstream.decode(ratios, pipeline, raw=True, soft="float32")[:20_000] == data
    assert (
        client.decode(
            (ratios * 8).clip(-127, 127).astype(np.int8), pipeline, raw=True, soft="int8"
        )[:20_000]
        == data
    )


def test_soft_values_from_the_command_line():
    ratios = through_noise(fecstream.encode(b"whisper", "turbo(56)", raw=True), 4, 1 / 3)
    flags = "decode", "--raw", "-p", "turbo(56)", "--soft", "float32"
    assert cli(*flags, input=ratios.tobytes()).stdout == b"whisper"
    assert "middle of a float32" in cli(*flags, input=ratios.tobytes()[:-1], expect=2).messages


@pytest.mark.slow
def test_a_long_regular_code_at_a_crossover_of_0_075():
    pipeline, data = f"ldpc(regular,20000,10000,{SPA})", random_bytes(100 * 1250)
    received = damaged(fecstream.encode(data, pipeline, raw=True), "bsc(0.075)")
    decoded = np.frombuffer(fecstream.recover(received, pipeline, raw=True).data, np.uint8)
    assert (decoded == np.frombuffer(data, np.uint8)).reshape(100, -1).all(axis=1).sum() >= 99


@pytest.mark.parametrize("size", [1, 2000, 1_500_000])
def test_a_container_survives_5_percent_of_its_bits_flipped(size):
    data = random_bytes(size)
    assert (
        fecstream.decode(damaged(fecstream.encode(data, "ldpc(wifi,1944,972)"), "bsc(0.05)"))
        == data
    )


def every_size():
    for n, k in sorted({tuple(row[:2]) for row in tables.rows("ldpc-wifi.txt")}):
        yield f"ldpc(wifi,{n},{k})"
    for z in NR_LIFTINGS:
        yield f"ldpc(nr,{28 * z},{22 * z - 1},graph=1,z={z})"
        yield f"ldpc(nr,{14 * z},{10 * z - 1},graph=2,z={z})"
    yield from ("ldpc(ccsds,8176,7154)", "ldpc(ccsds,6144,4096)", "ldpc(ccsds,20480,16384)")
    yield from (f"turbo({row[0]})" for row in tables.rows("turbo-lte.txt")[::11])


@pytest.mark.slow
def test_the_sizes_of_the_standards_correct_an_error():
    for name in every_size():
        code = fecstream.Code(name)
        message = np.random.default_rng(0).integers(0, 2, code.k)
        word = code.encode(message)
        word[code.n // 2] ^= 1
        decoded, corrected = code.decode(word)
        assert ((decoded == message).all(), corrected) == (True, 1), name


def test_all_188_turbo_interleavers_are_permutations():
    rows = [list(map(int, row)) for row in tables.rows("turbo-lte.txt")]
    assert len(rows) == 188
    for k, f1, f2 in rows:
        assert len(set((f1 + f2 * np.arange(k)) * np.arange(k) % k)) == k


@pytest.mark.parametrize(("wrong", "status"), [(58, "repaired"), (63, "repaired"), (64, "lost")])
def test_a_polar_code_of_one_bit_is_a_majority_vote(wrong, status):
    words = np.unpackbits(np.frombuffer(fecstream.encode(b"Z", "polar(128,1)", raw=True), np.uint8))
    words.reshape(8, 128)[:, :wrong] ^= 1
    data, report = fecstream.recover(np.packbits(words), "polar(128,1)", raw=True)
    assert (report.status, data == b"Z" or status == "lost") == (status, True)


@pytest.mark.parametrize(("k", "crossover"), [(2, 0.385), (4, 0.355)])
def test_tiny_polar_codes_refuse_fewer_words_than_they_get_wrong(k, crossover):
    data, pipeline = random_bytes(1000 * k), f"polar(256,{k})"
    bits = np.unpackbits(np.frombuffer(fecstream.encode(data, pipeline, raw=True), np.uint8))
    bits ^= np.random.default_rng(1).random(len(bits)) < crossover
    likeliest, _ = fecstream.recover(1 - 2 * bits.view(np.int8), pipeline, raw=True, soft="int8")
    errors = np.unpackbits(np.frombuffer(likeliest, np.uint8) ^ np.frombuffer(data, np.uint8))
    _, report = fecstream.recover(np.packbits(bits), pipeline, raw=True)
    assert 0 < report.uncorrectable_blocks < errors.reshape(-1, k).any(axis=1).sum()
