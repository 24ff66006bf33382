"""Binary BCH codes."""

import functools
from typing import Any

import numpy as np

from fecstream_codecs.algebra import polynomials
from fecstream_codecs.algebra.field import DEFAULT_POLYNOMIALS, checked_polynomial, field
from fecstream_codecs.algebra.gf2 import BitMap
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.syntax import Parameter, ParameterError, flag, integer_in, one_of
from fecstream_codecs.codes.algebraic.consecutive_roots import Algebra
from fecstream_codecs.codes.algebraic.sectors import SectorCode
from fecstream_codecs.codes.binary.cyclic import systematic_checks
from fecstream_codecs.codes.binary.extended import extended
from fecstream_codecs.codes.binary.linear_code import BOUNDED, LinearCode
from fecstream_codecs.codes.packed import DETECT, BinaryCode, Counts, PackedStage, decoders

MAX_ERRORS = 255
# With so few parity bits, a table of all syndromes is faster than algebra.
_TABLE_BITS, _TABLE_LENGTH = 16, 255


class BchCode(BinaryCode):
    """The generator is the least binary polynomial with the roots alpha, alpha², … alpha^(2t)."""

    def __init__(self, n: int, poly: int, t: int, decoder: str) -> None:
        self.n, self.t, self.detects_only = n, t, decoder == DETECT
        order = field(poly).order
        exponents = {e for i in range(1, 2 * t, 2) for e in polynomials.cyclotomic_coset(i, order)}
        self.k = n - len(exponents)
        roots = 0 if self.detects_only else 2 * t
        self._algebra = Algebra(field(poly), n, 1, sorted(exponents), 1, 1, roots)
        self.table_bytes, self.work = self._algebra.table_bytes, 3 * self._algebra.work

    @property
    def distance(self) -> int:
        return 2 * self.t + 1

    @property
    def generator(self) -> int:
        return sum(bit << power for power, bit in enumerate(self._algebra.generator.tolist()))

    @property
    def parity_check_matrix(self) -> Bytes:
        return systematic_checks(self.n, self.generator)[0]

    def encode(self, messages: Bytes, count: int) -> Bytes:
        return self._algebra.encode(messages, count)

    def correct(self, words: Bytes, count: int) -> Counts:
        return self._algebra.correct(words, None, count)[0]

    def messages(self, words: Bytes, count: int) -> Bytes:
        return self._extractor.apply(words, count)

    @functools.cached_property
    def _extractor(self) -> BitMap:
        return BitMap(np.empty((0, self.n), np.uint8), np.arange(self.k))


class Bch(PackedStage):
    name = "bch"
    summary = "Binary BCH over GF(2^m), m up to 16, shortened at will: corrects t bits in each word"
    example = "bch(127,92)"
    parameters = (
        Parameter("n", integer_in(3, 65_535)),
        Parameter("k", integer_in(1, 65_535)),
        Parameter("m", integer_in(2, 16), None),
        Parameter("poly", polynomials.read, None, hex),
        decoders(BOUNDED),
        flag("extended"),
        flag("pad"),
        Parameter("order", one_of("msb", "lsb"), "msb"),
        flag("erased"),
    )

    def __init__(
        self, n: int, k: int, m: int | None, poly: int | None, decoder: str, **layout: Any
    ) -> None:
        length, n = n, n - layout["extended"]
        if m is None and poly is not None and (m := polynomials.degree(poly)) not in range(2, 17):
            raise ParameterError("poly", "poly must have a degree from 2 to 16")
        if m is not None and n >= 2**m:
            raise ParameterError("n", f"a word over GF(2^{m}) has at most {2**m - 1} bits")
        degrees = [m] if m else range(n.bit_length(), 17)
        m = next((m for m in degrees if n - k in designed_errors(m)), None)
        if m is None:
            designs = {r: t for r, t in designed_errors(degrees[0]).items() if r < n}
            nearest = sorted(designs, key=lambda r: abs(n - k - r))[:2]
            names = " and ".join(f"bch({length},{n - r}) for t = {designs[r]}" for r in nearest)
            advice = f"the nearest are {names}" if names else "the word is too short for this field"
            raise ParameterError("k", f"no BCH code has {n - k} parity bits here; {advice}")
        poly, t = checked_polynomial(m, poly), designed_errors(m)[n - k]
        code: BinaryCode
        code = algebraic = BchCode(n, poly, t, decoder)
        if n - k <= _TABLE_BITS and n <= _TABLE_LENGTH:
            code = LinearCode(*systematic_checks(n, algebraic.generator), decoder, 2 * t + 1)
        usual = m == n.bit_length() and poly == DEFAULT_POLYNOMIALS[m]
        code = _laid_out(extended(code) if layout["extended"] else code, **layout)
        poly = None if usual else poly
        super().__init__(code, n=length, k=k, m=None, poly=poly, decoder=decoder, **layout)


def _laid_out(code: BinaryCode, pad: bool, order: str, erased: bool, **_: bool) -> BinaryCode:
    if not (pad or erased or order == "lsb"):
        return code
    if code.k % 8:
        raise ParameterError("k", "with pad, order or erased, k must be whole bytes")
    if code.n % 8 and not pad:
        raise ParameterError("n", "order and erased need words of whole bytes, so add pad=true")
    return SectorCode(code, order == "lsb", erased)


@functools.cache
def designed_errors(m: int) -> dict[int, int]:
    """For each possible number of parity bits, the most errors that they are designed for."""
    order, designs = 2**m - 1, {}
    roots: set[int] = set()
    for t in range(1, min(MAX_ERRORS, order // 2) + 1):
        roots.update(polynomials.cyclotomic_coset(2 * t - 1, order))
        designs[len(roots)] = t
    return designs
