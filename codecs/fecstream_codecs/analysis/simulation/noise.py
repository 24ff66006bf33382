"""Channels as a demodulator sees them: with erasures marked, and soft values if they help.

These are the effects of `channels`, drawn fast enough to keep up with the decoders.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.analysis.channels import GilbertElliott
from fecstream_codecs.analysis.medium import Hole, Medium
from fecstream_codecs.analysis.probability import Floats
from fecstream_codecs.base.buffers import Bytes, ceil_div, round_up
from fecstream_codecs.kernels.noise import (
    BATCH,
    OUTCOME_BITS,
    OUTCOMES,
    STATE_SIZE,
    modulate,
    strike,
    toss,
)
from fecstream_codecs.stages.received import CERTAIN, Received, in_eights

Positions = NDArray[np.int64]
_DENSE = 0.015
# Gaussian noise is rounded to this fraction of a standard deviation, and so reaches out to 8.
_STEP = 1 / 64


def transmit(coded: Bytes, medium: Medium, soft: bool, random: np.random.Generator) -> Received:
    """The stream starts at a random point in the channel's history. Slips are not applied."""
    data, bits = coded.copy(), 8 * len(coded)
    state = random.bit_generator.random_raw(STATE_SIZE).view(np.int64)
    soft = soft and bool(medium.snrs)
    # Every effect is symmetric, so their order does not matter and the soft one can come last.
    flips = Medium(medium.flips, medium.snrs[soft:]).bit_errors
    _flip(data, flips, state)
    for fade in medium.fades:
        for rate, starts, stops in GilbertElliott(random, *fade).stays(bits):
            if rate:
                strike(data, starts.copy(), stops.copy(), _gaps(rate), state)
    for hole in medium.holes:
        _overwrite(data, hole, random)
    erased = None
    if medium.erasures:
        _flip(marks := np.zeros(ceil_div(len(data), 8), np.uint8), medium.erasures, state)
        erased = np.unpackbits(marks, count=len(data)) * np.uint8(0xFF)
    if not soft:
        return Received(data if erased is None else data & ~erased, erased)
    ratios = np.empty(bits, np.float32)
    modulate(data, *_gaussian(medium.snrs[0]), state, ratios)
    if erased is not None:
        ratios.reshape(-1, 8)[erased != 0] = 0
    return Received(np.packbits(ratios < 0), erased, False, in_eights(ratios))


def _flip(data: Bytes, p: float, state: Positions) -> None:
    """Dense errors are two channels in a row: a quick one that is near p, and the rest."""
    if p > 0.5:
        data ^= 0xFF
        p = 1 - p
    if p > _DENSE:
        near, words = int(256 * p), np.zeros(round_up(len(data), 8 * BATCH) // 8, np.int64)
        toss(near, state, words)
        data ^= words.view(np.uint8)[: len(data)]
        p = (256 * p - near) / (256 - 2 * near or 1)
    if p:
        strike(data, np.array([0]), np.array([8 * len(data)]), _gaps(p), state)


def _overwrite(data: Bytes, hole: Hole, random: np.random.Generator) -> None:
    """Random data makes zeros or ones as harmful as noise. A lone hole falls wholly inside."""
    size, every = hole
    if every is None:
        start = int(random.integers(max(0, len(data) - size) + 1))
        parts = [data[start : start + size]]
    else:
        # Cut the hole that is under way, then whole periods, then the hole in what is left.
        first = int(random.integers(every))
        rest = data[first:]
        whole = len(rest) - len(rest) % every
        parts = [data[: max(0, first - every + size)], rest[whole:][:size]]
        parts += [rest[:whole].reshape(-1, every)[:, :size]] if whole else []
    for part in parts:
        noise = random.bit_generator.random_raw(part.size // 8 + 1).view(np.uint8)
        part[:] = noise[: part.size].reshape(part.shape)


@functools.lru_cache(maxsize=64)
def _gaps(p: float) -> Positions:
    """The geometric distribution has no memory, so its tail is one outcome: start again."""
    chances = np.power(1.0 - p, np.arange(OUTCOMES))
    chances[:-1] *= p
    return _alias_table(chances)


@functools.lru_cache(maxsize=64)
def _gaussian(snr: float) -> tuple[Positions, NDArray[np.float32]]:
    """The table, and the ratio of each outcome for a 0 and then for a 1.

    Zero is the edge of a bin, so hard decisions are wrong exactly as often as without rounding.
    """
    signal = math.sqrt(2 * snr)  # In standard deviations.
    edges = _STEP * (np.arange(OUTCOMES + 1) - OUTCOMES // 2 + round(signal / _STEP))
    below = [0.0, *(math.erfc((signal - edge) / math.sqrt(2)) / 2 for edge in edges[1:-1]), 1.0]
    levels = (2 * signal * (edges[:-1] + _STEP / 2)).clip(-CERTAIN, CERTAIN).astype(np.float32)
    return _alias_table(np.diff(below)), np.append(levels, -levels)


def _alias_table(chances: Floats) -> Positions:
    """Walker's method: top up each unlikely outcome's equal share with a likely one."""
    shares = (chances * OUTCOMES / chances.sum()).tolist()
    small = [i for i, share in enumerate(shares) if share < 1]
    large = [i for i, share in enumerate(shares) if share >= 1]
    table = np.arange(OUTCOMES)
    while small and large:
        short, donor = small.pop(), large[-1]
        threshold = int(shares[short] * 2 ** (64 - OUTCOME_BITS)) << OUTCOME_BITS
        table[short] = threshold - 2**63 | donor
        shares[donor] -= 1 - shares[short]
        if shares[donor] < 1:
            small.append(large.pop())
    return table
