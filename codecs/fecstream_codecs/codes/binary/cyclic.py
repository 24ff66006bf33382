"""Cyclic codes: the multiples of a polynomial g(x) that divides x^n + 1, or shortened ones."""

import functools

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.algebra import gf2, polynomials
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.quantities import integer
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in, one_of
from fecstream_codecs.codes.binary.light_errors import LightErrorCode
from fecstream_codecs.codes.binary.linear_code import (
    BOUNDED,
    COMPLETE,
    MAX_DENSE,
    MAX_TABLE_BITS,
    LinearCode,
)
from fecstream_codecs.codes.packed import Counts, PackedStage, decoders
from fecstream_codecs.kernels.bits import LIMB
from fecstream_codecs.kernels.syndromes import trap_bursts

BURST = "burst"
# Factoring x^n + 1 for advice takes a moment beyond this length.
_LONGEST_ADVISED = 255


def systematic_checks(n: int, generator: int) -> tuple[Bytes, NDArray[np.int64]]:
    """H and its parity columns. Column i is x^(n-1-i) mod g(x), so a syndrome is a remainder."""
    r = polynomials.degree(generator)
    return gf2.bits_of(polynomials.powers_of_x(generator, n)[::-1], r).T, np.arange(n - r, n)


def _shifts(n: int, g: int) -> Bytes:
    """G in the form that is not systematic."""
    return gf2.bits_of((g << i for i in reversed(range(n - polynomials.degree(g)))), n)


class CyclicCode(LinearCode):
    def __init__(self, n: int, g: int, shifts: Bytes | None, decoder: str) -> None:
        super().__init__(*systematic_checks(n, g), decoder, generator=shifts)
        self.g = g

    @functools.cached_property
    def burst(self) -> int:
        """The longest burst that is always corrected, even if it wraps around the word's end."""
        return next(b for b in range(self.r // 2, -1, -1) if not self._confuses_bursts(b))

    def _confuses_bursts(self, length: int) -> bool:
        """Whether some burst has the syndrome of one in the lowest `length` powers."""
        powers = self.columns[::-1] >> length
        starts = np.arange(length, self.n - length + 1)
        basis: list[NDArray[np.int64]] = []
        for offset in range(length):  # Gaussian elimination, for every start at once.
            vectors = powers[starts + offset]
            for earlier in basis:
                vectors = np.minimum(vectors, vectors ^ earlier)
            if not vectors.all():
                return True
            basis.append(vectors)
        return False

    @property
    def radius(self) -> int:
        return self.burst if self.decoder == BURST else super().radius

    def correct(self, words: Bytes, count: int) -> Counts:
        if self.decoder != BURST:
            return super().correct(words, count)
        changed = np.empty(count, np.int32)
        trap_bursts(
            words, self.syndromes(words, count), self.n, self.r, self.g, self.burst, changed
        )
        return changed


class Cyclic(PackedStage):
    name = "cyclic"
    summary = "The cyclic code of g(x), or a shortened one; decoder=burst corrects bursts"
    example = "cyclic(15,9,g=0x79,decoder=burst)"
    parameters = (
        Parameter("n", integer_in(2, 65_535)),
        Parameter("k", integer),
        Parameter("g", polynomials.read, None, hex),
        Parameter("form", one_of("systematic", "nonsystematic"), "systematic"),
        decoders(BOUNDED, COMPLETE, BURST),
    )

    def __init__(self, n: int, k: int, g: int | None, form: str, decoder: str) -> None:
        if not max(1, n - LIMB) <= k < n:
            raise ParameterError("k", f"k must be from {max(1, n - LIMB)} to {n - 1}")
        if g is None:
            raise ParameterError("g", f"g= is missing{_advice(n, k)}")
        if polynomials.degree(g) != n - k:
            raise ParameterError("g", f"g(x) must have the degree n - k = {n - k}{_advice(n, k)}")
        powers = polynomials.powers_of_x(g, n + 1)
        # A longer cycle makes a shortened code. With a shorter one, two errors could cancel.
        if (shortened := powers[n] != 1) and (1 in powers[1:] or not g & 1):
            raise ParameterError("g", f"g(x) does not divide x^{n} + 1{_advice(n, k)}")
        if shortened and decoder == BURST:
            raise ParameterError("decoder", f"burst needs a g(x) that divides x^{n} + 1")
        if form != "systematic" and n > MAX_DENSE:
            raise ParameterError(
                "form", f"past n = {MAX_DENSE} only the systematic form is offered"
            )
        code: LinearCode
        shifts = None if form == "systematic" else _shifts(n, g)
        if decoder == BOUNDED and n - k > MAX_TABLE_BITS:
            code = LightErrorCode(*systematic_checks(n, g), shifts)
        elif shortened:
            code = LinearCode(*systematic_checks(n, g), decoder, generator=shifts)
        else:
            code = CyclicCode(n, g, shifts, decoder)
        super().__init__(code, n=n, k=k, g=g, form=form, decoder=decoder)


def _advice(n: int, k: int) -> str:
    if n > _LONGEST_ADVISED:
        return ""
    divisors = polynomials.divisors_of_cycle(n, most=4)
    r = min((r for r in divisors if 0 < r < n), key=lambda r: abs(n - k - r))
    return f"; try cyclic({n},{n - r}) with g={' or '.join(map(hex, divisors[r]))}"
