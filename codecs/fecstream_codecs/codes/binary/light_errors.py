"""A code with too many syndromes for a table of them all, such as a CRC that is made to correct."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.algebra import gf2
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.codes.binary.linear_code import BOUNDED, LinearCode
from fecstream_codecs.codes.packed import DETECT, Counts, bit_rows
from fecstream_codecs.kernels.syndromes import FAILED

_MOST_PATTERNS = 2**19


class LightErrorCode(LinearCode):
    """Lists the syndromes of all errors up to the greatest weight at which they are distinct."""

    def __init__(self, checks: Bytes, parity: NDArray[np.int64], generator: Bytes | None) -> None:
        super().__init__(checks, parity, DETECT, generator=generator)
        self.decoder, self.detects_only = BOUNDED, False
        self.table_bytes, self.work = self.table_bytes + 64 * _MOST_PATTERNS, self.work + 100

    @functools.cached_property
    def distance(self) -> int:
        return 2 * int(self._table[1].shape[1]) + 1

    def correct(self, words: Bytes, count: int) -> Counts:
        known, patterns = self._table
        syndromes = gf2.numbers(bit_rows(self.syndromes(words, count), count, self.r))
        entries = np.searchsorted(known, syndromes).clip(max=len(known) - 1)
        found = known[entries] == syndromes
        errors = np.where(found[:, None], patterns[entries], -1)
        bits = (errors + self.n * np.arange(count)[:, None])[errors >= 0]
        np.bitwise_xor.at(words, bits >> 3, (0x80 >> (bits & 7)).astype(np.uint8))
        return np.where(found, (errors >= 0).sum(axis=1), FAILED).astype(np.int32)

    @functools.cached_property
    def _table(self) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        """The syndromes in order, and the bits in error for each, with -1 for none."""
        syndromes, patterns = np.zeros(1, np.int64), np.empty((1, 0), np.int32)
        heaviest, their_syndromes = patterns, syndromes
        while 0 < math.comb(self.n, heaviest.shape[1] + 1) <= _MOST_PATTERNS - len(patterns):
            rows, bits = np.nonzero(heaviest.max(axis=1, initial=-1)[:, None] < np.arange(self.n))
            heaviest = np.column_stack((heaviest[rows], bits.astype(np.int32)))
            their_syndromes = their_syndromes[rows] ^ self.columns[bits]
            more = np.concatenate((syndromes, their_syndromes))
            if len(np.unique(more)) < len(more):
                break
            lighter = np.pad(patterns, ((0, 0), (0, 1)), constant_values=-1)
            syndromes, patterns = more, np.concatenate((lighter, heaviest))
        order = np.argsort(syndromes)
        return syndromes[order], patterns[order]
