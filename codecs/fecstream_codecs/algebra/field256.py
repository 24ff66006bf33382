"""GF(256) in any representation, and the tables that kernels need for it."""

import functools

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.algebra.field import Field
from fecstream_codecs.algebra.polynomials import powers_of_x
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.gf256 import LOG_OF_ZERO, ORDER
from fecstream_codecs.kernels.vector import BACKEND

_BITS = 1 << np.arange(8)
# CCSDS 131.0-B sends the traces of x·alpha^(117 j), for j from 0 to 7.
_DUAL_BASIS_STEP = 117


class Field256(Field):
    """The field of a primitive polynomial, with alpha = x, in the polynomial or the dual basis."""

    def __init__(self, polynomial: int, dual: bool) -> None:
        self.polynomial = polynomial
        exp = np.array(powers_of_x(polynomial, ORDER), np.uint8)
        if dual:
            exponents = np.arange(ORDER)[:, None]
            trace = np.bitwise_xor.reduce(exp[exponents * _BITS % ORDER], axis=1)
            coordinates = trace[(exponents + _DUAL_BASIS_STEP * np.arange(8)) % ORDER]
            exp = np.packbits(coordinates, axis=1)[:, 0]
        super().__init__(exp)
        self._cycle = exp

    def logarithms(self, elements: Bytes) -> Bytes:
        """As the kernels take their constants."""
        return np.minimum(self.log[elements], LOG_OF_ZERO).astype(np.uint8, order="C")

    @functools.cached_property
    def powers(self) -> Bytes:
        """The maps that kernels/gf256.py describes."""
        images = _multiples(self._cycle)
        to_native = self._native_exp[self.log[_BITS]]
        from_native = self._cycle[_logarithms(self._native_exp)[_BITS]]
        mirror = images[51] ^ images[204]
        return BACKEND.pack_maps(np.vstack((images, to_native, from_native, mirror)))

    @functools.cached_property
    def native_powers(self) -> Bytes:
        """Maps that multiply by the powers of alpha within the back end's field."""
        return BACKEND.pack_maps(_multiples(self._native_exp))

    @functools.cached_property
    def _native_exp(self) -> Bytes:
        """Alpha becomes a root of our polynomial in the native field; its powers follow."""
        elements = np.arange(256, dtype=np.uint8)
        values = np.zeros(256, np.uint8)
        for bit in range(8, -1, -1):
            values = BACKEND.native_product(values, elements) ^ np.uint8(self.polynomial >> bit & 1)
        times_root = BACKEND.native_product(elements, elements[values == 0][:1]).tolist()
        exp = [1]
        while len(exp) < ORDER:
            exp.append(times_root[exp[-1]])
        return np.array(exp, np.uint8)


@functools.lru_cache(maxsize=32)
def field256(polynomial: int, dual: bool) -> Field256:
    return Field256(polynomial, dual)


def _logarithms(exp: Bytes) -> NDArray[np.int64]:
    log = np.full(256, LOG_OF_ZERO, np.int64)
    log[exp] = np.arange(ORDER)
    return log


def _multiples(exp: Bytes) -> Bytes:
    """Row e is where multiplying by alpha^e sends each bit; the last row multiplies by zero."""
    images = exp[(np.arange(ORDER)[:, None] + _logarithms(exp)[_BITS]) % ORDER]
    return np.vstack((images, np.zeros(8, np.uint8)))
