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
    Scratch,
    Table,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import (
    Vector,
    load,
    magnitude,
    minimum,
    permute,
    splat,
    store,
    unsigned_sum,
    where,
)

_STEPS_BETWEEN_RESCALING = 8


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
        for pattern in range(1 << i):
            so_far = load(costs, pattern)
            store(costs, pattern, unsigned_sum(so_far, if_zero))
            store(costs, pattern + (1 << i), unsigned_sum(so_far, if_one))


@helper
def _select(even: Vector, odd: Vector, costs: Any, patterns: Any, state: int, into: Any) -> Vector:
    """Add, compare, select. Returns a mask of the lanes whose survivor comes from the odd state."""
    register = np.uint64(2 * state)  # Unsigned, or numba checks for an index from the end.
    by_even = unsigned_sum(even, load(costs, patterns[register]))
    by_odd = unsigned_sum(odd, load(costs, patterns[register + np.uint64(1)]))
    best = minimum(by_even, by_odd)
    store(into, state, best)
    return best == by_odd


@helper
def _butterfly(
    metrics: Any, costs: Any, patterns: Any, j: int, into: Any, packed: Vector
) -> Vector:
    """States 2j and 2j + 1 lead to j and to j plus half. Their two decisions go below `packed`."""
    even, odd = load(metrics, 2 * j), load(metrics, 2 * j + 1)
    packed = packed + packed - _select(even, odd, costs, patterns, j + len(patterns) // 4, into)
    return packed + packed - _select(even, odd, costs, patterns, j, into)


@helper
def _rescale(metrics: Any, states: int) -> Vector:
    """Subtract the least metric from all, to keep them in a byte, and return it."""
    least = splat(255)
    for state in range(states):
        least = minimum(least, load(metrics, state))
    for state in range(states):
        store(metrics, state, load(metrics, state) - least)
    return least


@kernel
def path_costs(tiles: Cube, outputs: int, patterns: Flat, work: Scratch, rises: Scratch) -> None:
    """How much the cost of the best path rises in each 8 steps: `decode` without the path."""
    states, zero = len(patterns) // 2, splat(0)
    for t in range(len(tiles)):
        metrics, following, costs, ratios = work[0], work[1], work[2], tiles[t]
        for state in range(states):
            store(metrics, state, zero)
        for step in range(_STEPS_BETWEEN_RESCALING * rises.shape[1]):
            _branch_costs(ratios, step * outputs, outputs, costs)
            for j in range(0, states // 2, 2):
                _butterfly(metrics, costs, patterns, j, following, zero)
                _butterfly(metrics, costs, patterns, j + 1, following, zero)
            metrics, following = following, metrics
            if (step + 1) % _STEPS_BETWEEN_RESCALING == 0:
                store(rises, (t, step // _STEPS_BETWEEN_RESCALING), _rescale(metrics, states))


@kernel
def decode(
    tiles: Cube,
    outputs: int,
    patterns: Flat,
    tables: Table,
    work: Scratch,
    decisions: Scratch,
    bits: Scratch,
) -> None:
    """Viterbi's algorithm on int8 lanes, each a stretch of the stream whose start is unknown.

    patterns[register] is the output when the K bits of the encoder's register are these. `tables`
    holds 1, 2, 4 … 128 for `permute`. Each decision takes a bit, and those of 8 states a row.
    """
    states, zero = len(patterns) // 2, splat(0)
    for t in range(len(tiles)):
        metrics, following, costs, ratios = work[0], work[1], work[2], tiles[t]
        for state in range(states):
            store(metrics, state, zero)
        for step in range(bits.shape[1]):
            _branch_costs(ratios, step * outputs, outputs, costs)
            for row in range(decisions.shape[1]):
                packed = zero
                if states > 4:
                    packed = _butterfly(metrics, costs, patterns, 4 * row + 3, following, packed)
                    packed = _butterfly(metrics, costs, patterns, 4 * row + 2, following, packed)
                packed = _butterfly(metrics, costs, patterns, 4 * row + 1, following, packed)
                packed = _butterfly(metrics, costs, patterns, 4 * row, following, packed)
                store(decisions, (step, row), packed)
            metrics, following = following, metrics
            if (step + 1) % _STEPS_BETWEEN_RESCALING == 0:
                _rescale(metrics, states)

        _rescale(metrics, states)
        position = zero
        for state in range(states):
            position = where(load(metrics, state) == zero, splat(state), position)
        for step in range(bits.shape[1] - 1, -1, -1):
            newest = (position & splat(states // 2) != zero) & splat(1)
            store(bits, (t, step), newest)
            doubled, packed = position + position & splat(states - 1), zero
            for row in range(decisions.shape[1]):
                is_here = doubled & splat(0xF8) == splat(8 * row)
                packed |= is_here & load(decisions, (step, row))
            came_from_odd = packed & permute(load(tables, 0), doubled & splat(7) | newest) != zero
            position = doubled - came_from_odd
