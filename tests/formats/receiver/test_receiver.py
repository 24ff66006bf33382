"""The receiver on signals that we make, and harm in known ways."""

import itertools
import tracemalloc

import numpy as np
import pytest

import fecstream
from radio import (
    CCSDS_PERIOD,
    DVB_RATES,
    demodulated,
    good,
    noise,
    packets,
    pieces,
    received,
    signal,
    turned,
)
from support import flipped, random_bytes, shared

PIPELINES = {
    "ccsds-tm": 223,
    "ccsds-tm(size=20,depth=3,nrzm=true)": 60,
    "ccsds-tm(depth=2,conv=false,scramble=false)": 446,
    "ccsds-tm(conv=false,nrzm=true)": 223,
    "ccsds-rs | interleave(2) | scramble(ccsds) | sync(0x1acffc1d) | conv(171,133) | nrzm": 446,
    "ccsds-rs | sync(0x1acffc1d) | conv(171,133,puncture=1101100110,ends=open)": 223,
    "crc(crc32c,60) | sync(0x930b51de) | conv(17,15)": 60,
    "crc(crc-16/modbus,221) | rs(255,223) | sync(0xeb90,size=255)": 221,
    "ldpc(ccsds,2048,1024) | scramble(ccsds) | sync(0x034776c7272895b0)": 128,
    "sync(0x1acffc1d,size=50) | conv(171,133)": 50,
}


def sent(count, size=223):
    return pieces(random_bytes(count * size), size)


@pytest.mark.parametrize(("pipeline", "size"), PIPELINES.items())
def test_frames_come_back_from_any_input_format(pipeline, size):
    frames = sent(9, size)
    data, levels = b"".join(frames), signal(b"".join(frames), pipeline)
    coded = fecstream.encode(data[:-5], pipeline, raw=True)
    assert fecstream.decode(coded, pipeline, raw=True) == data[:-5] + bytes(5)
    assert fecstream.decode(fecstream.encode(data[:-5], pipeline)) == data[:-5]
    symbols = np.concatenate(
        (noise(1001), turned(demodulated(levels, 11), True, -1, 1), noise(500))
    )
    for soft, values in {
        "int8": symbols,
        "float32": symbols / 1000,
        "uint8": (128 - symbols.astype(int)).astype(np.uint8),
        "bits": symbols < 0,
        None: np.packbits(symbols < 0),
    }.items():
        found = received(values, pipeline, soft)
        assert ([frame.data for frame in found], found[0].offset) == (frames, 1001)
    points = symbols[: len(symbols) // 2 * 2].astype(np.float32).view(np.complex64)
    assert good(received(points, pipeline, "float32")) == frames


def test_the_encoder_sends_the_marker_of_the_standard():
    known = shared("vectors/known-answers.json")["convolutional_k7"]["ccsds"]["computed_vector"]
    assert fecstream.encode(bytes(223), "ccsds-tm", raw=True)[:8].hex() == known["output_hex"][:16]
    bare = fecstream.encode(bytes(446), "ccsds-tm(conv=false)", raw=True)
    assert bare[:9].hex() == bare[259:268].hex() == "1acffc1d" + "ff480ec09a"
    assert fecstream.encode(b"\x80\x01\x40", "nrzm", raw=True) == b"\xff\xfe\x7f"


def test_verdicts_and_counts():
    frames, pipeline = sent(5), "ccsds-tm(conv=false)"
    coded = fecstream.encode(b"".join(frames), pipeline, raw=True)
    damaged = b"gap" + flipped(coded, [*range(300, 307), *range(600, 640)]) + bytes(600)
    stream = fecstream.frames(damaged, pipeline)
    assert list(stream) == [
        (frames[0], 24, "clean", 0),
        (frames[1], 24 + 2072, "repaired", 7),
        (b"", 24 + 2 * 2072, "lost", 0),
        (frames[3], 24 + 3 * 2072, "clean", 0),
        (frames[4], 24 + 4 * 2072, "clean", 0),
    ]
    counts = {"clean": 3, "repaired": 1, "lost": 1, "lock_losses": 1}
    assert (stream.report.reception, stream.report.corrected_symbols) == (counts, 7)
    decoder = fecstream.Decoder(pipeline, raw=True)
    assert decoder.feed(damaged) == b"".join(frames[:2] + frames[3:])
    with pytest.raises(fecstream.UncorrectableError, match="1 of 5 frames failed, 4 good"):
        decoder.finish()


def test_noise_between_frames_is_not_counted():
    burst = demodulated(signal(random_bytes(223), "ccsds-tm"))
    stream = fecstream.frames([noise(9000), burst, noise(9001, 1), burst], "ccsds-tm", soft="int8")
    assert [frame.status == "lost" for frame in stream] == [False, False]
    assert stream.report.corrected_symbols < 8


def test_soft_values_reach_an_outer_code():
    pipeline = "ldpc(ccsds,2048,1024) | scramble(ccsds) | sync(0x034776c7272895b0)"
    frames = sent(30, 128)
    symbols = demodulated(signal(b"".join(frames), pipeline), -0.7)
    assert good(received(-symbols, pipeline)) == frames
    assert len(good(received(symbols < 0, pipeline, "bits"))) < 15


HARMS = {
    "zeros": lambda s, at, n: np.concatenate((s[:at], np.zeros(40 * n, np.int8), s[at + 40 * n :])),
    "noise": lambda s, at, n: np.concatenate((s[:at], noise(40 * n), s[at + 40 * n :])),
    "deletion": lambda s, at, n: np.concatenate((s[:at], s[at + n :])),
    "insertion": lambda s, at, n: np.concatenate((s[:at], noise(n), s[at:])),
    "flip": lambda s, at, n: np.concatenate((s[:at], -s[at:])),
    "rotation": lambda s, at, n: np.concatenate((s[:at], turned(s[at:], True, -1, 1))),
}


def harmed(symbols, harm, at, amount):
    """Also the first and last symbols that it touches."""
    length = {"zeros": 40 * amount, "noise": 40 * amount, "deletion": amount}.get(harm, 0)
    return HARMS[harm](symbols, at, amount), at, at + length


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("conv", [True, False])
def test_harm_costs_only_the_frames_that_it_touches(harm, conv):
    pipeline, frames, period = f"ccsds-tm(conv={conv})", sent(9), CCSDS_PERIOD // (2 - conv)
    symbols, random = demodulated(signal(b"".join(frames), pipeline), 8), np.random.default_rng(0)
    # Near a marker, a flip or a slip of whole bytes leaves a wrong word that decodes.
    near = [0, 9, 30, *range(70, 300, 46), -1, -100]
    for at in [*(2 * period + x for x in near), *random.integers(period, 3 * period, 2)]:
        for amount in (1,) if harm in ("flip", "rotation") else (1, 16, 48, 150):
            changed, first, last = harmed(symbols, harm, at, amount)
            first -= 12 * conv * (harm == "deletion")  # The encoder's memory of the frame before.
            found = good(received(changed, pipeline))
            spared = [f for i, f in enumerate(frames) if not first - period < i * period < last]
            assert [frame for frame in frames if frame in found] == found, (at, amount)
            assert set(found) >= set(spared), (at, amount)


@pytest.mark.slow
@pytest.mark.parametrize("rate", DVB_RATES)
def test_dvb_finds_its_phases_again_after_harm(rate):
    pipeline, stream = f"dvb-ts(rate={rate})", packets(70)
    symbols = demodulated(signal(b"".join(stream), pipeline), 7)
    period = len(symbols) / (70 + 11)
    for i, harm in enumerate(HARMS):
        for amount in 1, round(3 * period) if harm == "deletion" else 200:
            changed, first, last = harmed(symbols, harm, int((30.3 + 1.1 * i) * period), amount)
            found = good(received(changed[i:], pipeline))
            spared = [
                p for j, p in enumerate(stream) if j and not first - 12 * period < j * period < last
            ]
            assert [packet for packet in stream if packet in found] == found
            assert set(found) >= set(spared), (harm, amount)


@pytest.mark.parametrize("count", [1, 2, 5, 13])
def test_short_transport_streams(count):
    data = b"".join(packets(count))
    assert fecstream.decode(fecstream.encode(data, "dvb-ts", raw=True), "dvb-ts", raw=True) == data


def test_dvb_takes_only_a_transport_stream():
    with pytest.raises(fecstream.FormatError, match="byte 376 is not 0x47"):
        fecstream.encode(b"".join(packets(2)) + b"text", "dvb-ts", raw=True)


@pytest.mark.parametrize(
    ("pipeline", "millions"),
    [
        ("ccsds-tm(conv=false)", 2),
        ("dvb-ts(rate=3/4)", 2),
        *(
            pytest.param(pipeline, 100, marks=pytest.mark.slow)
            for pipeline in ("ccsds-tm", "ccsds-tm(conv=false)", "dvb-ts")
        ),
    ],
)
def test_noise_gives_no_frame(pipeline, millions):
    random = np.random.default_rng(millions)
    levels = np.sort(noise(2**16))
    chunks = (levels[random.integers(2**16, size=10**6, dtype=np.uint16)] for _ in range(millions))
    stream = fecstream.frames(chunks, pipeline, soft="int8")
    assert (list(stream), stream.report.status) == ([], "lost")


@pytest.mark.parametrize(
    ("pipeline", "level"),
    [
        *itertools.product(["ccsds-tm", "ccsds-tm(conv=false)"], [0, 50]),
        # Without a randomiser, a steady level is just what zeros look like.
        ("ccsds-tm(conv=false,scramble=false)", 0),
    ],
)
def test_a_marker_and_then_silence_is_no_frame(pipeline, level):
    symbols = demodulated(signal(random_bytes(669), pipeline))
    period = len(symbols) // 3 // 2072 * 2072
    symbols[period + period * 4 // 259 : 2 * period] = level
    assert [frame.status == "lost" for frame in received(symbols, pipeline)] == [False, True, False]


def test_a_frame_comes_out_as_soon_as_its_lookahead_is_in():
    frames = sent(3)
    symbols = np.concatenate((noise(5001), demodulated(signal(b"".join(frames), "ccsds-tm"), 3)))
    decoder, done = fecstream.Decoder("ccsds-tm", raw=True, soft="int8"), 0
    for i in range(2):
        end = 5001 + (i + 1) * CCSDS_PERIOD + 260
        assert decoder.feed(symbols[done:end]) == frames[i]
        done = end
    assert (decoder.feed(symbols[done:]), decoder.flush(), decoder.finish()) == (
        b"",
        frames[2],
        b"",
    )


def test_flushes_release_a_burst_and_lose_nothing():
    frames = sent(2)
    first, second = (demodulated(signal(frame, "ccsds-tm"), 3) for frame in frames)
    decoder = fecstream.Decoder("ccsds-tm", raw=True, soft="int8")
    assert (decoder.feed(np.append(noise(777), first)), decoder.flush()) == (b"", frames[0])
    rest = [decoder.feed(chunk) + decoder.flush() for chunk in pieces(second, 500)]
    assert (b"".join(rest), decoder.finish()) == (frames[1], b"")


@pytest.mark.slow
def test_memory_stays_level():
    chunk = np.append(demodulated(signal(random_bytes(223 * 20), "ccsds-tm"), 2), noise(30_001))
    decoder, sizes = fecstream.Decoder("ccsds-tm", raw=True, soft="int8"), []
    decoder.feed(chunk)
    tracemalloc.start()
    for _ in range(40):
        assert len(decoder.feed(chunk)) == 223 * 20
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[10] < len(chunk)


@pytest.mark.parametrize("shift", [-5, -2, -1, 1, 2, 5])
def test_a_burst_that_slips_by_whole_bytes_near_its_start_is_not_rotated(shift):
    coded = fecstream.encode(random_bytes(223), "ccsds-tm(conv=false)", raw=True)
    for at in 5, 6, 9:
        slipped = coded[:at] + random_bytes(max(0, shift), 1) + coded[at - min(0, shift) :]
        assert good(received(slipped + random_bytes(40, 2), "ccsds-tm(conv=false)", None)) == []


@pytest.mark.parametrize("scale", [1e-6, 1, 32768])
def test_floats_may_have_any_scale(scale):
    frames = sent(20)
    symbols = demodulated(signal(b"".join(frames), "ccsds-tm"), -0.8) * np.float32(scale)
    assert good(received(symbols, "ccsds-tm", "float32")) == frames


@pytest.mark.parametrize(
    ("ending", "cause"), [(np.float32("nan").tobytes(), "NaN"), (b"x", "middle")]
)
def test_the_frames_before_bad_input_are_kept(ending, cause):
    frames, found = sent(3), []
    values = signal(b"".join(frames), "ccsds-tm").tobytes() + ending
    with pytest.raises(fecstream.FormatError, match=cause):
        found.extend(fecstream.frames(values, "ccsds-tm", soft="float32"))
    assert good(found) == frames


def test_the_second_pass_saves_nine_frames_in_ten():
    frames = sent(300, 1115)
    symbols = demodulated(signal(b"".join(frames), "ccsds-tm(depth=5)"), -1.7)
    stream = fecstream.frames(symbols, "ccsds-tm(depth=5)", soft="int8")
    found = list(stream)
    assert all(frame.data in (b"", frames[frame.offset // (16 * 1279)]) for frame in found)
    assert len(good(found)) >= 270
    assert sum(frame.corrected_symbols for frame in found) <= stream.report.corrected_symbols


@pytest.mark.parametrize(
    ("pipeline", "cause"),
    [
        ("rs(255,223)", "need a pipeline with a sync stage"),
        ("sync(0x1acffc1d)", "needs size="),
        ("rs(255,223) | sync(1acffc1d)", "whole bytes in hex"),
        ("rs(255,223) | sync(0x1acffc1d,errors=9)", "at most 8 of 32"),
        ("rs(255,223) | sync(0x1acffc1d) | hamming(7,4)", r"hamming\(7,4\) cannot follow sync"),
        ("conv(7,5) | sync(0x1acffc1d)", "cannot precede sync"),
        ("ccsds | sync(0x1acffc1d)", "put sync before it"),
        ("crc(crc32c,64) | rs(255,223) | sync(0x1acffc1d)", "not whole blocks of crc.* 17340$"),
        ("sync(0x1acffc1d,size=200) | rs(255,223)", "one marker and its frame, 204 bytes"),
        ("sync(0x1acffc1d,size=296) | rs(120,100,depth=3)", "depth divides"),
        ("goes-hrit", "`fecstream codes` lists them"),
        ("rs(204,188) | sync(dvb)", "only as the end of"),
        ("default | sync(0x1acffc1d)", "must be the last"),
        ("rs(255,223,depth=4096) | sync(0x1acffc1d)", "limit is 64 KiB"),
        ("ccsds-tm(size=224)", "at most 223"),
        ("ccsds-tm(dept=5)", "did you mean 'depth'"),
        ("dvb-ts(rate=4/5)", "unknown choice"),
    ],
)
def test_what_cannot_be_received_is_refused(pipeline, cause):
    with pytest.raises(fecstream.PipelineError, match=cause):
        received(bytes(5000), pipeline)


@pytest.mark.parametrize("rate", DVB_RATES)
def test_the_scale_of_floats_is_found_wherever_the_punctured_symbols_fall(rate):
    pipeline, frames = f"dvb-ts(rate={rate})", packets(40)
    levels = signal(b"".join(frames), pipeline).astype(np.float32)
    for start in 0, 1, 100:
        assert good(received(levels[start:], pipeline, "float32"))[-38:] == frames[-38:]


@pytest.mark.parametrize("chunk", [1000, 10**6])
def test_a_false_marker_in_frames_that_repeat_does_not_hold_the_lock(chunk):
    pipeline = "crc(crc32c,60) | sync(0x930b51de) | conv(171,133,ends=open)"
    frame = random_bytes(20) + bytes.fromhex("930b51de") + random_bytes(36, 1)
    levels = signal(30 * frame, pipeline).astype(np.float32)[100:]
    found = list(fecstream.frames(pieces(levels, chunk), pipeline, soft="float32"))
    assert [one.status for one in found] == ["lost"] + 29 * ["clean"]
    assert good(found) == 29 * [frame]
