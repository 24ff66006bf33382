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
    bit_costs,
    load,
    minimum,
    splat,
    store,
    store_woven,
    transform,
    unsigned_sum,
    where,
)

# Where the decisions of two steps go in a byte. The rows are for the first step into an even
# and an odd state, and the second step after a 0 and a 1. The columns are for the step's own input.
# The kernel takes them as an argument, because as constants they compile to twice the instructions.
FLAGS = np.array([[0x01, 0x10], [0x02, 0x20], [0x04, 0x08], [0x40, 0x80]], np.uint8)


@kernel
def encode(data: Flat, previous: int, tables: Integers3, widths: Positions, out: FlatOut) -> None:
    """A byte's output is a sum of entries for it and the byte before, at each puncturing phase."""
    writer, phase = (0, 0), 0
    for byte in data:
        bits = tables[phase, 0, previous] ^ tables[phase, 1, byte]
        writer, previous = append_bits(out, writer, bits, widths[phase]), byte
        phase = phase + 1 if phase + 1 < len(widths) else 0


@kernel
def encode_half_rate(data: Flat, maps: Table, inversion: int, out: FlatOut) -> None:
    """Two bytes of output for each of `data` but the first. There must be more than LANES.

    Each is the sum of linear `maps` of the byte and of the byte before, and of `inversion`.
    """
    for start in range(1, len(data), LANES):
        at = min(start, len(data) - LANES)
        before, now = load(data, at - 1), load(data, at)
        first = transform(maps, 0, before) ^ transform(maps, 1, now) ^ splat(inversion)
        second = transform(maps, 2, before) ^ transform(maps, 3, now) ^ splat(inversion)
        store_woven(out, 2 * at, (first, second))


@helper
def _branch_costs(ratios: Any, step: int, outputs: int, costs: Any) -> None:
    """For each pattern of output bits, the total size of the ratios that it goes against."""
    a0, a1 = bit_costs(load(ratios, step * outputs))
    b0, b1 = bit_costs(load(ratios, step * outputs + 1))
    for pattern, cost in enumerate((a0 + b0, a1 + b0, a0 + b1, a1 + b1)):
        store(costs, LANES * pattern, cost)
    for i in range(2, outputs):
        if_zero, if_one = bit_costs(load(ratios, step * outputs + i))
        for at in range(0, LANES << i, LANES):
            so_far = load(costs, at)
            store(costs, at, unsigned_sum(so_far, if_zero))
            store(costs, at + (LANES << i), unsigned_sum(so_far, if_one))


@helper
def _select(
    by_even: Vector, by_odd: Vector, decided: Vector, flag: Vector
) -> tuple[Vector, Vector]:
    """Compare and select. `flag` is added to `decided` where the odd state's path survives."""
    best = minimum(by_even, by_odd)
    return best, where(best == by_odd, decided + flag, decided)


@helper
def _costs_around(
    costs: Any, output: int, ends: tuple[int, int], mirrored: bool
) -> tuple[Vector, ...]:
    """Those of a butterfly's branches: from the even and the odd state with a 0, then with a 1.

    `output` is that of the first. The code is linear, so the others differ from it by what the
    `ends` of the register add: its oldest bit, and its newest.
    """
    oldest, newest = ends
    a, b = load(costs, output), load(costs, output ^ oldest)
    if mirrored:
        return a, b, b, a
    return a, b, load(costs, output ^ newest), load(costs, output ^ newest ^ oldest)


@helper
def _butterfly(
    even: Vector, odd: Vector, costs: tuple[Vector, ...], decided: Vector, flags: tuple[Vector, ...]
) -> tuple[Vector, Vector, Vector]:
    """States 2j and 2j + 1 lead to j with an input of 0, and to j plus half with a 1."""
    a, b, c, d = costs
    low, decided = _select(unsigned_sum(even, a), unsigned_sum(odd, b), decided, flags[0])
    high, decided = _select(unsigned_sum(even, c), unsigned_sum(odd, d), decided, flags[1])
    return low, high, decided


@helper
def _spread(flags: Any, row: int) -> tuple[Vector, Vector]:
    return splat(flags[row, 0]), splat(flags[row, 1])


@helper
def _two_steps(
    metrics: Any,
    first: Any,
    second: Any,
    branches: Any,
    mirrored: bool,
    flags: Any,
    into: Any,
    decisions: Any,
) -> None:
    """Radix 4: the four states from 4j on lead to j plus each quarter, and meet no others.

    So the metrics between the steps stay in registers. The eight decisions fill a byte.
    """
    quarter = len(branches) // 8
    to_even, to_odd, after_0, after_1 = flags
    ends = branches[0] ^ branches[1], branches[0] ^ branches[4 * quarter]
    for j in range(quarter):
        m0, m1 = load(metrics, LANES * 4 * j), load(metrics, LANES * (4 * j + 1))
        m2, m3 = load(metrics, LANES * (4 * j + 2)), load(metrics, LANES * (4 * j + 3))
        costs = _costs_around(first, branches[4 * j], ends, mirrored)
        even0, even1, byte = _butterfly(m0, m1, costs, splat(0), to_even)
        costs = _costs_around(first, branches[4 * j + 2], ends, mirrored)
        odd0, odd1, byte = _butterfly(m2, m3, costs, byte, to_odd)

        costs = _costs_around(second, branches[2 * j], ends, mirrored)
        m0, m2, byte = _butterfly(even0, odd0, costs, byte, after_0)
        costs = _costs_around(second, branches[2 * (j + quarter)], ends, mirrored)
        m1, m3, byte = _butterfly(even1, odd1, costs, byte, after_1)
        for i, metric in enumerate((m0, m1, m2, m3)):
            store(into, LANES * (j + i * quarter), metric)
        store(decisions, LANES * j, byte)


@helper
def _rescale(metrics: Any, states: int) -> Vector:
    """Subtract the least metric from all, to keep them in a byte, and return it."""
    least = splat(255)
    for at in range(0, LANES * states, 4 * LANES):  # In fours, so that few wait for each other.
        low = minimum(load(metrics, at), load(metrics, at + LANES))
        high = minimum(load(metrics, at + 2 * LANES), load(metrics, at + 3 * LANES))
        least = minimum(least, minimum(low, high))
    for at in range(0, LANES * states, LANES):
        store(metrics, at, load(metrics, at) - least)
    return least


@subroutine
def _forward(
    ratios: Rows,
    outputs: int,
    branches: Positions,
    flags: Table,
    work: TableOut,
    decisions: TableOut,
    rises: TableOut,
) -> None:
    """Eight steps for each row of `rises`, which gets how much the best path's cost rose in them.

    The last metrics are left in work[0]. If `decisions` has only one row, all steps reuse it.
    """
    metrics, following, first, second = work[0], work[1], work[2], work[3]
    states = len(branches) // 2
    spread = _spread(flags, 0), _spread(flags, 1), _spread(flags, 2), _spread(flags, 3)
    # If every generator taps both ends of the register, a butterfly has only two costs.
    mirrored = branches[1] == branches[states]
    for state in range(states):
        store(metrics, LANES * state, splat(0))
    for byte in range(len(rises)):
        for pair in range(4 * byte, 4 * byte + 4):
            _branch_costs(ratios, 2 * pair, outputs, first)
            _branch_costs(ratios, 2 * pair + 1, outputs, second)
            decided = decisions[np.uint64(min(pair, len(decisions) - 1))]
            if mirrored:
                _two_steps(metrics, first, second, branches, True, spread, following, decided)
            else:
                _two_steps(metrics, first, second, branches, False, spread, following, decided)
            metrics, following = following, metrics
        store(rises, byte, _rescale(metrics, states))


@helper
def _has(x: Vector, flags: Vector) -> Vector:
    return x & flags != splat(0)


@helper
def _either(mask: Vector, if_set: int, if_clear: int) -> Vector:
    return where(mask, splat(if_set), splat(if_clear))


@helper
def _pick(row: Any, index: Vector) -> Vector:
    """In each lane, the byte from vector number `index` of `row`, which has them in fours."""
    is_odd, is_high, four = _has(index, splat(1)), _has(index, splat(2)), index & splat(0xFC)
    picked = splat(0)
    for at in range(0, len(row), 4 * LANES):
        low = where(is_odd, load(row, at + LANES), load(row, at))
        high = where(is_odd, load(row, at + 3 * LANES), load(row, at + 2 * LANES))
        picked, four = where(four == splat(0), where(is_high, high, low), picked), four - splat(4)
    return picked


@subroutine
def _trace_back(metrics: Flat, states: int, decisions: Table, data: TableOut) -> None:
    """Follow the survivors from the state whose metric is zero, and write their inputs.

    A state's top two bits are the inputs of the last two steps, and the rest is their j.
    """
    quarter, zero = states // 4, splat(0)
    state = zero
    for candidate in range(states):
        state = where(load(metrics, LANES * candidate) == zero, splat(candidate), state)
    for row in range(len(data) - 1, -1, -1):
        byte = zero
        for i in range(4):
            older, newer = _has(state, splat(quarter)), _has(state, splat(2 * quarter))
            byte |= newer & splat(1 << 2 * i) | older & splat(2 << 2 * i)
            group = state & splat(quarter - 1)
            decided = _pick(decisions[np.uint64(4 * row + 3 - i)], group)
            # Each thing that is known of the two steps rules out some of the FLAGS.
            decided &= _either(older, 0xF0, 0x0F)
            via_odd = _has(decided, _either(newer, 0x88, 0x44))
            from_odd = _has(decided, _either(via_odd, 0x22, 0x11))
            between = group + group - via_odd
            state = between + between - from_odd
        store(data, row, byte)


@kernel
def decode(
    tiles: Cube,
    outputs: int,
    branches: Positions,
    flags: Table,
    work: TableOut,
    decisions: TableOut,
    rises: Scratch,
    data: Scratch,
) -> None:
    """Viterbi's algorithm on int8 lanes, each a stretch of the stream whose start is unknown.

    branches[register] is LANES times the output when the encoder's register holds these K bits.
    `decisions` has a row for each two steps, with a vector for each four states and at least four.
    `data` gets a row for each byte of input; with no room there, this finds only the `rises`.
    """
    for t in range(len(tiles)):
        _forward(tiles[t], outputs, branches, flags, work, decisions, rises[t])
        _trace_back(work[0], len(branches) // 2, decisions, data[t])
