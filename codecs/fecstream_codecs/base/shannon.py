"""What Shannon's theorem allows a code of some rate on the binary symmetric channel."""

import functools
import math


@functools.lru_cache(maxsize=256)
def worst_crossover(rate: float) -> float:
    """The bit error rate at which the capacity falls to `rate`."""
    low, high = 0.0, 0.5
    for _ in range(30):
        p = (low + high) / 2
        capacity = 1 + p * math.log2(p) + (1 - p) * math.log2(1 - p)
        low, high = (p, high) if capacity > rate else (low, p)
    return p


def hard_bit_ratio(rate: float) -> float:
    """What to take a bare bit's log-likelihood ratio for: its value where good codes give out.

    A decoder that expects that channel also does well on any better one.
    """
    p = 0.7 * worst_crossover(rate)
    return math.log((1 - p) / p)
