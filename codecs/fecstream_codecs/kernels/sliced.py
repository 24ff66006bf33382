"""Short binary codes, 64 runs of words at a time.

A run is a whole number of words and of bytes. After a transposition, row i of a tile holds byte i
of 64 runs, and a binary matrix becomes a few byte-to-byte maps between rows.
"""

from fecstream_codecs.kernels.jit import (
    Cube,
    CubeOut,
    Integers,
    Scratch,
    Table,
    TableOut,
    kernel,
    subroutine,
)
from fecstream_codecs.kernels.moves import transpose_matrix
from fecstream_codecs.kernels.vector import any_set, lane_sum, load, splat, store, transform, where

COPY = -1


@subroutine
def _multiply(tile: Table, terms: Integers, maps: Table, out: TableOut) -> None:
    """A term is (output row, input row, map or COPY). They come in the order of their outputs."""
    total, row = splat(0), 0
    for i in range(len(terms)):
        if terms[i, 0] != row:
            store(out, row, total)
            total, row = splat(0), terms[i, 0]
        x = load(tile, terms[i, 1])
        total ^= x if terms[i, 2] == COPY else transform(maps, terms[i, 2], x)
    store(out, row, total)


@kernel
def encode(messages: Cube, terms: Integers, maps: Table, scratch: Scratch, words: CubeOut) -> None:
    for tile in range(len(messages)):
        transpose_matrix(messages[tile], scratch[0])
        _multiply(scratch[0], terms, maps, scratch[1])
        transpose_matrix(scratch[1, : words.shape[2]], words[tile])


@kernel
def decode(
    words: Cube,
    terms: Integers,
    maps: Table,
    suspects: Integers,
    scratch: Scratch,
    messages: CubeOut,
) -> int:
    """Correct one error in each word. Returns how many there were, or -1 if any word fails.

    The terms give the message bytes, and then a row of syndromes for each word of the run.
    Each row of `suspects` lists, for one word, every (syndrome, message row, bits to flip).
    """
    size, corrected, out = messages.shape[2], 0, scratch[1]
    for tile in range(len(words)):
        transpose_matrix(words[tile], scratch[0])
        _multiply(scratch[0], terms, maps, out)
        counts = unexplained = splat(0)
        for word in range(len(suspects)):
            if word % 128 == 127:  # Before a lane can overflow.
                corrected, counts = corrected + lane_sum(counts), splat(0)
            syndrome = load(out, size + word)
            if not any_set(syndrome):
                continue
            explained = splat(0)
            for i in range(suspects.shape[1] // 3):
                hit = syndrome == splat(suspects[word, 3 * i])
                row, flips = suspects[word, 3 * i + 1], suspects[word, 3 * i + 2]
                if flips:
                    store(out, row, load(out, row) ^ hit & splat(flips))
                explained |= hit
            unexplained |= where(explained, splat(0), syndrome)
            counts -= explained
        if any_set(unexplained):
            return -1
        corrected += lane_sum(counts)
        transpose_matrix(out[:size], messages[tile])
    return corrected
