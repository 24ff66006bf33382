"""Binary linear codes, decoded by syndrome and coset leader."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.algebra import gf2
from fecstream_codecs.algebra.gf2 import BitMap
from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.base.report import Tally
from fecstream_codecs.base.syntax import ParameterError
from fecstream_codecs.codes.binary.shortcuts import Shortcuts
from fecstream_codecs.codes.packed import DETECT, BinaryCode, Counts
from fecstream_codecs.kernels import syndromes as kernels
from fecstream_codecs.kernels.bits import LIMB
from fecstream_codecs.kernels.syndromes import FAILED, UNREACHED

BOUNDED, COMPLETE = "bounded", "complete"
MAX_TABLE_BITS = 22
MAX_DENSE = 2048


class CosetLeaders(NamedTuple):
    """Indexed by syndrome."""

    weights: Bytes
    last_bits: Counts


class LinearCode(BinaryCode):
    """`checks` has independent rows, and is the identity in the columns `parity`.

    The message goes in the other columns, unless a `generator` says otherwise.
    """

    def __init__(
        self,
        checks: Bytes,
        parity: NDArray[np.int64],
        decoder: str,
        distance: int | None = None,
        generator: Bytes | None = None,
        shown_checks: Bytes | None = None,
    ) -> None:
        self.checks, self.parity, self.decoder = checks, parity, decoder
        self._distance, self._generator, self._shown_checks = distance, generator, shown_checks
        self.r, self.n = checks.shape
        self.k = self.n - self.r
        self.information = np.delete(np.arange(self.n), parity)
        self.detects_only = decoder == DETECT
        sums = 2 * (self.r if generator is None else self.n)
        self.table_bytes = 256 * self.n * ceil_div(sums, LIMB)
        self.work = 10.0 + sums / 8
        if decoder in (BOUNDED, COMPLETE):
            if self.r > MAX_TABLE_BITS:
                raise ParameterError(
                    "decoder",
                    f"a table of 2^{self.r} syndromes is past the limit of 2^{MAX_TABLE_BITS}; "
                    f"use at most {MAX_TABLE_BITS} parity bits, decoder=detect, or bch(n,k)",
                )
            self.table_bytes += 13 << self.r

    @property
    def is_systematic(self) -> bool:
        return self._generator is None

    @property
    def check_bits(self) -> float:
        return 0.0 if self.decoder == COMPLETE else super().check_bits

    def extended(self) -> "LinearCode":
        """With a last bit that makes each word's weight even. The distance must be odd."""
        overall = 1 ^ np.bitwise_xor.reduce(self.checks, axis=0)
        checks = np.zeros((self.r + 1, self.n + 1), np.uint8)
        checks[:-1, :-1], checks[-1] = self.checks, np.append(overall, 1)
        return LinearCode(checks, np.append(self.parity, self.n), self.decoder, self.distance + 1)

    @property
    def parity_check_matrix(self) -> Bytes:
        return self.checks if self._shown_checks is None else self._shown_checks

    @functools.cached_property
    def distance(self) -> int:
        if self._distance:
            return self._distance
        if self.r > MAX_TABLE_BITS:
            return 1 + int(self.checks.any(axis=0).all())
        # Up to weight t every error leads its own coset. Then d is 2t + 1 if one more error can
        # turn a leader of weight t into another, and 2t + 2 if not.
        weights = self.leaders.weights
        counts, t = np.bincount(weights, minlength=256), 0
        while counts[t + 1] == math.comb(self.n, t + 1):
            t += 1
        heaviest = np.flatnonzero(weights == t)
        odd = any((weights[heaviest ^ column] == t).any() for column in self.columns)
        return 2 * t + 2 - odd

    @functools.cached_property
    def columns(self) -> NDArray[np.int64]:
        """The syndrome of an error in each bit."""
        return gf2.numbers(self.checks.T)

    @functools.cached_property
    def leaders(self) -> CosetLeaders:
        known = self._distance and self.decoder == BOUNDED
        weights = np.full(1 << self.r, UNREACHED, np.uint8)
        last_bits = np.zeros(1 << self.r, np.int32)
        queue = np.empty(len(weights), np.int64)
        kernels.find_coset_leaders(
            self.columns, self.radius if known else self.r, weights, last_bits, queue
        )
        return CosetLeaders(weights, last_bits)

    def encode(self, messages: Bytes, count: int) -> Bytes:
        words = np.empty(ceil_div(count * self.n, 8), np.uint8)
        done = self._shortcuts.encode(messages[: count * self.k // 8], words)
        if len(rest := words[done * self.n // 8 :]):
            rest[:] = self.encoder.apply(messages[done * self.k // 8 :], count - done)[: len(rest)]
        return words

    def correct(self, words: Bytes, count: int) -> Counts:
        syndromes, changed = self.syndromes(words, count), np.empty(count, np.int32)
        if self.detects_only:
            damaged = np.unpackbits(syndromes, count=count * self.r).reshape(count, self.r)
            return np.asarray(damaged.any(axis=1) * FAILED, np.int32)
        radius = self.radius if self.decoder == BOUNDED else self.r
        kernels.subtract_coset_leaders(
            words, syndromes, self.r, self.columns, *self.leaders, radius, changed
        )
        return changed

    def syndromes(self, words: Bytes, count: int) -> Bytes:
        return self._checker.apply(words, count)

    def messages(self, words: Bytes, count: int) -> Bytes:
        return self._extractor.apply(words, count)

    @property
    def tile_words(self) -> int:
        return self._shortcuts.tile_words

    def decode_quickly(self, words: Bytes, count: int, messages: Bytes) -> Tally:
        return self._shortcuts.decode(words, count, messages)

    @functools.cached_property
    def encoder(self) -> BitMap:
        if self._generator is not None:
            return BitMap(self._generator.T)
        sources = np.full(self.n, -1)
        sources[self.information] = np.arange(self.k)
        return BitMap(self.checks[np.argsort(self.parity)][:, self.information], sources)

    @functools.cached_property
    def _checker(self) -> BitMap:
        return BitMap(self.checks)

    @functools.cached_property
    def _extractor(self) -> BitMap:
        if self._generator is None:
            return BitMap(np.empty((0, self.n), np.uint8), self.information)
        # A word's information bits are the message times those columns of G. Invert that.
        beside = np.hstack((self._generator[:, self.information], np.eye(self.k, dtype=np.uint8)))
        sums = np.zeros((self.k, self.n), np.uint8)
        sums[:, self.information] = gf2.row_reduce(beside, range(self.k))[0][:, self.k :].T
        return BitMap(sums)

    @functools.cached_property
    def _shortcuts(self) -> Shortcuts:
        return Shortcuts(self)
