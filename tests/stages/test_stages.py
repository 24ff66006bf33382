"""What every stage must do. Each case is a pipeline and a number of bit errors that it corrects."""

import numpy as np
import pytest

import fecstream
from fecstream_codecs.pipeline import registry
from fecstream_codecs.pipeline.listing import RECEIVING
from support import (
    assert_right_outside_losses,
    cut,
    damaged,
    flipped,
    overwritten,
    random_bytes,
    run_through,
    through_noise,
)

CASES = {
    **{
        code.example: None
        for code in registry.listing().codes
        if code.name not in ("frame", "sync")
    },
    **{
        name: 1
        for name in registry.PRESETS
        if name not in ("default", "light", "archive", *RECEIVING)
    },
    "rs(255,223)": 16,
    "rs(7,3,m=3)": 2,
    "rs(21,11,m=6,fcr=1,depth=3) | interleave(5)": 5,
    "rs(300,280,m=16,depth=2)": 10,
    "repeat(3)": 1,
    "repeat(64)": 31,
    "hamming(3,1)": 1,
    "hamming(7,4) | interleave(13)": 1,
    "hamming(12,8,form=positional) | scramble(ccsds)": 1,
    "hamming(1023,1013)": 1,
    "secded(8,4)": 1,
    "secded(39,32)": 1,
    "golay(23,12) | interleave(64)": 3,
    "cyclic(15,7,g=0x1d1,form=nonsystematic)": 2,
    "bch(31,16)": 3,
    "bch(4200,4096)": 8,
    "linear(h=10010;01001;00111,decoder=complete)": 1,
    "crc(crc-16/modbus,64) | hamming(7,4) | interleave(512)": 1,
    "ldpc(nr,301,100)": 3,
    "ldpc(irregular,700,333,decoder=sum-product)": 3,
    "ldpc(ccsds,128,64,decoder=bit-flip)": 1,
    "conv(7,5,3,puncture=110101,invert=010)": 1,
    "conv(171,133,puncture=110110,ends=open)": None,
    "conv(133,171,165,ends=tailbiting,size=5)": 3,
    "conv(171,133,puncture=1101,ends=tailbiting)": 1,
    "bch(32,21,extended=true)": 2,
    "bch(128,92,extended=true)": 5,
    "bch(31,21) | parity(31)": 2,
    "bch(4148,4096,pad=true,order=lsb,erased=true)": 4,
    "cyclic(112,88,g=0x1fff409)": 2,
    "cyclic(12,8,g=0x13)": 1,
    "scramble(dvb) | rs(204,188) | nrzm | conv(7,5)": 2,
    "turbo(40)": 2,
    "turbo(41,standard=umts)": 2,
    "ldpc(nr,900,100,rv=2)": 3,
    "qr(7,H) | interleave(3)": 8,
    "dvd": 40,
    "polar(128,53,crc=11,list=2)": 3,
    "rs(30,20) | golay(23,12) | forney(5,3) | circ": 3,
}
every_pipeline = pytest.mark.parametrize("pipeline", CASES)


def encode(data, pipeline):
    return fecstream.encode(data, pipeline, raw=True)


def test_every_stage_is_covered():
    used = {stage.name for pipeline in CASES for stage in fecstream.Pipeline(pipeline).stages}
    assert used == set(registry.STAGES) - {"sync"}  # The receiver has tests of its own.


@every_pipeline
def test_raw_round_trips_add_nothing_but_zeros(pipeline):
    for size in (0, 1, 2, 3, 24, 100, 1001, 9000):
        data = random_bytes(size)
        decoded, report = fecstream.recover(encode(data, pipeline), pipeline, raw=True)
        assert decoded == data.ljust(len(decoded), b"\0")
        assert report.status == "clean"


@every_pipeline
def test_streams_give_what_whole_buffers_do(pipeline):
    data, points = random_bytes(9001), [0, 1, 2, 500, 501, 4097, 9000]
    coded = encode(data, pipeline)
    assert run_through(fecstream.Encoder(pipeline, raw=True), cut(data, points)) == coded
    received = damaged(coded, "bsc(2e-4) | burst(40)")
    decoder = fecstream.Decoder(pipeline, raw=True, salvage=True)
    decoded = run_through(decoder, cut(received, points))
    assert (decoded, decoder.report) == fecstream.recover(received, pipeline, raw=True)


@pytest.mark.parametrize(("pipeline", "errors"), [case for case in CASES.items() if case[1]])
def test_corrects_what_it_promises(pipeline, errors):
    data = random_bytes(3000)
    coded = np.unpackbits(np.frombuffer(encode(data, pipeline), np.uint8))
    for start in np.linspace(0, len(coded) - 60 * errors - 8, 7).astype(int):
        received = coded.copy()
        received[start : start + errors] ^= 1
        decoded, report = fecstream.recover(np.packbits(received), pipeline, raw=True)
        assert decoded[:3000] == data
        assert report.status != "lost"


@every_pipeline
@pytest.mark.parametrize("size", [0, 700, 40_000])
def test_containers_are_exact_and_describe_themselves(pipeline, size):
    data = random_bytes(size)
    blob = fecstream.encode(data, pipeline)
    decoded, report = fecstream.recover(blob)
    assert (decoded, report.status) == (data, "clean")
    if CASES[pipeline]:
        assert fecstream.decode(flipped(blob, [len(blob) * 2 // 3], 4)) == data


@every_pipeline
def test_soft_values_pass_through_in_any_chunks(pipeline):
    data = random_bytes(3001)
    ratios = through_noise(encode(data, pipeline), 16, 1).tobytes()
    decoder = fecstream.Decoder(pipeline, raw=True, soft="float32")
    assert run_through(decoder, cut(ratios, [1, 34, 35, 50_003]))[:3001] == data


@pytest.mark.parametrize("pipeline", [name for name, errors in CASES.items() if errors])
def test_silence_is_never_taken_for_zeros(pipeline):
    silence = np.zeros(8 * len(encode(random_bytes(3000), pipeline)), np.int8)
    assert fecstream.recover(silence, pipeline, raw=True, soft="int8").report.status == "lost"


@pytest.mark.parametrize(
    ("pipeline", "start", "size"),
    [
        ("rs(255,223) | crc(crc32c,255)", 518, 777),
        ("hamming(7,4) | crc(crc32c,7)", 110, 220),
        ("rs(15,11,m=4) | crc(crc32c,30)", 68, 340),
        ("rs(255,223) | cdrom", 4704, 7056),
    ],
)
def test_a_wiped_stretch_that_an_inner_check_sees_is_a_loss(pipeline, start, size):
    data = random_bytes(22_300)
    received = overwritten(encode(data, pipeline), start, bytes(size))
    assert_right_outside_losses(fecstream.recover(received, pipeline, raw=True), data)


@every_pipeline
def test_containers_of_several_groups(pipeline):
    if "list=" in pipeline:
        pipeline = pipeline.replace(",list=2", "")  # The same words, decoded faster.
    data = random_bytes(int(1_200_000 * fecstream.Pipeline(pipeline).rate))
    decoded, report = fecstream.recover(fecstream.encode(data, pipeline))
    assert (decoded == data, report.groups["clean"]) == (True, 2)


def test_the_server_runs_them_all_and_counts_their_words(server, client):
    data = random_bytes(2000)
    for pipeline in CASES:
        coded = client.encode(data, pipeline, raw=True)
        assert coded == encode(data, pipeline)
        received = flipped(coded, [len(coded) // 2], 1)
        with server.rises() as rise:
            recovered = client.recover(received, pipeline, raw=True)
        expected = fecstream.recover(received, pipeline, raw=True)
        assert (recovered.data, recovered.report.codes) == (expected.data, expected.report.codes)
        for code, tally in expected.report.codes.items():
            series = f'fecstream_blocks_total{{code="{code}",outcome="corrected"}}'
            assert rise.get(series, 0) == tally.corrected_blocks


@pytest.mark.parametrize(
    "code",
    [
        code.example.replace(",decoder=burst", "")
        for code in registry.listing().codes
        if "decoder=" in code.usage
    ]
    + ["rs(15,11,m=4)"],
)
def test_every_code_can_detect_only(code):
    pipeline = f"{code[:-1]},decoder=detect)" if "(" in code else f"{code}(decoder=detect)"
    data = random_bytes(5000)
    coded = encode(data, pipeline)
    assert coded == encode(data, code)
    assert fecstream.decode(coded, pipeline, raw=True)[:5000] == data
    report = fecstream.recover(flipped(coded, [len(coded) // 2], 1), pipeline, raw=True).report
    assert (report.status, report.corrected_blocks) == ("lost", 0)


@pytest.mark.parametrize(
    ("outer", "middle", "inner", "channel"),
    [
        ("rs(32,24)", "interleave(64)", "secded(13,8)", "bsc(0.016)"),
        ("golay(24,12)", "interleave(64)", "crc(crc-8,1)", "burst(100,every=4KiB)"),
    ],
)
def test_passing_on_failures_beats_decoding_each_alone(outer, middle, inner, channel):
    def decode(coded, *stages):
        return np.frombuffer(fecstream.recover(coded, "|".join(stages), raw=True).data, np.uint8)

    data = np.frombuffer(random_bytes(240_000), np.uint8)
    received = damaged(encode(data, f"{outer} | {middle} | {inner}"), channel)
    together = decode(received, outer, middle, inner)[: len(data)]
    alone = decode(decode(received, inner), outer, middle)[: len(data)]
    assert np.count_nonzero(together != data) < np.count_nonzero(alone != data) / 3
