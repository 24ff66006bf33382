"""Codes whose generator has consecutive roots in GF(2^m): BCH, and Reed-Solomon of any width."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.algebra import gf2
from fecstream_codecs.algebra.field import Field
from fecstream_codecs.base.buffers import EMPTY, Bytes, ceil_div, round_up
from fecstream_codecs.codes.packed import Counts
from fecstream_codecs.kernels import algebraic as kernels
from fecstream_codecs.kernels.bits import LIMB, SLACK
from fecstream_codecs.kernels.vector import LANES


class Algebra:
    """The tables of one code, and the calls to its kernels.

    `exponents` are those of all the generator's roots. Decoding uses `roots` of them, those at
    step·(fcr + i).
    """

    def __init__(
        self, field: Field, n: int, bits: int, exponents: list[int], fcr: int, step: int, roots: int
    ) -> None:
        self.field, self.n, self.r, self.bits = field, n, len(exponents), bits
        self._exponents, self._fcr, self._step, self._roots = exponents, fcr, step, roots
        self._limb = LIMB - LIMB % bits
        self._limbs = ceil_div(self.r * bits, self._limb)
        self._limbs = 2 if self._limbs <= 2 else round_up(self._limbs, kernels.LIMBS_AT_ONCE)
        self._most_located = roots if bits > 1 else roots // 2
        self.table_bytes = 7 * 256 * 8 * self._limbs + self._most_located * 2 * (
            field.order + LANES
        )
        self.work = 5 + self._limbs / 2 + 20 * roots**2 / (n * bits) + roots / bits

    @functools.cached_property
    def generator(self) -> Bytes:
        """g(x), lowest power first."""
        return self.field.with_roots(self._exponents)

    def encode(self, messages: Bytes, count: int) -> Bytes:
        size = ceil_div(count * self.n * self.bits, 8)
        words, register = np.empty(size + SLACK, np.uint8), np.empty(self._limbs + 1, np.int64)
        lengths = (self.n - self.r) * self.bits, self.r * self.bits, self._limb
        kernels.encode(messages, count, *lengths, self._division, register, words)
        return words[:size]

    def correct(self, words: Bytes, erasures: Bytes | None, count: int) -> tuple[Counts, Counts]:
        """In place. Returns each word's corrections, or FAILED, and the roots that they took."""
        changed, cost = np.empty((2, count), np.int32)
        work = np.empty((kernels.WORK_ROWS, max(self._roots, self._limbs) + 2), np.int64)
        kernels.correct(
            words,
            EMPTY if erasures is None else erasures,
            self.n,
            self.r,
            self.bits,
            self._fcr,
            self._step,
            self._roots,
            self._limb,
            self._division,
            self.field.exp,
            self.field.log,
            *self._search,
            work,
            changed,
            cost,
        )
        return changed, cost

    @functools.cached_property
    def _division(self) -> NDArray[np.int64]:
        """tables[j, b] is x^r times a limb whose byte j is b, modulo g(x)."""
        tail, symbols = self.generator[-2::-1], self._limb // self.bits
        remainder, images = tail, np.zeros((LIMB, self._limbs), np.int64)
        shifts = self.bits * np.arange(symbols)[::-1]
        for power in range(symbols):
            for bit in range(self.bits):
                scaled = self.field.scale(remainder, self.field.log[1 << bit]).astype(np.int64)
                limbs = np.pad(scaled, (0, self._limbs * symbols - self.r)).reshape(-1, symbols)
                images[power * self.bits + bit] = (limbs << shifts).sum(axis=1)
            feedback = self.field.exp[self.field.log[tail] + self.field.log[remainder[0]]]
            remainder = np.append(remainder[1:], np.uint16(0)) ^ feedback
        return gf2.byte_tables(images.reshape(7, 8, -1)[:, ::-1])

    @functools.cached_property
    def _search(self) -> tuple[Bytes, NDArray[np.int64]]:
        """The runs and orbits of the Chien search."""
        order, runs, size = self.field.order, [EMPTY], 0
        orbits = np.zeros((self._most_located + 1, 4), np.int64)
        for j in range(1, len(orbits)):
            stride = -j * self._step % order
            count = math.gcd(stride, order)
            period = order // count
            exponents = np.arange(count)[:, None] + stride * np.arange(period + LANES)
            orbits[j] = size, count, period, pow(stride // count, -1, period)
            runs.append(self.field.exp[exponents % order].astype(np.uint8).reshape(-1))
            size += len(runs[-1])
        return np.concatenate(runs), orbits
