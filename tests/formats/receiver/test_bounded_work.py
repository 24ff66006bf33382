"""Input that is all markers. Work is counted in the calls and symbols of the inner decoder."""

from collections import Counter

import numpy as np
import pytest

import fecstream
from fecstream_codecs.formats.receiver.inner import InnerCode
from radio import demodulated, good, noise, pieces, received, signal
from support import random_bytes

CCSDS, CONV = bytes.fromhex("1acffc1d"), "conv(171,133,invert=01)"
# Each has its marker, the stages after that, and the bytes from one marker to the next.
PIPELINES = {
    "ccsds-tm": (CCSDS, CONV, 259),
    "rs(255,223) | sync(0x1acffc1d)": (CCSDS, None, 259),
    "crc(crc32c,60) | sync(0x5555) | nrzm": (b"UU", "nrzm", 66),
    "scramble(dvb) | rs(204,188) | forney(12,17) | sync(dvb)": (b"G", None, 204),
}
SLOW_PIPELINES = {
    "ccsds-tm(depth=5)": (CCSDS, CONV, 1279),
    "ccsds-tm(size=1)": (CCSDS, CONV, 37),
    "voyager-tm": (bytes.fromhex("03915ed3"), "conv(133,171,invert=01)", 960),
    "dvb-ts": (b"G", "conv(171,133)", 204),
    "ldpc(ccsds,2048,1024) | sync(0x1acffc1d)": (CCSDS, None, 260),
}
FRAMES = 16


def _spaced(marker, gaps):
    return b"".join(marker + random_bytes(int(gap), seed) for seed, gap in enumerate(gaps))


HOSTILE = {
    "repeated": lambda marker, period: marker * period * FRAMES,
    "inverted": lambda marker, period: (marker + bytes(~b & 255 for b in marker)) * period * FRAMES,
    "close": lambda marker, period: _spaced(
        marker, np.random.default_rng(0).integers(9, size=period * FRAMES // 4)
    ),
    "halves": lambda marker, period: _spaced(marker, [period // 2] * 2 * FRAMES),
    "pairs": lambda marker, period: _spaced(marker, [period - len(marker), 3] * FRAMES),
}


@pytest.fixture
def work(monkeypatch):
    counts, decode = Counter(), InnerCode.decode

    def counting(self, rows, *rest):
        counts.update(calls=1, symbols=rows.size)
        return decode(self, rows, *rest)

    monkeypatch.setattr(InnerCode, "decode", counting)
    return counts


@pytest.mark.parametrize("kind", HOSTILE)
@pytest.mark.parametrize(
    "pipeline", [*PIPELINES, *(pytest.param(p, marks=pytest.mark.slow) for p in SLOW_PIPELINES)]
)
def test_each_frames_length_takes_bounded_work_and_gives_one_frame(work, pipeline, kind):
    marker, inner, period = (PIPELINES | SLOW_PIPELINES)[pipeline]
    data = HOSTILE[kind](marker, period)[: FRAMES * period]
    coded = fecstream.encode(data, inner, raw=True) if inner else data
    frames = received(coded, pipeline, None)
    assert len(frames) <= FRAMES
    assert work["calls"] <= 60 * FRAMES
    assert work["symbols"] <= 160 * 8 * len(coded)


def test_the_verdicts_on_such_input_do_not_depend_on_its_chunks():
    data = HOSTILE["close"](CCSDS, 259)[: FRAMES * 259]
    whole = received(data, "ccsds-tm(conv=false)", None)
    assert received(pieces(data, 37), "ccsds-tm(conv=false)", None) == whole != []


def test_frames_that_nothing_checks_do_not_overlap_either():
    assert len(received(CCSDS * 1050, "sync(0x1acffc1d,size=101)", None)) <= 40


@pytest.mark.parametrize(("markers", "frames"), [(200, 3), (20, 1), (100, 1)])
def test_frames_after_a_preamble_of_markers_are_found(markers, frames):
    data = random_bytes(223 * frames)
    bare = fecstream.encode(data, "ccsds-tm(conv=false)", raw=True)
    symbols = signal(CCSDS * markers + bare, CONV)
    assert good(received(symbols, "ccsds-tm", "float32")) == pieces(data, 223)


@pytest.mark.parametrize("markers", [False, True])
def test_flushes_do_not_multiply_the_work(work, markers):
    symbols = demodulated(signal(CCSDS * 200, CONV)) if markers else noise(12_800)
    received(symbols, "ccsds-tm")
    plain = work.pop("calls")
    received(
        [x for chunk in pieces(symbols, 16) for x in (chunk, *[fecstream.FLUSH] * 3)], "ccsds-tm"
    )
    assert work["calls"] <= 4 * plain + 20
