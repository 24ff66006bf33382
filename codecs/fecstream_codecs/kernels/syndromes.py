"""Decoders of binary linear codes. Each corrects packed words in place.

They write each word's number of corrections to `changed`, or FAILED, and then leave it as it came.
"""

from fecstream_codecs.kernels.bits import LIMB, append_bits, flip_bits, look_up, read_bits
from fecstream_codecs.kernels.jit import (
    CountsOut,
    Flat,
    FlatOut,
    Integers,
    Positions,
    PositionsOut,
    kernel,
)
from fecstream_codecs.kernels.vector import count_ones

FAILED = -1
UNREACHED = 255


@kernel
def find_coset_leaders(
    columns: Positions, heaviest: int, weights: FlatOut, last_bits: CountsOut, queue: PositionsOut
) -> None:
    """For each syndrome, a lightest error that causes it: its weight, and its last set bit.

    The search is breadth first, so that weights only rise and ties go to the earliest bits.
    `weights` starts as UNREACHED, and stays so past `heaviest`.
    """
    weights[0], queue[0], head, tail = 0, 0, 0, 1
    while head < tail < len(weights) and weights[queue[head]] < heaviest:
        syndrome, head = queue[head], head + 1
        for bit in range(last_bits[syndrome] + 1 if syndrome else 0, len(columns)):
            next_syndrome = syndrome ^ columns[bit]
            if weights[next_syndrome] == UNREACHED:
                weights[next_syndrome], last_bits[next_syndrome] = weights[syndrome] + 1, bit
                queue[tail], tail = next_syndrome, tail + 1


@kernel
def subtract_coset_leaders(
    words: FlatOut,
    syndromes: Flat,
    r: int,
    columns: Positions,
    weights: Flat,
    last_bits: CountsOut,
    radius: int,
    changed: CountsOut,
) -> None:
    for word in range(len(changed)):
        syndrome = read_bits(syndromes, word * r, r)
        if weights[syndrome] > radius:
            changed[word] = FAILED
            continue
        changed[word] = weights[syndrome]
        while syndrome:  # Without its last bit, a leader is the leader of another coset.
            bit = last_bits[syndrome]
            flip_bits(words, word * len(columns) + bit, 1, 1)
            syndrome ^= columns[bit]


@kernel
def trap_bursts(
    words: FlatOut, syndromes: Flat, n: int, r: int, generator: int, burst: int, changed: CountsOut
) -> None:
    """If e(x) = x^i·b(x), then x^-i·s(x) mod g(x) is b(x) itself: shift until it is that short."""
    for word in range(len(changed)):
        syndrome, shift = read_bits(syndromes, word * r, r), 0
        while syndrome >> burst and shift < n:
            syndrome, shift = (syndrome ^ generator * (syndrome & 1)) >> 1, shift + 1
        changed[word] = FAILED if shift == n else count_ones(syndrome)
        for power in range(burst if changed[word] > 0 else 0):
            flip_bits(words, word * n + n - 1 - (shift + power) % n, syndrome >> power & 1, 1)


@kernel
def vote(words: FlatOut, n: int, changed: CountsOut) -> None:
    """Set each word of a repetition code to its majority. A tie fails."""
    for word in range(len(changed)):
        ones = 0
        for done in range(0, n, LIMB):
            ones += count_ones(read_bits(words, word * n + done, min(LIMB, n - done)))
        changed[word] = FAILED if 2 * ones == n else min(ones, n - ones)
        for at in range(word * n, word * n + n if changed[word] > 0 else 0):
            flip_bits(words, at, read_bits(words, at, 1) ^ (2 * ones > n), 1)


@kernel
def decode_short_words(
    words: Flat, n: int, k: int, count: int, splits: Integers, fixes: Integers, messages: FlatOut
) -> tuple[int, int, int]:
    """All of syndrome decoding in one pass, when a word fits in a limb.

    `splits` turns a word into its message and syndrome. fixes[syndrome] holds what to flip in the
    message, the words and bits that this corrects (the bits shifted by 32), and a flag for each
    weight involved. Returns the words, the bits and all the flags.
    """
    writer, tally, flags = (0, 0), 0, 0
    for start in range(0, count * n, n):
        limb = read_bits(words, start, LIMB)
        both = look_up(splits, 0, limb, 3) if n <= 24 else look_up(splits, 0, limb, 7)
        syndrome = both >> k & (1 << LIMB) - 1
        writer = append_bits(messages, writer, both & (1 << k) - 1 ^ fixes[syndrome, 0], k)
        tally, flags = tally + fixes[syndrome, 1], flags | fixes[syndrome, 2]
    return tally & 0xFFFFFFFF, tally >> 32, flags
