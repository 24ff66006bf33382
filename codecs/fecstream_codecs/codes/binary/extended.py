"""A binary code with one more bit, which makes the weight of each word even."""

import math

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.codes.binary.linear_code import MAX_TABLE_BITS, LinearCode
from fecstream_codecs.codes.packed import BinaryCode, Counts, PackedStage, bit_rows
from fecstream_codecs.kernels.syndromes import FAILED
from fecstream_codecs.stages.stage import Stage


class ExtendedCode(BinaryCode):
    """It corrects as many errors as `inner`, and detects one more."""

    def __init__(self, inner: BinaryCode) -> None:
        self._inner, self.n, self.k = inner, inner.n + 1, inner.k
        self.detects_only, self.table_bytes = inner.detects_only, inner.table_bytes
        self.work = inner.work + 20

    @property
    def distance(self) -> int:
        return self._inner.distance + self._inner.distance % 2

    @property
    def parity_check_matrix(self) -> Bytes:
        checks = np.pad(self._inner.parity_check_matrix, (0, 1))
        checks[-1] = 1
        return checks

    def encode(self, messages: Bytes, count: int) -> Bytes:
        return np.packbits(self._with_parity(self._inner.encode(messages, count), count))

    def correct(self, words: Bytes, count: int) -> Counts:
        received = bit_rows(words, count, self.n)
        inner = np.packbits(received[:, :-1])
        failed = self._inner.correct(inner, count) == FAILED
        corrected = self._with_parity(inner, count)
        changed = (corrected ^ received).sum(axis=1, dtype=np.int32)
        failed |= changed > (0 if self.detects_only else self.radius)
        corrected[failed], changed[failed] = received[failed], FAILED
        words[: math.ceil(corrected.size / 8)] = np.packbits(corrected)
        return np.asarray(changed)

    def messages(self, words: Bytes, count: int) -> Bytes:
        return self._inner.messages(np.packbits(bit_rows(words, count, self.n)[:, :-1]), count)

    def _with_parity(self, inner: Bytes, count: int) -> Bytes:
        bits = bit_rows(inner, count, self._inner.n)
        return np.column_stack((bits, np.bitwise_xor.reduce(bits, axis=1)))


def extended(code: BinaryCode) -> BinaryCode:
    if type(code) is LinearCode and code.is_systematic and code.r < MAX_TABLE_BITS:
        return code.extended()
    return ExtendedCode(code)


class ExtendedPair(PackedStage):
    """Decodes a code and the `parity` stage that follows its words as the one code that they are.

    One after the other, the parity bit could not expose a word that was corrected wrongly.
    """

    def __init__(self, first: PackedStage, code: BinaryCode, parity: Stage) -> None:
        super().__init__(extended(code))
        self._first, self._parity = first, parity
        self.block = math.lcm(self.block, first.block)
        self.name = first.name  # type: ignore[misc]

    def __str__(self) -> str:
        return f"{self._first} | {self._parity}"

    def coded_size(self, size: int) -> int:
        return self._parity.coded_size(self._first.coded_size(size))

    def encode(self, data: Bytes) -> Bytes:
        return self._parity.encode(self._first.encode(data))


def with_pairs_joined(stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
    joined: list[Stage] = []
    for stage in stages:
        first = joined[-1] if joined else None
        if (
            stage.name == "parity"
            and isinstance(first, PackedStage)
            and isinstance(code := first.code, BinaryCode)
            and stage.corrects
            and stage.word_bits == code.n + 1
            and getattr(code, "decoder", "bounded") == "bounded"
            and not code.detects_only
            and code.distance % 2
        ):
            joined[-1] = ExtendedPair(first, code, stage)
        else:
            joined.append(stage)
    return tuple(joined)
