"""The turbo decoder: scaled max-log-MAP, with a word in each byte lane.

A state is the last three feedback bits, the newest highest. A path's cost is the total size of the
log-likelihood ratios that it goes against. Costs stop at 255, which only hopeless paths reach.
"""

from typing import Any

import numpy as np

from fecstream_codecs.kernels.jit import (
    Counts,
    Cube,
    Int32s2,
    Rows,
    Scratch,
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
    maximum,
    minimum,
    prefetch,
    scaled,
    signed_sum,
    splat,
    store,
    unsigned_sum,
    where,
)

Metrics = tuple[Vector, ...]

STATES, TAIL = 8, 3
# The steps whose backward metrics are held at once. A whole word's would not fit in the cache.
WINDOW = 32
_STEPS_BETWEEN_RESCALING = 8


@helper
def _branch_costs(prior: Vector, parity: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """For the input and parity bits 00, 01, 10 and 11."""
    (u0, u1), (z0, z1) = bit_costs(prior), bit_costs(parity)
    return u0 + z0, u0 + z1, u1 + z0, u1 + z1


@helper
def _butterfly(x: Vector, y: Vector, straight: Vector, crossed: Vector) -> tuple[Vector, Vector]:
    """States 2j and 2j + 1 lead to j and j + 4. Crossing over flips both bits of a branch."""
    return (
        minimum(unsigned_sum(x, straight), unsigned_sum(y, crossed)),
        minimum(unsigned_sum(x, crossed), unsigned_sum(y, straight)),
    )


@helper
def _step_forward(a: Metrics, prior: Vector, parity: Vector) -> Metrics:
    g00, g01, g10, g11 = _branch_costs(prior, parity)
    a0, a4 = _butterfly(a[0], a[1], g00, g11)
    a1, a5 = _butterfly(a[2], a[3], g10, g01)
    a2, a6 = _butterfly(a[4], a[5], g01, g10)
    a3, a7 = _butterfly(a[6], a[7], g11, g00)
    return a0, a1, a2, a3, a4, a5, a6, a7


@helper
def _step_backward(b: Metrics, prior: Vector, parity: Vector) -> Metrics:
    g00, g01, g10, g11 = _branch_costs(prior, parity)
    b0, b1 = _butterfly(b[0], b[4], g00, g11)
    b2, b3 = _butterfly(b[1], b[5], g10, g01)
    b4, b5 = _butterfly(b[2], b[6], g01, g10)
    b6, b7 = _butterfly(b[3], b[7], g11, g00)
    return b0, b1, b2, b3, b4, b5, b6, b7


@helper
def _best_paths(a: Metrics, parity: Vector, b: Metrics) -> tuple[Vector, Vector]:
    """The least cost of a whole path with a 0 at this step, and with a 1, without the bit's prior.

    Each butterfly joins two forward metrics to two backward ones, straight through or across.
    """
    via00, via11 = _butterfly(a[0], a[1], b[0], b[4])
    via10, via01 = _butterfly(a[2], a[3], b[1], b[5])
    also01, also10 = _butterfly(a[4], a[5], b[2], b[6])
    also11, also00 = _butterfly(a[6], a[7], b[3], b[7])
    z0, z1 = bit_costs(parity)
    return (
        minimum(unsigned_sum(minimum(via00, also00), z0), unsigned_sum(minimum(via01, also01), z1)),
        minimum(unsigned_sum(minimum(via10, also10), z0), unsigned_sum(minimum(via11, also11), z1)),
    )


@helper
def _ratio(if_zero: Vector, if_one: Vector, scale: int) -> Vector:
    """The difference of two costs, times scale/256, as int8."""
    size = maximum(if_zero, if_one) - minimum(if_zero, if_one)
    size = minimum(scaled(size, scale, 128), splat(127))
    return where(if_one < if_zero, splat(0) - size, size)


@helper
def _rescaled(m: Metrics) -> Metrics:
    """Only differences matter, so the least can be zero."""
    low = minimum(minimum(m[0], m[1]), minimum(m[2], m[3]))
    low = minimum(low, minimum(minimum(m[4], m[5]), minimum(m[6], m[7])))
    return (
        m[0] - low,
        m[1] - low,
        m[2] - low,
        m[3] - low,
        m[4] - low,
        m[5] - low,
        m[6] - low,
        m[7] - low,
    )


@helper
def _in_state_zero() -> Metrics:
    no = splat(255)
    return splat(0), no, no, no, no, no, no, no


@helper
def _load_metrics(table: Any, row: int) -> Metrics:
    return (
        load(table, (row, 0)),
        load(table, (row, LANES)),
        load(table, (row, 2 * LANES)),
        load(table, (row, 3 * LANES)),
        load(table, (row, 4 * LANES)),
        load(table, (row, 5 * LANES)),
        load(table, (row, 6 * LANES)),
        load(table, (row, 7 * LANES)),
    )


@helper
def _store_metrics(table: Any, row: int, m: Metrics) -> None:
    for state in range(STATES):
        store(table, (row, state * LANES), m[state])


@subroutine
def _bcjr(
    systematic: Rows,
    parity: Rows,
    tail: Rows,
    order: Counts,
    scale: int,
    priors: TableOut,
    posteriors: TableOut,
    checkpoints: TableOut,
    betas: TableOut,
) -> None:
    """One constituent decoder, whose step t is about message bit order[t].

    A bit's prior is its systematic ratio plus the other decoder's extrinsic value. This one leaves
    in `priors` what the other needs. It fills `posteriors` if that has any rows.
    """
    k, b = len(order), _in_state_zero()
    for t in range(TAIL - 1, -1, -1):
        b = _step_backward(b, load(tail, 2 * t), load(tail, 2 * t + 1))

    # Go backward through the word, keeping only the metrics at the end of each window.
    for window in range(len(checkpoints) - 1, 0, -1):
        _store_metrics(checkpoints, window, b)
        for t in range(min(k, (window + 1) * WINDOW) - 1, window * WINDOW - 1, -1):
            # The second decoder's order is no order that a processor could guess.
            prefetch(priors, order[np.uint64(t - WINDOW)])
            prefetch(parity, t - WINDOW)
            if (t + 1) % _STEPS_BETWEEN_RESCALING == 0:
                b = _rescaled(b)
            b = _step_backward(b, load(priors, order[np.uint64(t)]), load(parity, t))
    _store_metrics(checkpoints, 0, b)

    # Go forward, working out each window's backward metrics again just before they are needed.
    a = _in_state_zero()
    for window in range(len(checkpoints)):
        start, stop = window * WINDOW, min(k, (window + 1) * WINDOW)
        b = _load_metrics(checkpoints, window)
        for t in range(stop - 1, start - 1, -1):
            if (t + 1) % _STEPS_BETWEEN_RESCALING == 0:
                b = _rescaled(b)
            _store_metrics(betas, t - start, b)
            b = _step_backward(b, load(priors, order[np.uint64(t)]), load(parity, t))
        for t in range(start, stop):
            bit, later = order[np.uint64(t)], order[np.uint64(min(t + WINDOW, k - 1))]
            prefetch(priors, later)
            prefetch(systematic, later)
            prefetch(parity, t + WINDOW)
            if t % _STEPS_BETWEEN_RESCALING == 0:
                a = _rescaled(a)
            prior, check = load(priors, bit), load(parity, t)
            if_zero, if_one = _best_paths(a, check, _load_metrics(betas, t - start))
            store(priors, bit, signed_sum(load(systematic, bit), _ratio(if_zero, if_one, scale)))
            if len(posteriors):
                u0, u1 = bit_costs(prior)
                store(
                    posteriors,
                    bit,
                    _ratio(unsigned_sum(if_zero, u0), unsigned_sum(if_one, u1), 256),
                )
            a = _step_forward(a, prior, check)


@kernel
def decode(
    tiles: Cube,
    orders: Int32s2,
    iterations: int,
    scale: int,
    priors: TableOut,
    posteriors: Scratch,
    checkpoints: TableOut,
    betas: TableOut,
    bits: Scratch,
    failed: TableOut,
) -> None:
    """From tiles of int8 ratios, as sent, to tiles of message bits and a row of flags for each.

    No ratio may be -128. `orders` has the order in which each encoder took the message.
    """
    k, zero = len(priors), splat(0)
    for i in range(len(tiles)):
        tile = tiles[i]
        systematic = tile[0 : 3 * k : 3]
        for bit in range(k):
            store(priors, bit, load(systematic, bit))
        for turn in range(2 * iterations):
            side, is_last = turn & 1, turn >= 2 * iterations - 2
            parity, tail = tile[1 + side : 3 * k : 3], tile[3 * k + 2 * TAIL * side :]
            wanted = posteriors[side, : k * is_last]
            _bcjr(systematic, parity, tail, orders[side], scale, priors, wanted, checkpoints, betas)

        # A word has converged only if both decoders are decided on every bit, and the same way.
        doubted = zero
        for bit in range(k):
            first, second = load(posteriors, (0, bit)), load(posteriors, (1, bit))
            store(bits, (i, bit), where(second, splat(1), zero))
            doubted |= (first == zero) | (second == zero) | first ^ second
        store(failed, i, where(doubted, splat(1), zero))
