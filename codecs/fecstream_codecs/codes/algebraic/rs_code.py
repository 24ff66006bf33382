"""A Reed-Solomon code with symbols of any size, on packed words."""

import functools

import numpy as np

from fecstream_codecs.algebra.field import Field
from fecstream_codecs.algebra.gf2 import BitMap
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.codes.algebraic.consecutive_roots import Algebra
from fecstream_codecs.codes.packed import Decoded, PackedCode
from fecstream_codecs.kernels.syndromes import FAILED
from fecstream_codecs.stages.received import Received


class RsCode(PackedCode):
    field: Field

    def __init__(
        self, field: Field, n: int, k: int, fcr: int, step: int, detects_only: bool
    ) -> None:
        self.field, self.n, self.k, self.detects_only = field, n, k, detects_only
        self.bits = field.order.bit_length()
        self._roots = step * (fcr + np.arange(n - k)) % field.order
        usable = 0 if detects_only else n - k
        self._algebra = Algebra(field, n, self.bits, self._roots.tolist(), fcr, step, usable)
        self.table_bytes, self.work = self._algebra.table_bytes, 2 * self._algebra.work

    @property
    def distance(self) -> int:
        return self.n - self.k + 1

    @property
    def parity_check_matrix(self) -> Bytes:
        """Row i evaluates a word at root i."""
        return np.asarray(
            self.field.exp[self._roots[:, None] * np.arange(self.n)[::-1] % self.field.order]
        )

    def encode(self, messages: Bytes, count: int) -> Bytes:
        return self._algebra.encode(messages, count)

    def decode(self, received: Received, count: int) -> Decoded:
        words = received.data.copy()
        changed, cost = self._algebra.correct(words, received.erasures, count)
        if received.hinted and received.erasures is not None and (retry := changed == FAILED).any():
            # The hints were more than some words can use, so those must find their own errors.
            again = self._algebra.correct(words, received.firm, count)
            changed[retry], cost[retry] = again[0][retry], again[1][retry]
        load = int(cost.max(initial=0)) / (self.n - self.k)
        return Decoded(self._extractor.apply(words, count), changed, load)

    @functools.cached_property
    def _extractor(self) -> BitMap:
        return BitMap(np.empty((0, self.n * self.bits), np.uint8), np.arange(self.k * self.bits))
