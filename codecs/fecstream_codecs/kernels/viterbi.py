"""Convolutional codes. A state is the last K - 1 input bits, the newest highest."""

from typing import Any

import numpy as np

from fecstream_codecs.kernels.bits import append_bits
from fecstream_codecs.kernels.jit import (
    Cube,
    Flat,
    FlatOut,
    Integers3,
    Positions,
    Rows,
    Scratch,
    Table,
    TableOut,
    helper,
    kernel,
    subroutine,
)
from fecstream_codecs.kernels.vector import (
    LANES,
    Vector,
    load,
    magnitude,
    minimum,
    permute,
    prefetch,
    splat,
    store,
    unsigned_sum,
    where,
)

_STEPS_BETWEEN_RESCALING = 8
_STEPS_AHEAD = 8


@kernel
def encode(data: Flat, previous: int, tables: Integers3, widths: Positions, out: FlatOut) -> None:
    """A byte's output is a sum of entries for it and the byte before, at each puncturing phase."""
    writer, phase = (0, 0), 0
    for byte in data:
        bits = tables[phase, 0, previous] ^ tables[phase, 1, byte]
        writer, previous = append_bits(out, writer, bits, widths[phase]), byte
        phase = phase + 1 if phase + 1 < len(widths) else 0


@helper
def _branch_costs(ratios: Any, first: int, outputs: int, costs: Any) -> None:
    """For each pattern of output bits, the total size of the ratios that it goes against."""
    zero = splat(0)
    store(costs, 0, zero)
    for i in range(outputs):
        ratio = load(ratios, first + i)
        if_zero, if_one = where(ratio, magnitude(ratio), zero), where(ratio, zero, ratio)
        for at in range(0, LANES << i, LANES):
            so_far = load(costs, at)
            store(costs, at, unsigned_sum(so_far, if_zero))
            store(costs, at + (LANES << i), unsigned_sum(so_far, if_one))


@helper
def _select(by_even: Vector, by_odd: Vector, into: Any, state: int) -> Vector:
    """Compare and select. Returns a mask of the lanes whose survivor comes from the odd state."""
    best = minimum(by_even, by_odd)
    store(into, LANES * state, best)
    return best == by_odd


@helper
def _costs_into(costs: Any, branches: Any, state: int) -> tuple[Vector, Vector]:
    register = np.uint64(2 * state)  # Unsigned, or numba checks for an index from the end.
    return load(costs, branches[register]), load(costs, branches[register + np.uint64(1)])


@helper
def _butterfly(
    metrics: Any, costs: Any, branches: Any, mirrored: bool, j: int, into: Any, packed: Vector
) -> Vector:
    """States 2j and 2j + 1 lead to j and to j plus half. Their two decisions go below `packed`."""
    even, odd = load(metrics, LANES * 2 * j), load(metrics, LANES * (2 * j + 1))
    high = j + len(branches) // 4
    a, b = _costs_into(costs, branches, j)
    c, d = (b, a) if mirrored else _costs_into(costs, branches, high)
    packed = packed + packed - _select(unsigned_sum(even, c), unsigned_sum(odd, d), into, high)
    return packed + packed - _select(unsigned_sum(even, a), unsigned_sum(odd, b), into, j)


@helper
def _butterflies(
    metrics: Any, costs: Any, branches: Any, mirrored: bool, into: Any, decisions: Any
) -> None:
    for row in range(len(decisions) // LANES):
        packed, j = splat(0), 4 * row
        if len(branches) > 8:
            packed = _butterfly(metrics, costs, branches, mirrored, j + 3, into, packed)
            packed = _butterfly(metrics, costs, branches, mirrored, j + 2, into, packed)
        packed = _butterfly(metrics, costs, branches, mirrored, j + 1, into, packed)
        packed = _butterfly(metrics, costs, branches, mirrored, j, into, packed)
        store(decisions, LANES * row, packed)


@helper
def _rescale(metrics: Any, states: int) -> Vector:
    """Subtract the least metric from all, to keep them in a byte, and return it."""
    least = splat(255)
    for at in range(0, LANES * states, LANES):
        least = minimum(least, load(metrics, at))
    for at in range(0, LANES * states, LANES):
        store(metrics, at, load(metrics, at) - least)
    return least


@subroutine
def _forward(
    ratios: Rows,
    outputs: int,
    branches: Positions,
    work: TableOut,
    decisions: TableOut,
    rises: TableOut,
) -> None:
    """Eight steps for each row of `rises`, which gets how much the best path's cost rose in them.

    The last metrics are left in work[0]. If `decisions` has only one row, each step reuses it.
    """
    metrics, following, costs, states = work[0], work[1], work[2], len(branches) // 2
    # If every generator taps both ends of the register, a butterfly has only two costs.
    mirrored = branches[1] == branches[states]
    for state in range(states):
        store(metrics, LANES * state, splat(0))
    for step in range(_STEPS_BETWEEN_RESCALING * len(rises)):
        _branch_costs(ratios, step * outputs, outputs, costs)
        decided = decisions[np.uint64(min(step, len(decisions) - 1))]
        if mirrored:
            _butterflies(metrics, costs, branches, True, following, decided)
        else:
            _butterflies(metrics, costs, branches, False, following, decided)
        metrics, following = following, metrics
        if (step + 1) % _STEPS_BETWEEN_RESCALING == 0:
            store(rises, step // _STEPS_BETWEEN_RESCALING, _rescale(metrics, states))


@kernel
def decode(
    tiles: Cube,
    outputs: int,
    branches: Positions,
    tables: Table,
    work: TableOut,
    decisions: TableOut,
    rises: Scratch,
    bits: Scratch,
) -> None:
    """Viterbi's algorithm on int8 lanes, each a stretch of the stream whose start is unknown.

    branches[register] is LANES times the output when the encoder's register holds these K bits.
    `tables` holds 1, 2, 4 … 128 for `permute`. A step's row of `decisions` has a bit for each
    state, and a vector for each 8. With no room in `bits` it finds only the `rises`.
    """
    states, zero = len(branches) // 2, splat(0)
    for t in range(len(tiles)):
        _forward(tiles[t], outputs, branches, work, decisions, rises[t])
        position = zero
        for state in range(states):
            position = where(load(work, (0, LANES * state)) == zero, splat(state), position)
        for step in range(bits.shape[1] - 1, -1, -1):
            newest = (position & splat(states // 2) != zero) & splat(1)
            store(bits, (t, step), newest)
            doubled, packed = position + position & splat(states - 1), zero
            row = doubled & splat(0xF8)
            for at in range(0, decisions.shape[1], LANES):
                prefetch(decisions, (step - _STEPS_AHEAD, at))
                packed, row = packed | (row == zero) & load(decisions, (step, at)), row - splat(8)
            came_from_odd = packed & permute(load(tables, 0), doubled & splat(7) | newest) != zero
            position = doubled - came_from_odd
