"""Block codes that decode log-likelihood ratios."""

import functools
import itertools
import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.algebra import gf2
from fecstream_codecs.base.buffers import Bytes, aligned, ceil_div, padded
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.shannon import hard_bit_ratio, worst_crossover
from fecstream_codecs.codes.packed import DecodedWords, PackedCode, PackedStage, count_in_words
from fecstream_codecs.codes.soft.tiles import (
    Indices,
    Sums,
    from_tiles,
    packed_bits,
    quantized,
    to_tiles,
)
from fecstream_codecs.kernels.syndromes import FAILED
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.stages.received import CERTAIN, Received

Flags = NDArray[np.bool_]
# Bits handled at once: enough to hide the cost of a call, and few enough for the cache.
_BATCH_BITS = 256 * 1024
_MAX_DENSE_ENTRIES = 2**25
# With more message bits, few right words lie past Shannon's limit, which refuses more noise.
_TINY_K = 16


class Wiring(NamedTuple):
    """An encoder. It works in `rows` bits that start as zero."""

    rows: int
    information: Indices
    """Where the message goes."""
    sums: Sums
    sent: Indices
    """The rows that make up the word."""


class Decision(NamedTuple):
    messages: Bytes
    """Tiles of the likeliest."""
    failed: Flags | None
    """None if the decoder cannot tell."""
    words: Bytes | None = None
    """Tiles of their codewords, if the decoder has them anyway."""


class Evidence:
    """What was received of some words, in the forms that decoders want."""

    def __init__(self, received: Received, count: int, n: int, rate: float) -> None:
        self._received, self._shape, self._rate = received, (count, n), rate
        self.count = count
        self.is_hard = received.soft is None and received.erasures is None

    @functools.cached_property
    def bits(self) -> Bytes:
        return np.unpackbits(self._received.data, count=math.prod(self._shape)).reshape(self._shape)

    @functools.cached_property
    def ratios(self) -> Bytes:
        ratios = self._received.ratios(hard_bit_ratio(self._rate))
        return ratios[: math.prod(self._shape)].reshape(self._shape)

    @property
    def floats(self) -> NDArray[np.float64]:
        return self.ratios.astype(np.float64).clip(-CERTAIN, CERTAIN)

    @property
    def unknown(self) -> Bytes:
        """How many bits of each word have a ratio of zero."""
        received = self._received
        zeros = received.firm if received.soft is None else received.erasures
        return count_in_words(zeros, *self._shape)

    def levels(self, typical: int, most: int = CERTAIN) -> Bytes:
        """A row of int8 for each word."""
        if self.is_hard:
            return np.int8(typical) - self.bits.view(np.int8) * np.int8(2 * typical)
        return quantized(self.ratios, typical, most)

    def tiles(self, typical: int, most: int = CERTAIN) -> NDArray[np.int8]:
        return to_tiles(self.levels(typical, most))


def judge(
    flips: Bytes, unknown: Bytes | int, n: Any, rate: float, soft: bool
) -> tuple[Bytes, Flags]:
    """Each word's load, and whether it is past what any code of its rate could be sure of.

    That is the only sign of failure that a decoder has if it always finds some codeword.
    """
    load = flips / (n * worst_crossover(rate) * (1.5 if soft else 1))
    return load, (unknown > n * (1 - rate)) | ((load > 1) & (flips > 16))


class SoftCode(PackedCode):
    distance = 1
    """Nothing more is known without a search."""
    decoding_batch_bits = _BATCH_BITS

    @property
    def tile_words(self) -> int:
        return LANES

    @property
    @abstractmethod
    def wiring(self) -> Wiring: ...

    @abstractmethod
    def estimate(self, evidence: Evidence) -> Decision: ...

    @property
    def parity_check_matrix(self) -> Bytes:
        if self.n * self.n > _MAX_DENSE_ENTRIES:
            raise FecError(f"this matrix is derived only up to n = {int(_MAX_DENSE_ENTRIES**0.5)}")
        generator = from_tiles(self.words(to_tiles(np.eye(self.k, dtype=np.uint8))), self.k)
        return gf2.null_space(*gf2.row_reduce(generator, range(self.n)))

    def encode(self, messages: Bytes, count: int) -> Bytes:
        words = np.empty(ceil_div(count * self.n, 8), np.uint8)
        for first, size in self._batches(count, _BATCH_BITS):
            part = padded(
                messages[first * self.k // 8 :][: ceil_div(size * self.k, 8)],
                ceil_div(size * self.k, 8),
            )
            bits = np.unpackbits(part, count=size * self.k).reshape(size, self.k)
            packed = packed_bits(self.words(to_tiles(bits)), size)
            words[first * self.n // 8 :][: len(packed)] = packed
        return words

    def decode(self, received: Received, count: int) -> DecodedWords:
        messages, load = np.empty(ceil_div(count * self.k, 8), np.uint8), 0.0
        changed = np.empty(count, np.int32)
        for first, size in self._batches(count, self.decoding_batch_bits):
            part = received[first * self.n // 8 : ceil_div((first + size) * self.n, 8)]
            evidence = Evidence(part.without_empty_erasures(), size, self.n, self.k / self.n)
            packed, words, failed = self.likeliest(evidence)
            flips = count_in_words(words ^ part.data[: len(words)], size, self.n)
            unknown = evidence.unknown
            loads, hopeless = judge(
                flips, unknown, self.n, self.k / self.n, received.soft is not None
            )
            if failed is None:
                failed = hopeless & (flips > self._packing_radius if self.k <= _TINY_K else True)
            failed = failed | (unknown > self.n - self.k)
            changed[first : first + size] = np.where(
                failed | self.detects_only & (flips > 0), FAILED, flips
            )
            load = max(load, min(1.0, float(loads.max())))
            messages[first * self.k // 8 :][: len(packed)] = packed
        return DecodedWords(messages, changed, load)

    @functools.cached_property
    def _packing_radius(self) -> int:
        """The most errors that Hamming's bound allows. Shannon's limit is too strict for a tiny k.

        For one bit sent 128 times, this is the 63 of a majority vote, and Shannon's limit is 57.
        """
        volumes = itertools.accumulate(math.comb(self.n, e) for e in range(self.n + 1))
        return next(e for e, volume in enumerate(volumes) if volume > 1 << self.n - self.k) - 1

    def likeliest(self, evidence: Evidence) -> tuple[Bytes, Bytes, Flags | None]:
        """The `estimate`: its messages and its words, packed, and its failures."""
        tiles, failed, words = self.estimate(evidence)
        words = self.words(tiles) if words is None else words
        return packed_bits(tiles, evidence.count), packed_bits(words, evidence.count), failed

    def _batches(self, count: int, bits: int) -> list[tuple[int, int]]:
        step = LANES * max(1, bits // (LANES * self.n))
        return [(first, min(step, count - first)) for first in range(0, count, step)]

    def words(self, messages: Bytes) -> Bytes:
        """Encode tiles."""
        wiring = self.wiring
        tiles = aligned(len(messages), wiring.rows, LANES)
        tiles[:] = 0
        rows(tiles)[:, wiring.information] = rows(messages)
        wiring.sums.run(tiles)
        return tiles.take(wiring.sent, axis=1)


def rows(tiles: Bytes) -> Bytes:
    """Each row as one element, which numpy indexes many times faster."""
    return tiles.view(f"V{LANES}")[..., 0]


class SoftStage(PackedStage):
    takes_soft = True
