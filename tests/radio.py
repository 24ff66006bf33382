"""Symbols as a demodulator gives them, and the captures of real ones."""

import numpy as np

import fecstream
from support import random_bytes, shared

CCSDS_PERIOD = 2 * 8 * 259
"""The symbols in a frame of `ccsds-tm`."""
DVB_RATES = ("1/2", "2/3", "3/4", "5/6", "7/8")


def signal(data, pipeline):
    coded = np.frombuffer(fecstream.encode(data, pipeline, raw=True), np.uint8)
    return 1 - 2 * np.unpackbits(coded).astype(np.float32)


def demodulated(levels, esn0_db=None, seed=0):
    if esn0_db is not None:
        noise = np.random.default_rng(seed).standard_normal(len(levels), np.float32)
        levels = levels + noise / (2 * 10 ** (esn0_db / 10)) ** 0.5
    return np.rint(32 * levels).clip(-127, 127).astype(np.int8)


def noise(count, seed=0):
    return demodulated(np.zeros(count, np.float32), -3, seed)


def pieces(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def packets(count, seed=0):
    return [b"\x47" + body for body in pieces(random_bytes(187 * count, seed), 187)]


def received(symbols, pipeline, soft="int8"):
    return list(fecstream.frames(symbols, pipeline, soft=soft))


def good(frames):
    return [frame.data for frame in frames if frame.status != "lost"]


def turned(symbols, swap, i_sign, q_sign):
    """One of the eight things that a QPSK demodulator can do to its rails."""
    points = np.maximum(np.pad(symbols, (0, len(symbols) % 2)), -127).reshape(-1, 2)
    return (points[:, :: -1 if swap else 1] * np.array([i_sign, q_sign], np.int8)).reshape(-1)


def capture(name):
    """Its symbols, its pipeline, the frames that libfec finds, and what else is known of it."""
    facts, pipeline = shared("vectors/captures/index.json")[name], "dvb-ts"
    if rs := facts.get("rs"):
        pipeline = (
            f"ccsds-tm(size={rs['k']},depth={rs['depth']},basis={rs['basis']},"
            f"nrzm={facts['nrzm']},conv={facts['conv'] is not None})"
        )
    expected = pieces(shared(f"vectors/captures/{name}.frames").read_bytes(), facts["frame_bytes"])
    return np.fromfile(shared(f"vectors/captures/{name}.s8"), np.int8), pipeline, expected, facts
