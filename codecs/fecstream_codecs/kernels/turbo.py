"""The LTE turbo decoder: scaled max-log-MAP on 16-bit lanes.

A state is the last three feedback bits, the newest highest. A path's metric is minus the sum of
the log-likelihood ratios of the bits that it says are 1.
"""

from typing import Any

from fecstream_codecs.kernels.jit import Int32s2, Shorts2, ShortsOut2, ShortsOut3, helper, kernel
from fecstream_codecs.kernels.vector import (
    Shorts,
    larger,
    load_shorts,
    prefetch,
    smaller,
    splat_shorts,
    store_shorts,
    weighted,
)

STATES, TAIL = 8, 3
_AHEAD = 6
# Metrics differ by a few extrinsic values at most, so with these limits no sum overflows.
_IMPOSSIBLE, _LARGEST_EXTRINSIC = -12_000, 1000


@helper
def _branch_metrics(systematic: Shorts, parity: Shorts) -> tuple[Shorts, Shorts, Shorts, Shorts]:
    """For the input and parity bits 00, 01, 10 and 11."""
    zero = splat_shorts(0)
    return zero, zero - parity, zero - systematic, zero - systematic - parity


@helper
def _butterfly(x: Shorts, y: Shorts, straight: Shorts, crossed: Shorts) -> tuple[Shorts, Shorts]:
    """States 2j and 2j + 1 lead to j and j + 4. Crossing over flips both bits of a branch."""
    return larger(x + straight, y + crossed), larger(x + crossed, y + straight)


@helper
def _paths(
    x: Shorts, y: Shorts, betas: Any, j: int, straight: Shorts, crossed: Shorts
) -> tuple[Shorts, Shorts]:
    """The best whole path that goes straight through butterfly j, and the best that crosses it."""
    p, q = load_shorts(betas, j), load_shorts(betas, j + 4)
    return larger(x + p, y + q) + straight, larger(x + q, y + p) + crossed


@helper
def _relative(m: tuple[Shorts, ...]) -> tuple[Shorts, ...]:
    """Only differences matter, and they stay small."""
    return (
        m[0] - m[0],
        m[1] - m[0],
        m[2] - m[0],
        m[3] - m[0],
        m[4] - m[0],
        m[5] - m[0],
        m[6] - m[0],
        m[7] - m[0],
    )


@helper
def _fetch(channel: Any, extrinsic: Any, row: int) -> None:
    """The second decoder's order is no order that a processor could guess."""
    prefetch(channel, row)
    prefetch(extrinsic, row)


@helper
def _bcjr(
    channel: Any,
    systematic: Any,
    parity: Any,
    scale: int,
    extrinsic: Any,
    posterior: Any,
    betas: Any,
) -> None:
    """One constituent decoder. It reads the other's `extrinsic`, and leaves its own there."""
    k, no = len(systematic) - TAIL, splat_shorts(_IMPOSSIBLE)
    in_state_zero: tuple[Shorts, ...] = splat_shorts(0), no, no, no, no, no, no, no
    b = in_state_zero
    for t in range(k + TAIL - 1, 0, -1):
        _fetch(channel, extrinsic, systematic[max(0, t - _AHEAD)])
        prior = load_shorts(channel, systematic[t])
        if t < k:
            prior += load_shorts(extrinsic, systematic[t])
        g00, g01, g10, g11 = _branch_metrics(prior, load_shorts(channel, parity[t]))
        b0, b1 = _butterfly(b[0], b[4], g00, g11)
        b2, b3 = _butterfly(b[1], b[5], g10, g01)
        b4, b5 = _butterfly(b[2], b[6], g01, g10)
        b6, b7 = _butterfly(b[3], b[7], g11, g00)
        b = _relative((b0, b1, b2, b3, b4, b5, b6, b7))
        for state in range(STATES):
            store_shorts(betas, (t, state), b[state])

    a = in_state_zero
    for t in range(k):
        _fetch(channel, extrinsic, systematic[min(k, t + _AHEAD)])
        prior = load_shorts(channel, systematic[t]) + load_shorts(extrinsic, systematic[t])
        g00, g01, g10, g11 = _branch_metrics(prior, load_shorts(channel, parity[t]))
        zero0, one0 = _paths(a[0], a[1], betas[t + 1], 0, g00, g11)
        one1, zero1 = _paths(a[2], a[3], betas[t + 1], 1, g10, g01)
        zero2, one2 = _paths(a[4], a[5], betas[t + 1], 2, g01, g10)
        one3, zero3 = _paths(a[6], a[7], betas[t + 1], 3, g11, g00)
        ratio = larger(larger(zero0, zero1), larger(zero2, zero3))
        ratio -= larger(larger(one0, one1), larger(one2, one3))
        if len(posterior):
            store_shorts(posterior, systematic[t], ratio)
        news = smaller(weighted(ratio - prior, scale), splat_shorts(_LARGEST_EXTRINSIC))
        store_shorts(extrinsic, systematic[t], larger(news, splat_shorts(-_LARGEST_EXTRINSIC)))

        a0, a4 = _butterfly(a[0], a[1], g00, g11)
        a1, a5 = _butterfly(a[2], a[3], g10, g01)
        a2, a6 = _butterfly(a[4], a[5], g01, g10)
        a3, a7 = _butterfly(a[6], a[7], g11, g00)
        a = _relative((a0, a1, a2, a3, a4, a5, a6, a7))


@kernel
def decode(
    channel: Shorts2,
    systematic: Int32s2,
    parity: Int32s2,
    iterations: int,
    scale: int,
    extrinsic: ShortsOut2,
    posteriors: ShortsOut3,
    betas: ShortsOut3,
) -> None:
    """`systematic` and `parity` give each decoder's rows of `channel`. Message bit i is row i."""
    for turn in range(2 * iterations):
        side, is_last = turn & 1, turn >= 2 * iterations - 2
        posterior = posteriors[side, : len(extrinsic) * is_last]
        _bcjr(channel, systematic[side], parity[side], scale, extrinsic, posterior, betas)
