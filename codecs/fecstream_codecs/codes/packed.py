"""Block codes whose words are packed bit to bit, and the stage that runs any of them."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.algebra.field import Field
from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.base.report import Tally
from fecstream_codecs.kernels.bits import SLACK, count_set_bits
from fecstream_codecs.kernels.syndromes import FAILED
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.stage import Stage

Counts = NDArray[np.int32]
DETECT = "detect"
# Coded bytes decoded at once, which bounds the memory of the counts for each word.
_BATCH = 1024 * 1024


class DecodedWords(NamedTuple):
    messages: Bytes
    changed: Counts
    """The symbols corrected in each word, or FAILED."""
    load: float
    """The share of its correcting power that the worst word used."""


def count_in_words(packed: Bytes | None, count: int, bits: int) -> Counts:
    """The set bits in each of `count` packed words."""
    counts = np.zeros(count, np.int32)
    if packed is not None:
        count_set_bits(np.ascontiguousarray(packed), bits, counts)
    return counts


def bit_rows(packed: Bytes, count: int, bits: int) -> Bytes:
    """Packed words, with a row for each and a byte for each bit."""
    return np.unpackbits(packed, count=count * bits).reshape(count, bits)


def decoders(*names: str) -> syntax.Parameter:
    """The `decoder` parameter: the first name by default, and always `detect` too."""
    return syntax.Parameter("decoder", syntax.one_of(*names, DETECT), names[0])


class PackedCode(ABC):
    """An (n, k) linear code whose symbols have `bits` bits."""

    n: int
    k: int
    bits = 1
    field: Field | None = None
    """That of the symbols, unless they are bits."""
    table_bytes = 0
    work = 20.0
    detects_only = False

    @property
    @abstractmethod
    def distance(self) -> int:
        """The minimum distance, or the lower bound on it that the decoder works to."""

    @property
    @abstractmethod
    def parity_check_matrix(self) -> Bytes: ...

    @abstractmethod
    def encode(self, messages: Bytes, count: int) -> Bytes:
        """Missing input counts as zeros. The output may run on past the last word."""

    @abstractmethod
    def decode(self, received: Received, count: int) -> DecodedWords: ...

    @property
    def check_bits(self) -> float:
        """Noise passes for a word about once in 2^check_bits."""
        return 0.0

    @property
    def tile_words(self) -> int:
        """It codes fastest in multiples of this many words."""
        return 1

    def decode_quickly(self, words: Bytes, count: int, messages: Bytes) -> Tally:
        """Decode the first `tally.blocks` words, if there is a fast way and none fails."""
        return Tally()


class BinaryCode(PackedCode):
    """A code that corrects errors with `correct`, and erasures by guessing."""

    @abstractmethod
    def correct(self, words: Bytes, count: int) -> Counts:
        """Correct in place, and return the bits changed in each word, or FAILED."""

    @abstractmethod
    def messages(self, words: Bytes, count: int) -> Bytes: ...

    @property
    def radius(self) -> int:
        """The errors that the decoder is sure to correct."""
        return (self.distance - 1) // 2

    @property
    def check_bits(self) -> float:
        errors = 0 if self.detects_only else self.radius
        return self.n - self.k - math.log2(sum(math.comb(self.n, e) for e in range(errors + 1)))

    def decode(self, received: Received, count: int) -> DecodedWords:
        words = received.data.copy()
        changed = self.correct(words, count)
        cost = 2 * changed
        if received.firm is not None:
            words = self._fill_erasures(received.data, received.firm, True, words, changed, cost)
        if received.hinted and received.erasures is not None:
            words = self._fill_erasures(
                received.data, received.erasures, False, words, changed, cost
            )
        worst = int(cost.max(initial=0))
        load = min(1.0, worst / (2 * self.radius or 1)) if worst else 0.0
        return DecodedWords(self.messages(words, count), changed, load)

    def _fill_erasures(
        self, data: Bytes, erasures: Bytes, firm: bool, words: Bytes, changed: Counts, cost: Counts
    ) -> Bytes:
        """Try all zeros and all ones. One is at least half right, so 2e + s < d is enough."""
        erased, original, result = (
            bit_rows(packed, len(changed), self.n) for packed in (erasures, data, words)
        )
        counts = erased.sum(axis=1, dtype=np.int32)
        if firm:
            doubted = counts > 0
            changed[doubted], result[doubted] = FAILED, original[doubted]
        which = np.flatnonzero(
            (counts > 0) & (counts < (0 if self.detects_only else self.distance))
        )
        erased, original, best = erased[which], original[which], np.full(len(which), self.distance)
        for guess in original & ~erased, original | erased:
            packed = np.packbits(guess)
            solved = self.correct(packed, len(which)) != FAILED
            candidates = np.unpackbits(packed, count=guess.size).reshape(guess.shape)
            flips = candidates ^ original
            spent = 2 * (flips & ~erased).sum(axis=1, dtype=np.int32) + counts[which]
            better = solved & (spent < best)
            best[better], winners = spent[better], which[better]
            result[winners], changed[winners] = candidates[better], flips[better].sum(axis=1)
            cost[winners] = np.minimum(spent[better], 2 * changed[winners])
        return np.packbits(result)


class PackedStage(Stage):
    """Zero bits fill the last word, and then the last byte."""

    pads = True

    def __init__(self, code: PackedCode, **values: Any) -> None:
        self.code, self.values = code, values
        self.symbol_bits, self.word_bits = code.bits, code.n * code.bits
        self._message_bits, self._codeword_bits = code.k * code.bits, self.word_bits
        self.block = self._message_bits // math.gcd(self._message_bits, self.word_bits, 8)
        self.tile = max(1, code.tile_words * self._message_bits // (8 * self.block))
        self.corrects = not code.detects_only
        self.table_bytes, self.work = code.table_bytes, code.work

    def __str__(self) -> str:
        return syntax.spell(self.name, self.parameters, self.values)

    @property
    def check_bits(self) -> float:
        return self.code.check_bits

    def words(self, size: int) -> int:
        return ceil_div(8 * size, self._message_bits)

    def coded_size(self, size: int) -> int:
        return ceil_div(self.words(size) * self._codeword_bits, 8)

    def encode(self, data: Bytes) -> Bytes:
        return self.code.encode(data, self.words(len(data)))[: self.coded_size(len(data))]

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        data, parts, total = np.empty(size + SLACK, np.uint8), [], Tally()
        batch, done = self.block * self.whole_tiles(_BATCH // self.coded_block), 0
        while done < size:
            end = min(done + batch, size)
            coded, tally = received[self.coded_size(done) : self.coded_size(end)], Tally()
            if coded.erasures is None:
                tally = self.code.decode_quickly(
                    coded.data, 8 * (end - done) // self._message_bits, data[done:]
                )
            if tally.blocks:
                end = done + tally.blocks * self._message_bits // 8
                parts.append(Received(data[done:end]))
            else:
                part, tally = self.decode_words(coded, self.words(end - done))
                parts.append(part[: end - done])
                data[done:end] = parts[-1].data
            done, total = end, total + tally
        return Received.concatenate(parts, data[:size]), self._with_padding(total, received.data)

    def _with_padding(self, tally: Tally, coded: Bytes) -> Tally:
        """The bits that fill the last byte are known to be zero, so others count as corrected."""
        spare = 8 * len(coded) - tally.blocks * self._codeword_bits
        flipped = spare and (int(coded[-1]) & (1 << spare) - 1).bit_count()
        if not (flipped and self.corrects and tally.uncorrectable_blocks < tally.blocks):
            return tally
        return tally + Tally(
            corrected_blocks=int(not tally.corrected_blocks), corrected_symbols=flipped
        )

    def decode_words(self, received: Received, count: int) -> tuple[Received, Tally]:
        messages, changed, load = self.code.decode(received, count)
        failed = changed == FAILED
        failures = int(np.count_nonzero(failed))
        corrected = int(np.count_nonzero(changed)) - failures
        symbols = int(changed.sum()) + failures
        tally = Tally(count, corrected, failures, symbols, 1.0 if failures else load)
        messages = messages[: ceil_div(count * self._message_bits, 8)]
        if not failures:
            return Received(messages), tally
        blank = count_in_words(received.firm, count, self._codeword_bits) > 0

        def spread(words: Bytes) -> Bytes:
            return np.packbits(np.repeat(words, self._message_bits))

        return Received.with_failures(messages, failed, blank, spread), tally
