"""Distributions and intervals. Tails are sums of positive terms, so tiny ones keep their digits."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_Z_95 = 1.959964


class Interval(NamedTuple):
    low: float
    high: float


def entropy(p: float) -> float:
    """H(p), in bits."""
    return -p * math.log2(p) - (1 - p) * math.log1p(-p) / math.log(2) if 0 < p < 1 else 0.0


def hard_error_rate(snr: float) -> float:
    """Q(√(2·Es/N0)): how often white noise carries a BPSK symbol across zero."""
    return math.erfc(math.sqrt(snr)) / 2


def cascade(p: float, q: float) -> float:
    """The error rate of two binary symmetric channels in a row."""
    return p * (1 - q) + q * (1 - p)


def any_of(count: float, p: float) -> float:
    """1 - (1 - p)^count: that at least one of so many independent events happens."""
    return -math.expm1(count * math.log1p(-p)) if p < 1 else float(count > 0)


def either(*chances: float) -> float:
    """That at least one of these independent events happens."""
    return functools.reduce(lambda p, q: p + q * (1 - p), chances, 0.0)


@functools.lru_cache(maxsize=64)
def log_binomials(n: int) -> Floats:
    """ln C(n, w) for each w from 0 to n."""
    weights = np.arange(1, n + 1)
    return np.append(0.0, np.log((n + 1 - weights) / weights).cumsum())


def log_patterns(n: int, p: float) -> Floats:
    """ln p^w (1 - p)^(n - w) for each w from 0 to n: the chance of one pattern of that weight."""
    weights = np.arange(n + 1)
    if not 0 < p < 1:
        return np.where(weights == n * p, 0.0, -np.inf)
    return np.asarray(weights * math.log(p) + (n - weights) * math.log1p(-p), np.float64)


def binomial(n: int, p: float) -> Floats:
    return np.exp(log_binomials(n) + log_patterns(n, p))


def exceeding(distribution: Floats, limit: int) -> float:
    """P(X > limit), given P(X = 0), P(X = 1), …"""
    return min(1.0, float(distribution[max(0, limit + 1) :].sum()))


def more_than(t: int, n: int, p: float) -> float:
    """That more than t of n symbols are hit."""
    return exceeding(binomial(n, p), t)


def tails(distribution: Floats) -> Floats:
    """P(X > x) for each x."""
    return np.append(distribution[:0:-1].cumsum()[::-1], 0.0)


def scaled(distribution: Floats, factor: int) -> Floats:
    """The distribution of factor·X."""
    spread = np.zeros(factor * (len(distribution) - 1) + 1)
    spread[::factor] = distribution
    return spread


def wilson_interval(events: float, trials: float) -> Interval:
    """Wilson's 95% interval for a proportion, which still holds with few events or none."""
    centre = events + _Z_95**2 / 2
    spread = _Z_95 * math.sqrt(events * max(0.0, 1 - events / trials) + _Z_95**2 / 4)
    low, high = ((centre + sign * spread) / (trials + _Z_95**2) for sign in (-1, 1))
    return Interval(low if events else 0.0, high if events < trials else 1.0)
