"""Hamming codes, and their extension by a parity bit."""

import numpy as np

from fecstream_codecs.algebra import gf2
from fecstream_codecs.algebra.field import DEFAULT_POLYNOMIALS
from fecstream_codecs.base.quantities import integer
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in, one_of
from fecstream_codecs.codes.binary.cyclic import systematic_checks
from fecstream_codecs.codes.binary.linear_code import BOUNDED, COMPLETE, LinearCode
from fecstream_codecs.codes.packed import PackedStage, decoders

_MAX_R = 16


class Hamming(PackedStage):
    """The columns of H are distinct and not zero, so a syndrome names the one bit in error.

    In the systematic form they are the powers of x modulo a primitive polynomial. In the positional
    form column i is the number i, counting from 1, and the parity sits at the powers of two.
    """

    name = "hamming"
    summary = "Corrects one bit in each word; n - k from 2 to 16, shortened at will"
    example = "hamming(7,4)"
    parameters = (
        Parameter("n", integer),
        Parameter("k", integer_in(1, 2**_MAX_R - 1 - _MAX_R)),
        Parameter("form", one_of("systematic", "positional"), "systematic"),
        decoders(BOUNDED, COMPLETE),
    )
    extra_bits = 0

    def __init__(self, n: int, k: int, form: str, decoder: str) -> None:
        length = n - self.extra_bits
        r, least = length - k, next(r for r in range(2, _MAX_R + 1) if k + r < 2**r)
        if not least <= r <= (least if form == "positional" else _MAX_R):
            nearest = f"{self.name}({k + least + self.extra_bits},{k})"
            need = f"{k} bits take {least + self.extra_bits} parity bits"
            raise ParameterError("n", f"{need}; the nearest code is {nearest}")
        if form == "positional":
            checks = gf2.bits_of(range(1, length + 1), r).T
            parity = 2 ** np.arange(r)[::-1] - 1
        else:
            checks, parity = systematic_checks(length, DEFAULT_POLYNOMIALS[r])
        code = LinearCode(checks, parity, decoder, distance=3)
        super().__init__(
            code.extended() if self.extra_bits else code, n=n, k=k, form=form, decoder=decoder
        )


class Secded(Hamming):
    name = "secded"
    summary = "Hamming and an overall parity bit: corrects one error and detects two"
    example = "secded(72,64)"
    extra_bits = 1
