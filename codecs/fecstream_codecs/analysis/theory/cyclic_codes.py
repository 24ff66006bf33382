"""The binary cyclic codes of one length: one for each divisor of x^n + 1."""

import math
from collections import Counter
from dataclasses import dataclass

from fecstream_codecs.algebra import gf2, polynomials
from fecstream_codecs.analysis.theory import weights
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.codes.binary.cyclic import systematic_checks

MAX_LENGTH = 255
_MOST_LISTED, _MOST_WEIGHED_BITS = 256, 16


@dataclass(frozen=True)
class CyclicEntry:
    k: int
    g: str
    """In hexadecimal, as `cyclic(n,k,g=)` takes it."""
    polynomial: str
    d_min: int | None
    """None if it would take too long."""


def factors(n: int) -> list[int]:
    if not 2 <= n <= MAX_LENGTH:
        raise PipelineError(f"cyclic codes are listed for lengths from 2 to {MAX_LENGTH}, not {n}")
    return polynomials.factors_of_cycle(n)


def count(n: int) -> int:
    """Leaving out the code of all words and the code of none but zero."""
    return math.prod(times + 1 for times in Counter(factors(n)).values()) - 2


def listed(n: int) -> list[CyclicEntry]:
    """All of them, or else the first few of each dimension."""
    most = _MOST_LISTED if count(n) <= _MOST_LISTED else max(1, _MOST_LISTED // n)
    return [
        CyclicEntry(n - r, hex(g), polynomials.spell(g), _distance(n, g))
        for r, generators in sorted(polynomials.divisors_of_cycle(n, most).items())
        for g in generators
        if 0 < r < n
    ]


def _distance(n: int, g: int) -> int | None:
    r = polynomials.degree(g)
    if n - r <= _MOST_WEIGHED_BITS:
        shifts = gf2.bits_of((g << shift for shift in range(n - r)), n)
        return weights.least_weight(weights.enumerated(shifts))
    if r <= _MOST_WEIGHED_BITS:
        dual = weights.enumerated(systematic_checks(n, g)[0])
        return weights.least_weight(weights.macwilliams(dual, r + 1))
    return None
