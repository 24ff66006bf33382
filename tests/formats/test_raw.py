import array

import numpy as np
import pytest
from hypothesis import given, strategies as st

import fecstream
from support import cut, flipped, random_bytes, run_through

PIPELINES = [
    "rs(15,11)",
    "rs(26,16,depth=7)",
    "rs(40,30) | interleave(9)",
    "crc(crc-16/modbus,64) | rs(32,28) | interleave(5) | rs(36,32,depth=3)",
]


@given(st.sampled_from(PIPELINES), st.integers(0, 3000), st.lists(st.integers(0), max_size=8))
def test_chunking_changes_nothing(pipeline, size, points):
    data = random_bytes(size)
    coded = fecstream.encode(data, pipeline, raw=True)
    assert run_through(fecstream.Encoder(pipeline, raw=True), cut(data, points)) == coded
    decoder = fecstream.Decoder(pipeline, raw=True)
    assert run_through(decoder, cut(coded, points)) == data
    assert (decoder.report.status, decoder.report.verified) == ("clean", False)


@pytest.mark.parametrize("size", [5, 30, 31, 299, 30 * 50, 30 * 123 + 7])
def test_the_interleaver_reads_words_by_columns(size):
    plain = fecstream.encode(random_bytes(size), "rs(40,30)", raw=True)
    blocks = [plain[start : start + 2000] for start in range(0, len(plain), 2000)]
    expected = b"".join(block[column::40] for block in blocks for column in range(40))
    assert fecstream.encode(random_bytes(size), "rs(40,30)|interleave(50)", raw=True) == expected


def test_interleaving_corrects_exactly_depth_times_the_burst():
    data, pipeline = random_bytes(223 * 64), "rs(255,223) | interleave(64)"
    coded = fecstream.encode(data, pipeline, raw=True)
    assert fecstream.decode(flipped(coded, range(99, 99 + 1024)), pipeline, raw=True) == data
    with pytest.raises(fecstream.UncorrectableError) as caught:
        fecstream.decode(flipped(coded, range(99, 99 + 1025)), pipeline, raw=True)
    assert caught.value.report.lost_ranges == [(35 * 223, 36 * 223)]


def test_failed_crcs_become_erasures_and_double_the_power():
    data, pipeline = random_bytes(223 * 64), "rs(255,223,depth=64) | crc(crc32c,64)"
    coded = fecstream.encode(data, pipeline, raw=True)
    assert fecstream.decode(flipped(coded, range(32 * 68)), pipeline, raw=True) == data


def test_too_many_failed_crcs_are_only_hints():
    data, pipeline = random_bytes(223 * 64), "rs(255,223,depth=64) | crc(crc32c,64)"
    received = flipped(fecstream.encode(data, pipeline, raw=True), range(0, 255 * 68, 69))
    assert fecstream.decode(received, pipeline, raw=True) == data


def test_a_tail_too_short_to_be_a_word_is_truncation():
    coded = fecstream.encode(bytes(446), "rs(255,223)", raw=True)
    with pytest.raises(fecstream.UncorrectableError, match="truncated"):
        fecstream.decode(coded[:260], "rs(255,223)", raw=True)


def test_raw_decoding_needs_the_pipeline():
    with pytest.raises(fecstream.PipelineError, match="name its pipeline"):
        fecstream.decode(b"", raw=True)


@pytest.mark.parametrize("raw", [False, True])
def test_input_is_any_buffer(raw):
    numbers = np.arange(600, dtype="<u2").reshape(20, 30)
    for buffer in (
        bytearray(b"abc"),
        memoryview(b"abcdef")[::2],
        array.array("d", [1.5]),
        numbers,
        numbers.T,
        np.array(7),
        np.empty((0, 3)),
    ):
        expected = fecstream.encode(memoryview(buffer).tobytes(), raw=raw)
        assert fecstream.encode(buffer, raw=raw) == expected
    with pytest.raises(TypeError, match="not str"):
        fecstream.encode("text", raw=raw)


@pytest.mark.parametrize("raw", [False, True])
def test_a_caller_may_reuse_its_buffer(raw):
    def reusing(data):
        buffer = bytearray(1_500_000)
        for start in range(0, len(data), len(buffer)):
            part = data[start : start + len(buffer)]
            buffer[: len(part)] = part
            yield memoryview(buffer)[: len(part)]
            buffer[:] = bytes(len(buffer))

    data = random_bytes(4_000_000)
    coded = run_through(fecstream.Encoder(raw=raw, threads=2), reusing(data))
    decoder = fecstream.Decoder("default", raw=raw, threads=2)
    assert run_through(decoder, reusing(coded)) == data
    assert decoder.report.status == "clean"


def test_a_finished_stream_takes_no_more():
    encoder = fecstream.Encoder()
    encoder.finish()
    with pytest.raises(fecstream.FecError, match="already finished"):
        encoder.feed(b"x")
