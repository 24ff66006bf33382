"""Faster ways through short linear codes. Their tables are recorded from the general way.

Each takes whole tiles of words from the front, and leaves the rest.
"""

import functools
import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.algebra import gf2
from fecstream_codecs.base.buffers import Bytes, aligned, round_up
from fecstream_codecs.base.report import Tally
from fecstream_codecs.kernels import narrow, sliced
from fecstream_codecs.kernels.bits import LIMB
from fecstream_codecs.kernels.syndromes import FAILED, decode_short_words
from fecstream_codecs.kernels.vector import BACKEND, LANES, TILE_ROWS

_LONGEST = 128
# Tables up to this many syndrome bits stay in the cache.
_SYNDROME_BITS = 12
# For less data, loading another kernel is not worth it.
_FEWEST_BYTES = 16 * 1024
_FAILURE_FLAG = 62


class GeneralWay(Protocol):
    """The members of a `LinearCode` that the tables are recorded from."""

    n: int
    k: int
    r: int
    detects_only: bool
    parity: NDArray[np.int64]

    @property
    def radius(self) -> int: ...

    @property
    def columns(self) -> NDArray[np.int64]: ...

    @property
    def encoder(self) -> gf2.BitMap: ...

    def correct(self, words: Bytes, count: int) -> NDArray[np.int32]: ...

    def messages(self, words: Bytes, count: int) -> Bytes: ...


class Shortcuts:
    def __init__(self, code: GeneralWay) -> None:
        self._code = code
        aligned_words = 8 // math.gcd(code.n, code.k, 8)
        self._run = aligned_words * math.ceil(8 * TILE_ROWS / (aligned_words * code.k))
        """The words in one lane: enough for the transposition's tiles."""
        self.tile_words = LANES * self._run if code.n <= _LONGEST else 1

    def encode(self, messages: Bytes, out: Bytes) -> int:
        """Returns how many words it wrote."""
        code, count = self._code, self._whole_tiles(8 * len(messages) // self._code.k)
        if not count:
            return 0
        messages, out = messages[: count * code.k // 8], out[: count * code.n // 8]
        if 8 % code.k == 0 and code.n in (2 * code.k, 3 * code.k):
            narrow.expand(messages, self._expansions, out)
        else:
            sliced.encode(
                self._tiles(messages, code.k),
                *self._encoding,
                self._scratch(),
                self._tiles(out, code.n),
            )
        return count

    def decode(self, words: Bytes, count: int, out: Bytes) -> Tally:
        """The tally is empty if no short cut applies, or if any word fails."""
        code, count = self._code, self._whole_tiles(count)
        if not count or code.r > _SYNDROME_BITS:
            return Tally()
        messages, single = out[: count * code.k // 8], self._corrects_one
        if single and (code.n, code.k, code.radius) == (3, 1, 1) and not code.detects_only:
            corrected = narrow.vote_triples(words, self._copy_maps, messages)
        elif single and (code.n, code.k) == (8, 4):
            corrected = narrow.decode_byte_words(words, *self._byte_word_tables, messages)
        else:
            tiles = self._tiles(words[: count * code.n // 8], code.n)
            corrected = sliced.decode(
                tiles, *self._decoding, self._scratch(), self._tiles(messages, code.k)
            )
            if corrected < 0 and not single and code.n <= LIMB:
                return self._decode_by_table(words, count, out)
        return (
            Tally() if corrected < 0 else Tally(count, corrected, 0, corrected, min(1, corrected))
        )

    def _decode_by_table(self, words: Bytes, count: int, out: Bytes) -> Tally:
        code, (together, splits, fixes) = self._code, self._limb_tables
        n, k = together * code.n, together * code.k
        corrected, symbols, flags = decode_short_words(
            words, n, k, count // together, splits, fixes, out
        )
        load = min(1.0, (flags.bit_length() - 1) / (code.radius or 1))
        return Tally() if flags >> _FAILURE_FLAG else Tally(count, corrected, 0, symbols, load)

    @functools.cached_property
    def _corrects_one(self) -> bool:
        return bool(self._code.r <= 8 and self._fixes[1].max() <= 1)

    def _whole_tiles(self, count: int) -> int:
        worthwhile = self.tile_words > 1 and count * self._code.n >= 8 * _FEWEST_BYTES
        return count - count % self.tile_words if worthwhile else 0

    def _tiles(self, packed: Bytes, length: int) -> Bytes:
        return packed.reshape(-1, LANES, self._run * length // 8)

    def _scratch(self) -> Bytes:
        return aligned(2, self._run * (self._code.n + 16) // 8, LANES)

    @functools.cached_property
    def _generator(self) -> Bytes:
        code = self._code
        words = code.encoder.apply(np.packbits(np.eye(code.k, dtype=np.uint8)), code.k)
        return np.unpackbits(words, count=code.k * code.n).reshape(code.k, code.n)

    @functools.cached_property
    def _expansions(self) -> Bytes:
        one_byte = np.kron(np.eye(8 // self._code.k, dtype=np.uint8), self._generator)
        return BACKEND.pack_maps(np.packbits(one_byte[::-1], axis=1).T)

    @functools.cached_property
    def _encoding(self) -> tuple[NDArray[np.int64], Bytes]:
        return _terms(np.kron(np.eye(self._run, dtype=np.uint8), self._generator))

    @functools.cached_property
    def _decoding(self) -> tuple[NDArray[np.int64], Bytes, NDArray[np.int64]]:
        code, (flips, weights) = self._code, self._fixes
        parts = self._extraction, gf2.bits_of(code.columns.tolist(), round_up(code.r, 8))
        matrix = np.hstack([np.kron(np.eye(self._run, dtype=np.uint8), part) for part in parts])
        if not self._corrects_one:  # The kernel can still pass what is undamaged.
            return *_terms(matrix), np.zeros((self._run * parts[1].shape[1] // 8, 0), np.int64)
        # A correctable syndrome is listed once for each message bit it flips, or once with none.
        syndromes, bits = np.nonzero(flips * (weights == 1)[:, None])
        idle = np.flatnonzero((weights == 1) & ~flips.any(axis=1))
        at = code.k * np.arange(self._run)[:, None] + bits
        suspects = np.zeros((self._run, len(bits) + len(idle), 3), np.int64)
        suspects[:, :, 0] = np.append(syndromes, idle)
        suspects[:, : len(bits), 1], suspects[:, : len(bits), 2] = at >> 3, 0x80 >> (at & 7)
        return *_terms(matrix), suspects.reshape(self._run, -1)

    def _messages_of(self, packed: Bytes, count: int) -> Bytes:
        messages = self._code.messages(packed, count)
        return np.unpackbits(messages, count=count * self._code.k).reshape(count, -1)

    @functools.cached_property
    def _extraction(self) -> Bytes:
        """Row i is what bit i of a word adds to its message."""
        return self._messages_of(np.packbits(np.eye(self._code.n, dtype=np.uint8)), self._code.n)

    @functools.cached_property
    def _fixes(self) -> tuple[Bytes, NDArray[np.int64]]:
        """For each syndrome, the message bits to flip, and the weight of the error or FAILED."""
        code = self._code
        words = np.zeros((1 << code.r, code.n), np.uint8)
        words[:, code.parity] = gf2.bits_of(range(len(words)), code.r)
        packed = np.packbits(words)
        weights = code.correct(packed, len(words)).astype(np.int64)
        return self._messages_of(packed, len(words)), weights

    @functools.cached_property
    def _limb_tables(self) -> tuple[int, NDArray[np.int64], NDArray[np.int64]]:
        code = self._code
        together = next(
            g for g in (8, 4, 2, 1) if g * code.n <= LIMB and g * code.r <= _SYNDROME_BITS
        )
        messages = gf2.numbers(self._extraction)
        flips = gf2.numbers(self._fixes[0])
        weights = self._fixes[1]
        images, fixes = [], np.zeros((1 << together * code.r, 3), np.int64)
        for place in reversed(range(together)):
            images.append(
                messages << place * code.k | code.columns << together * code.k + place * code.r
            )
            own = np.arange(len(fixes)) >> place * code.r & (1 << code.r) - 1
            weight = weights[own]
            fixes[:, 0] |= flips[own] << place * code.k
            fixes[:, 1] += (weight > 0) * (1 + (weight << 32))
            fixes[:, 2] |= 1 << np.where(weight == FAILED, _FAILURE_FLAG, weight)
        return together, gf2.limb_tables(np.concatenate(images)), fixes

    @functools.cached_property
    def _byte_word_tables(self) -> tuple[Bytes, Bytes]:
        messages = gf2.numbers(self._extraction)
        flips = gf2.numbers(self._fixes[0])
        weights = self._fixes[1]
        maps = np.array([messages << 4, messages, self._code.columns], np.uint8)[:, ::-1]
        verdicts = np.where(weights == FAILED, narrow.UNCORRECTABLE, weights * narrow.CORRECTED)
        return BACKEND.pack_maps(maps), np.tile(
            np.array([flips << 4, flips, verdicts], np.uint8), 4
        )

    @functools.cached_property
    def _copy_maps(self) -> Bytes:
        word, copy = np.divmod(np.arange(24), 3)
        images = (copy == np.arange(3)[:, None]) * (0x80 >> word)
        return BACKEND.pack_maps(images.reshape(9, 8)[:, ::-1].astype(np.uint8))


def _terms(matrix: Bytes) -> tuple[NDArray[np.int64], Bytes]:
    """Cut a matrix, with a row for each input bit, into 8 by 8 squares."""
    squares = (
        np.packbits(matrix, axis=1).reshape(len(matrix) // 8, 8, -1).transpose(2, 0, 1)[..., ::-1]
    )
    used = np.asarray(squares.any(axis=2))
    used[:, 0] |= ~used.any(axis=1)  # Even an output that is always zero must be written.
    images, which = np.unique(squares[used], axis=0, return_inverse=True)
    which = which.reshape(-1)  # numpy 2.0.0 gives it a second axis.
    is_copy = (images == 1 << np.arange(8)).all(axis=1)
    terms = np.stack((*np.nonzero(used), np.where(is_copy[which], sliced.COPY, which)), axis=1)
    return terms.astype(np.int64, order="C"), BACKEND.pack_maps(images)
