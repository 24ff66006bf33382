"""A systematic binary code as flash controllers store it."""

import numpy as np

from fecstream_codecs.base.buffers import Bytes, round_up
from fecstream_codecs.codes.packed import BinaryCode, Counts, bit_rows, count_in_words
from fecstream_codecs.kernels.syndromes import FAILED

_REVERSED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little")


class SectorCode(BinaryCode):
    """The message is whole bytes, and zeros fill the parity's last byte.

    With `lsb_first`, each byte holds its bits in reverse. With `erased`, a word of all ones but for
    a few bits is a sector that was never written, and reads as all ones.
    """

    def __init__(self, inner: BinaryCode, lsb_first: bool, erased: bool) -> None:
        self._inner, self._lsb_first, self._erased = inner, lsb_first, erased
        self.n, self.k, self.detects_only = round_up(inner.n, 8), inner.k, inner.detects_only
        self.table_bytes, self.work = inner.table_bytes, inner.work + 10

    @property
    def distance(self) -> int:
        return self._inner.distance

    @property
    def check_bits(self) -> float:
        return self._inner.check_bits

    @property
    def parity_check_matrix(self) -> Bytes:
        spare = self.n - self._inner.n
        checks = np.pad(self._inner.parity_check_matrix, (0, spare))
        checks[len(checks) - spare :, self._inner.n :] = np.eye(spare, dtype=np.uint8)
        return checks[:, np.arange(self.n) ^ 7] if self._lsb_first else checks

    def encode(self, messages: Bytes, count: int) -> Bytes:
        return self._stored(self._inner.encode(self._ordered(messages), count), count).reshape(-1)

    def correct(self, words: Bytes, count: int) -> Counts:
        sectors = self._sectors(words, count)
        inner = np.packbits(np.unpackbits(self._ordered(sectors), axis=1, count=self._inner.n))
        changed = self._inner.correct(inner, count)
        blank = np.zeros(count, np.bool_)
        if self._erased:
            zeros = self.n - count_in_words(words, count, self.n)
            blank = zeros <= (0 if self.detects_only else self.radius)
            changed[blank] = zeros[blank]
        solved = changed != FAILED
        sectors[solved] = self._stored(inner, count)[solved]
        sectors[blank] = 0xFF
        return changed

    def messages(self, words: Bytes, count: int) -> Bytes:
        return self._sectors(words, count)[:, : self.k // 8].reshape(-1)

    def _sectors(self, words: Bytes, count: int) -> Bytes:
        return words[: count * self.n // 8].reshape(count, self.n // 8)

    def _ordered(self, data: Bytes) -> Bytes:
        return _REVERSED[data] if self._lsb_first else data

    def _stored(self, inner: Bytes, count: int) -> Bytes:
        return self._ordered(np.packbits(bit_rows(inner, count, self._inner.n), axis=1))
