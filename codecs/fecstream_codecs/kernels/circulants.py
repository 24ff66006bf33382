"""Layered min-sum on one word at a time, for a parity-check matrix made of rotations.

The bits are in groups of Z, and so are the checks; a group of checks is a layer. An edge with some
shift ties check m of its layer to bit m + shift of its group, modulo Z, so the lanes take the
checks of a layer side by side. A row of `beliefs` holds its group twice over, rotated as the last
edge to write it saw it. Any other rotation is then a plain load, at a place known beforehand.
"""

from typing import Any

import numpy as np

from fecstream_codecs.kernels.jit import Counts, FlatOut, Int32s2, TableOut, helper, kernel
from fecstream_codecs.kernels.vector import (
    LANES,
    Vector,
    any_set,
    load,
    magnitude,
    maximum,
    minimum,
    scaled,
    signed_difference,
    signed_sum,
    splat,
    store,
    where,
)

Z = 360
WIDTH = -(-Z // LANES) * LANES
"""Lanes past Z repeat the first ones."""
ROW = 2 * WIDTH
# The rows of `edges` are places in `beliefs`. READ is where an edge's bits start when its layer
# begins, REREAD once the layer's earlier edges have written, and CHECK between iterations. WRITE is
# its group's row, or ~row if an earlier edge of the layer has the same group.
READ, REREAD, CHECK, WRITE = range(4)
_SURE_ZERO = 127
# The first rows of `work`. What each edge of a layer was told follows them.
_LEAST, _SECOND, _SIGNS, FIRST_TOLD = range(4)


@helper
def _write(beliefs: Any, at: int, values: Vector) -> None:
    store(beliefs, at, values)
    store(beliefs, at + Z, values)


@helper
def _holds(starts: Any, beliefs: Any) -> bool:
    """Whether every check of a layer holds, with no bit undecided."""
    zero = violated = splat(0)
    for at in range(0, Z, LANES):
        parity = zero
        for start in starts:
            belief = load(beliefs, start + at)
            violated, parity = violated | (belief == zero), parity ^ belief
        violated |= parity
    return not any_set(violated & splat(0x80))


@helper
def _replace(row: Any, at: int, copies: int, value: int) -> int:
    """Set one bit's value wherever the row repeats it, and return what it was."""
    before: int = row[at]
    for copy in range(copies):
        row[at + copy * Z] = value
    return before


@helper
def _is_solved(ends: Any, starts: Any, beliefs: Any) -> bool:
    spared = _replace(beliefs, starts[0], 2, _SURE_ZERO)
    solved = _holds(starts[: ends[0]], beliefs)
    _replace(beliefs, starts[0], 2, spared)
    for layer in range(1, len(ends)):
        solved = solved and _holds(starts[ends[layer - 1] : ends[layer]], beliefs)
    return solved


@helper
def _listen(reads: Any, beliefs: Any, messages: Any, work: Any) -> None:
    """Each bit tells the check what it believes apart from that check's last message."""
    for at in range(0, Z, LANES):
        least = second = splat(255)
        signs = splat(0)
        for edge in range(len(reads)):
            belief = load(beliefs, reads[np.uint64(edge)] + at)
            told = signed_difference(belief, load(messages, edge * WIDTH + at))
            store(work, (FIRST_TOLD + edge) * WIDTH + at, told)
            second = minimum(second, maximum(least, magnitude(told)))
            least, signs = minimum(least, magnitude(told)), signs ^ told
        store(work, _LEAST * WIDTH + at, least)
        store(work, _SECOND * WIDTH + at, second)
        store(work, _SIGNS * WIDTH + at, signs)


@helper
def _answer(writes: Any, scale: int, largest: int, beliefs: Any, messages: Any, work: Any) -> None:
    """The check answers with the others' sign, and the least of their magnitudes."""
    zero = splat(0)
    for at in range(0, Z, LANES):
        least, signs = load(work, _LEAST * WIDTH + at), load(work, _SIGNS * WIDTH + at)
        usual = minimum(scaled(least, scale, 64), splat(largest))
        to_least = minimum(scaled(load(work, _SECOND * WIDTH + at), scale, 64), splat(largest))
        for edge in range(len(writes)):
            row, here = writes[np.uint64(edge)], edge * WIDTH + at
            told = load(work, FIRST_TOLD * WIDTH + here)
            size = where(magnitude(told) == least, to_least, usual)
            belief = signed_sum(told, where(signs ^ told, zero - size, size))
            if row >= 0:
                _write(beliefs, row + at, belief)
            else:  # Its change is added afterwards, so as not to undo the earlier edge's.
                store(work, FIRST_TOLD * WIDTH + here, belief - told - load(messages, here))
            store(messages, here, belief - told)  # Only what saturation let through.


@helper
def _add_repeated(reads: Any, writes: Any, beliefs: Any, work: Any) -> None:
    for edge in range(len(writes)):
        if writes[edge] < 0:
            changes = (FIRST_TOLD + edge) * WIDTH
            for at in range(0, Z, LANES):
                total = signed_sum(load(beliefs, reads[edge] + at), load(work, changes + at))
                store(work, changes + at, total)
            for at in range(0, Z, LANES):
                _write(beliefs, ~writes[edge] + at, load(work, changes + at))


@kernel
def layered_min_sum(
    ends: Counts,
    edges: Int32s2,
    turns: Counts,
    scales: Counts,
    largest: int,
    words: TableOut,
    unsolved: FlatOut,
    beliefs: FlatOut,
    messages: FlatOut,
    work: FlatOut,
) -> None:
    """Turns each row of `words`, its groups end to end and a vector to spare, into int8 beliefs.

    Layer i has edges[:, ends[i-1]:ends[i]], and the very first check lacks its first edge.
    `turns` is how each group is rotated between iterations.
    """
    for index in range(len(words)):
        word = words[index]
        for group in range(len(turns)):
            for copy in 0, Z:
                for at in range(0, Z, LANES):
                    store(work, copy + at, load(word, group * Z + at))
            for at in range(0, Z, LANES):
                store(beliefs, group * ROW + at, load(work, turns[group] + at))
            for at in range(0, Z, LANES):
                store(beliefs, group * ROW + Z + at, load(beliefs, group * ROW + at))
        for at in range(0, len(messages), LANES):
            store(messages, at, splat(0))

        for iteration in range(len(scales) + 1):
            unsolved[index] = not _is_solved(ends, edges[CHECK], beliefs)
            if iteration == len(scales) or not unsolved[index]:
                break
            # A bit that is sure to be 0 is as good as none.
            spared, first = _replace(beliefs, edges[READ, 0], 2, _SURE_ZERO), 0
            _replace(messages, 0, 2, 0)
            for end in ends:
                writes, sent = edges[WRITE, first:end], messages[first * WIDTH :]
                _listen(edges[READ, first:end], beliefs, sent, work)
                _answer(writes, scales[iteration], largest, beliefs, sent, work)
                _add_repeated(edges[REREAD, first:end], writes, beliefs, work)
                if first == 0:
                    _replace(beliefs, writes[0], 3, spared)
                first = end

        for group in range(len(turns)):
            for at in range(0, Z, LANES):
                store(word, group * Z + at, load(beliefs, group * ROW + Z - turns[group] + at))
