"""Binary codes that turn each byte into two or three, 64 bytes at a time."""

from fecstream_codecs.kernels.jit import Flat, FlatOut, Table, kernel
from fecstream_codecs.kernels.vector import (
    LANES,
    any_set,
    lane_sum,
    load,
    load_pairs,
    load_triples,
    permute,
    splat,
    store,
    store_woven,
    transform,
    weights,
)

CORRECTED, UNCORRECTABLE = 1, 2
# The output of so many vectors is counted in the lanes, which hold up to 8 from each.
_STRETCH = 16 * LANES


@kernel
def expand(data: Flat, maps: Table, out: FlatOut) -> None:
    """Each byte of `data` becomes its image under each of the two or three maps."""
    for at in range(0, len(data), LANES):
        x = load(data, at)
        first, second = transform(maps, 0, x), transform(maps, 1, x)
        if len(maps) == 2:
            store_woven(out, 2 * at, (first, second))
        else:
            store_woven(out, 3 * at, (first, second, transform(maps, 2, x)))


@kernel
def decode_byte_words(words: Flat, maps: Table, by_syndrome: Table, out: FlatOut) -> int:
    """An (8,4) code that corrects one error. Returns the words corrected, or -1 if any fails.

    The maps give a word's message as a high and as a low nibble, and its syndrome. The rows of
    `by_syndrome` give the flips for each nibble, and CORRECTED or UNCORRECTABLE.
    """
    corrected, verdicts = 0, splat(0)
    for first in range(0, len(out), _STRETCH):
        counts = splat(0)
        for at in range(first, min(first + _STRETCH, len(out)), LANES):
            high, low = load_pairs(words, 2 * at)
            message = transform(maps, 0, high) ^ transform(maps, 1, low)
            high, low = transform(maps, 2, high), transform(maps, 2, low)
            if any_set(high | low):
                message ^= permute(load(by_syndrome, 0), high) ^ permute(load(by_syndrome, 1), low)
                high, low = permute(load(by_syndrome, 2), high), permute(load(by_syndrome, 2), low)
                verdicts, counts = verdicts | high | low, counts + high + low
            store(out, at, message)
        corrected += lane_sum(counts)
    return -1 if any_set(verdicts & splat(UNCORRECTABLE)) else corrected


@kernel
def vote_triples(words: Flat, maps: Table, out: FlatOut) -> int:
    """Triple modular redundancy. Map 3i + j picks the bits of copy i out of coded byte j."""
    corrected = 0
    for first in range(0, len(out), _STRETCH):
        counts = splat(0)
        for at in range(first, min(first + _STRETCH, len(out)), LANES):
            x, y, z = load_triples(words, 3 * at)
            a, b, c = transform(maps, 0, x), transform(maps, 3, x), transform(maps, 6, x)
            a = a ^ transform(maps, 1, y)
            b = b ^ transform(maps, 4, y)
            c = c ^ transform(maps, 7, y)
            a = a ^ transform(maps, 2, z)
            b = b ^ transform(maps, 5, z)
            c = c ^ transform(maps, 8, z)
            store(out, at, a ^ (a ^ b) & (a ^ c))
            counts += weights(a ^ b | a ^ c)
        corrected += lane_sum(counts)
    return corrected
