"""The fields GF(2^m)."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from fecstream_codecs.algebra import polynomials
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.base.syntax import ParameterError

# The customary primitive polynomial of each degree, as MATLAB and galois choose them.
_CUSTOMARY = "7 b 13 25 43 89 11d 211 409 805 1053 201b 4443 8003 1100b"
DEFAULT_POLYNOMIALS = {m: int(p, 16) for m, p in enumerate(_CUSTOMARY.split(), start=2)}


class Field:
    """`powers` lists alpha^0, alpha^1, … in whatever basis.

    exp[log[x] + log[y]] is the product even of zeros, since log[0] leads to a stretch of them.
    """

    def __init__(self, powers: ArrayLike) -> None:
        cycle = np.asarray(powers, np.uint16)
        self.order = len(cycle)
        self.exp: Bytes = np.concatenate((cycle, cycle, np.zeros(2 * self.order + 1, np.uint16)))
        self.log: Bytes = np.full(self.order + 1, 2 * self.order, np.int32)
        self.log[cycle] = np.arange(self.order)

    def scale(self, x: Bytes, exponent: Bytes | int) -> Bytes:
        """x·alpha^exponent"""
        return np.asarray(self.exp[self.log[x] + exponent % self.order])

    def with_roots(self, exponents: ArrayLike) -> Bytes:
        """Π (x - alpha^e), lowest power first."""
        roots = np.asarray(exponents).tolist()
        product = np.zeros(len(roots) + 1, np.uint16)
        product[0] = self.exp[0]
        for root in roots:
            product = np.roll(product, 1) ^ self.scale(product, root)
        return product


@holding_tables(16)
def field(polynomial: int) -> Field:
    return Field(polynomials.powers_of_x(polynomial, 2 ** polynomials.degree(polynomial) - 1))


def checked_polynomial(m: int, poly: int | None) -> int:
    """The given primitive polynomial, or else the customary one."""
    default = DEFAULT_POLYNOMIALS[m]
    if poly is None or poly == default:
        return default
    if polynomials.degree(poly) == m and polynomials.is_primitive(poly):
        return poly
    centre = poly | 1 if polynomials.degree(poly) == m else default
    nearby = (centre + sign * 2 * step for step in itertools.count() for sign in (1, -1))
    nearest = next(p for p in nearby if polynomials.degree(p) == m and polynomials.is_primitive(p))
    problem = f"poly is not a primitive polynomial of degree {m}; the nearest is {nearest:#x}"
    raise ParameterError("poly", problem)
