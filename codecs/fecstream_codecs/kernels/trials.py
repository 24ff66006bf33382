"""Noise for simulations, and the count of what it did.

Both kinds of noise are drawn from an alias table, which takes one random number and one look-up
for any distribution. Entry i holds a threshold and, in its low bits, the outcome that replaces i.
"""

from typing import Annotated

import numpy as np
from numba import types
from numpy.typing import NDArray

from fecstream_codecs.kernels.bits import LIMB, read_bits
from fecstream_codecs.kernels.jit import Flat, FlatOut, Positions, PositionsOut, helper, kernel
from fecstream_codecs.kernels.vector import LANES, any_set, count_ones, load

_Levels = Annotated[NDArray[np.float32], types.Array(types.float32, 1, "C", readonly=True)]
_RatiosOut = Annotated[NDArray[np.float32], types.Array(types.float32, 1, "C")]

OUTCOME_BITS = 10
OUTCOMES = 1 << OUTCOME_BITS
# The constants of SplitMix64, as signed numbers.
_GAMMA, _FIRST, _SECOND = -0x61C8864680B583EB, -0x40A7B892E31B1A47, -0x6B2FB644ECCEEE15
BATCH = 512


@helper
def _shifted(x: int, count: int) -> int:
    return x >> count & (1 << 64 - count) - 1


@helper
def _draw(table: Positions, counter: int, outcomes: PositionsOut) -> int:
    """Fill `outcomes`, and return the next counter. No draw waits for another, so all vectorise."""
    for i in range(BATCH):
        z = (counter + i) * _GAMMA
        z = (z ^ _shifted(z, 30)) * _FIRST
        z = (z ^ _shifted(z, 27)) * _SECOND
        outcomes[i] = z ^ _shifted(z, 31)
    for i in range(BATCH):
        z = outcomes[i]
        entry = table[z & OUTCOMES - 1]
        outcomes[i] = (z if z | OUTCOMES - 1 < entry else entry) & OUTCOMES - 1
    return counter + BATCH


@kernel
def strike(
    data: FlatOut,
    starts: Positions,
    stops: Positions,
    mask: int,
    gaps: Positions,
    seed: int,
    scratch: PositionsOut,
) -> None:
    """XOR `mask` onto the byte of each bit that is hit, shifted to that bit, in these stretches.

    A mask of 0xFF counts in bytes instead. An outcome is the places to spare before the next hit,
    and the last outcome spares that many and hits none.
    """
    shift, used = 0 if mask == 0xFF else 3, BATCH
    for stretch in range(len(starts)):
        at, stop = starts[stretch], stops[stretch]
        while True:
            if used == BATCH:
                seed, used = _draw(gaps, seed, scratch), 0
            gap, used = scratch[np.uint64(used)], used + 1
            at += gap
            if at >= stop:
                break
            hit = gap < OUTCOMES - 1
            data[np.uint64(at >> shift)] ^= hit * mask >> (at & (1 << shift) - 1)
            at += hit


@kernel
def modulate(
    sent: Flat,
    table: Positions,
    levels: _Levels,
    seed: int,
    scratch: PositionsOut,
    ratios: _RatiosOut,
) -> None:
    """A log-likelihood ratio for each bit: a random level for a 0, and its negative for a 1."""
    for first in range(0, len(ratios), BATCH):
        seed = _draw(table, seed, scratch)
        for i in range(min(BATCH, len(ratios) - first)):
            bit = sent[np.uint64(first + i >> 3)] >> 7 - (i & 7) & 1
            ratios[np.uint64(first + i)] = levels[np.uint64(scratch[i] + OUTCOMES * bit)]


@kernel
def count_errors(
    wrong: Flat, flagged: Flat, word_bits: int, words: int, cluster: int
) -> tuple[int, int, int, int, int]:
    """Set bits mark the bits that are wrong and those that the decoder disowns.

    Returns the words with either, those with only the first, and the wrong bits. Then, for words
    and for bits, the sum of the squares of the counts in each `cluster` of words.
    """
    errors = unnoticed = bits = errors_squared = bits_squared = 0
    errors_before = bits_before = cluster_end = at = word = 0
    while True:
        at = max(at, word * word_bits)
        while at // 8 + LANES <= len(wrong) and not any_set(
            load(wrong, at >> 3) | load(flagged, at >> 3)
        ):
            at += 8 * LANES - (at & 7)
        marks = read_bits(wrong, at, LIMB) | read_bits(flagged, at, LIMB)
        while not marks and at < words * word_bits:
            at += LIMB
            marks = read_bits(wrong, at, LIMB) | read_bits(flagged, at, LIMB)
        for step in 1, 2, 4, 8, 16, 32:  # Smear the first mark rightwards, to count up to it.
            marks |= marks >> step
        word = (at + LIMB - count_ones(marks)) // word_bits
        if word >= min(cluster_end, words):
            errors_squared += (errors - errors_before) ** 2
            bits_squared += (bits - bits_before) ** 2
            errors_before, bits_before, cluster_end = errors, bits, (word // cluster + 1) * cluster
        if word >= words:
            return errors, unnoticed, bits, errors_squared, bits_squared
        flags = 0
        for done in range(0, word_bits, LIMB):
            size = min(LIMB, word_bits - done)
            bits += count_ones(read_bits(wrong, word * word_bits + done, size))
            flags |= read_bits(flagged, word * word_bits + done, size)
        errors, unnoticed, word = errors + 1, unnoticed + (flags == 0), word + 1
