"""Noise for simulations, and the count of what it did.

Gaps and levels are drawn from an alias table, which takes one random number and one look-up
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
BATCH = 96
"""How many generators run side by side. At 128 their words would lie 4 KiB apart, and clash."""
STATE_SIZE = 5 * BATCH
"""Their latest numbers, and then four random words for each."""


@helper
def _shifted(x: int, count: int) -> int:
    return x >> count & (1 << 64 - count) - 1


@helper
def _refill(state: PositionsOut) -> None:
    """One step of SFC64 in each generator. It has no multiplications, so it vectorises well."""
    for i in range(BATCH):
        a, b, c = state[i + BATCH], state[i + 2 * BATCH], state[i + 3 * BATCH]
        state[i] = number = a + b + state[i + 4 * BATCH]
        state[i + BATCH] = b ^ _shifted(b, 11)
        state[i + 2 * BATCH] = c + (c << 3)
        state[i + 3 * BATCH] = (c << 24 | _shifted(c, 40)) + number
        state[i + 4 * BATCH] += 1


@helper
def _outcome(table: Positions, number: int) -> int:
    entry = table[number & OUTCOMES - 1]
    stays = (number >> OUTCOME_BITS) - (entry >> OUTCOME_BITS) >> 63  # A branch would mispredict.
    return int((entry ^ (entry ^ number) & stays) & OUTCOMES - 1)


@kernel
def strike(
    data: FlatOut, starts: Positions, stops: Positions, gaps: Positions, state: PositionsOut
) -> None:
    """Flip bits in these stretches.

    An outcome is the bits to spare before the next flip. The last spares that many and flips none.
    """
    used = BATCH
    for stretch in range(len(starts)):
        at, stop = starts[stretch], stops[stretch]
        while True:
            if used == BATCH:
                _refill(state)
                used = 0
            gap, used = _outcome(gaps, state[np.uint64(used)]), used + 1
            at += gap
            if at >= stop:
                break
            hit = gap < OUTCOMES - 1
            data[np.uint64(at >> 3)] ^= hit * 0x80 >> (at & 7)
            at += hit


@kernel
def toss(numerator: int, state: PositionsOut, bits: PositionsOut) -> None:
    """Set each bit with the chance numerator / 256, in whole batches of words that start as zeros.

    AND with a fair coin halves a chance, and OR halves it and adds a half: one binary digit each.
    """
    for first in range(0, len(bits), BATCH):
        part = bits[first:]
        for digit in range(8):
            _refill(state)
            adds = -(numerator >> digit & 1)
            for i in range(BATCH):
                part[i] = part[i] & state[i] | (part[i] | state[i]) & adds


@kernel
def modulate(
    sent: Flat, table: Positions, levels: _Levels, state: PositionsOut, ratios: _RatiosOut
) -> None:
    """A log-likelihood ratio for each bit: a random level for a 0, and its negative for a 1."""
    for first in range(0, len(ratios), BATCH):
        _refill(state)
        part, symbols = ratios[first : first + BATCH], sent[first // 8 :]
        for j in range(len(part) // 8):
            byte = symbols[j] + 0
            for i in range(8):
                outcome = _outcome(table, state[8 * j + i]) + OUTCOMES * (byte >> 7 - i & 1)
                part[8 * j + i] = levels[np.uint64(outcome)]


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


@kernel
def count_short_errors(
    wrong: Flat, flagged: Flat, word_bits: int, words: int
) -> tuple[int, int, int, int, int]:
    """`count_errors` with clusters of one word, for all the words in a limb at once."""
    together, ones = LIMB // word_bits, 0
    for _ in range(together):
        ones = ones << word_bits | 1
    tops = ones << word_bits - 1
    rest = tops - ones
    errors = unnoticed = bits = pairs = 0
    for first in range(0, words, together):
        size = min(together, words - first) * word_bits
        marks = read_bits(wrong, first * word_bits, size)
        flags = read_bits(flagged, first * word_bits, size)
        # Adding ones below its top bit carries into that bit unless the word is zero.
        hit, noticed = (marks & rest) + rest | marks, (flags & rest) + rest | flags
        errors += count_ones((hit | noticed) & tops)
        unnoticed += count_ones(hit & ~noticed & tops)
        bits += count_ones(marks)
        shifted = marks
        for _ in range(word_bits - 1):  # A count's square is itself plus twice its pairs.
            shifted = shifted >> 1 & rest
            pairs += count_ones(marks & shifted)
    return errors, unnoticed, bits, errors, bits + 2 * pairs
