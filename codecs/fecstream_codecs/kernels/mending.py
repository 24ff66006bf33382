"""Correcting the groups that `groups.read` has left worn, in their place in the result.

That kernel has kept the syndromes of each 64 words that are not all codewords. Only those words
are decoded, and nothing is read again but the data for its digest.
"""

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.gf256 import FROM_NATIVE, TO_NATIVE
from fecstream_codecs.kernels.groups import (
    DIGEST_SIZE,
    HEADER_SIZE,
    Coding,
    Tolerance,
    Wear,
    Workspace,
    first_parity_frame,
    matches_digest,
)
from fecstream_codecs.kernels.jit import (
    Cube,
    IntegersOut,
    Scratch,
    Table,
    TableOut,
    helper,
    kernel,
)
from fecstream_codecs.kernels.reed_solomon import ERRORS, SYNDROMES, find_errors
from fecstream_codecs.kernels.vector import (
    LANES,
    Vector,
    any_set,
    count_ones,
    highest,
    lane_mask,
    lane_sum,
    load,
    splat,
    store,
    transform,
    weights,
)

# The columns of `counts`. From MOST_ERRORS on there is one for each strip.
WORDS, SYMBOLS, MOST_ERRORS = range(3)


@helper
def _subtract(error: Vector, at: int, header: Bytes, data: Bytes, spare: Bytes) -> bool:
    """At this place in the payload. False if that would change the zeros after the data."""
    at -= HEADER_SIZE
    if 0 <= at <= len(data) - LANES:
        store(data, at, load(data, at) ^ error)
        return True
    store(spare, 0, error)
    for lane in range(LANES):
        if at + lane < 0:
            header[HEADER_SIZE + at + lane] ^= spare[lane]
        elif at + lane < len(data):
            data[at + lane] ^= spare[lane]
        elif spare[lane]:
            return False
    return True


@kernel
def mend(
    block: Coding,
    step: int,
    native: Table,
    places: Cube,
    scratch: Scratch,
    tolerance: Tolerance,
    wear: Wear,
    work: Workspace,
    sums: TableOut,
    counts: IntegersOut,
    headers: TableOut,
    out: TableOut,
) -> int:
    """Correct each row of `headers` and `out`, and add what that took to its row of `counts`.

    Returns how many groups match their digests, before the first that noise does not explain.
    From `step` to `scratch` the arguments are those of `reed_solomon.decode`.
    """
    size, strips, r = len(block.mask), len(block.symbols), block.r
    n, first_parity = len(block.bodies) // strips, first_parity_frame(block)
    zero, syndromes, errors = splat(0), scratch[SYNDROMES], scratch[ERRORS]
    in_word, no_flags = places[:, :, :n], errors[:0]
    for g in range(len(out)):
        header, data, noisy = headers[g], out[g], wear.noisy[g]
        for tile in range(wear.tiles[g]):
            first = wear.first_words[g, tile]
            strip, column = divmod(first, size)
            for i in range(r):
                syndrome = load(wear.syndromes, (g, tile * r + i))
                store(syndromes, i, transform(block.powers, TO_NATIVE, syndrome))
            count, _, solved, suspects = find_errors(native, in_word, no_flags, step, r, scratch)
            if any_set(solved == zero):
                return g
            for power in suspects:
                error, frame = load(errors, power), (n - 1 - power) * strips + strip
                # A frame of another version has a good CRC, or else a digest of its own.
                in_digest = lane_mask(error != zero) & (1 << DIGEST_SIZE) - 1 if first == 0 else 0
                if not noisy[frame] or count_ones(in_digest) > tolerance.digest_bytes:
                    return g
                error, at = transform(block.powers, FROM_NATIVE, error), frame * size + column
                wear.wrong_bits[g, frame] += lane_sum(weights(error))
                if frame < first_parity and not _subtract(error, at, header, data, work.spare):
                    return g
            counts[g, WORDS] += count_ones(lane_mask(count != zero))
            counts[g, SYMBOLS] += lane_sum(count)
            counts[g, MOST_ERRORS + strip] = max(counts[g, MOST_ERRORS + strip], highest(count))
        if wear.tiles[g] and not matches_digest(header, data, sums, work):
            return g
    return len(out)
