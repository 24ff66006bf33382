"""A Reed-Solomon code with symbols of any size, on packed words."""

import functools

import numpy as np

from fecstream_codecs.algebra.field import Field
from fecstream_codecs.algebra.gf2 import BitMap
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.codes.algebraic.chance import check_bits, too_few_checks
from fecstream_codecs.codes.algebraic.consecutive_roots import Algebra
from fecstream_codecs.codes.packed import Counts, DecodedWords, PackedCode, bit_rows
from fecstream_codecs.kernels.syndromes import FAILED
from fecstream_codecs.stages.received import Guessed, Received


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

    @property
    def check_bits(self) -> float:
        r = self.n - self.k
        return check_bits(self.n, r, self.bits, 0 if self.detects_only else r // 2)

    def decode(self, received: Received, count: int) -> DecodedWords:
        words = received.data.copy()
        guessed = received.guessed >= (Guessed.HINTS if received.hinted else Guessed.ALL)
        changed, cost = self._correct(words, received.erasures, count, guessed)
        if received.hinted and received.erasures is not None and (retry := changed == FAILED).any():
            # The hints were more than some words can use, so those must find their own errors.
            again = self._correct(words, received.firm, count, received.guessed == Guessed.ALL)
            changed[retry], cost[retry] = again[0][retry], again[1][retry]
        load = int(cost.max(initial=0)) / (self.n - self.k)
        return DecodedWords(self._extractor.apply(words, count), changed, load)

    def _correct(
        self, words: Bytes, erasures: Bytes | None, count: int, guessed: bool
    ) -> tuple[Counts, Counts]:
        if erasures is None or not guessed:
            return self._algebra.correct(words, erasures, count)
        before = bit_rows(words, count, self.n * self.bits)
        changed, cost = self._algebra.correct(words, erasures, count)
        erased = bit_rows(erasures, count * self.n, self.bits).any(axis=1).reshape(count, -1)
        doubted = too_few_checks(
            self.n, self.n - self.k, self.bits, erased.sum(axis=1), changed, cost
        )
        if doubted.any():
            kept = np.packbits(np.where(doubted[:, None], before, bit_rows(words, *before.shape)))
            words[: len(kept)], changed[doubted], cost[doubted] = kept, FAILED, 0
        return changed, cost

    @functools.cached_property
    def _extractor(self) -> BitMap:
        return BitMap(np.empty((0, self.n * self.bits), np.uint8), np.arange(self.k * self.bits))
