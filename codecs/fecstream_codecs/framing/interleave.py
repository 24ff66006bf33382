"""The block interleaver."""

import math
from typing import Any, Self

import numpy as np

from fecstream_codecs.base.buffers import Bytes, ceil_div, round_up
from fecstream_codecs.base.report import Tally
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in
from fecstream_codecs.kernels.moves import transpose
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.stage import MAX_BLOCK, Stage

# Bits move as bytes, this many at a time, so that they stay in the cache.
_UNPACKED = 256 * 1024


class Interleave(Stage):
    """Writes `depth` words as rows and reads them out by columns, so a burst spreads over all.

    A last matrix that is short has fewer rows, and the reading skips what its last row lacks.
    """

    name = "interleave"
    summary = "Spreads bursts over `depth` words of the stage before it"
    example = "rs(255,223) | interleave(512)"
    parameters = (Parameter("depth", integer_in(1, 8 * MAX_BLOCK)),)
    has_words = False

    def __init__(self, depth: int, word_bits: int, symbol_bits: int) -> None:
        self.depth, self.length = depth, word_bits // symbol_bits
        self.word_bits, self.symbol_bits = depth * word_bits, symbol_bits
        self.block = self.word_bits // math.gcd(self.word_bits, 8)
        self.work = 1.0 if symbol_bits == 8 else 8.0
        limit = MAX_BLOCK if symbol_bits == 8 else MAX_BLOCK // 4
        if self.block > limit:
            advice = f"so use a depth of at most {8 * limit // word_bits // 8 * 8}"
            raise ParameterError("depth", f"a block may take {limit >> 20} MiB, {advice}")

    @classmethod
    def build(cls, previous: Stage | None, **values: Any) -> Self:
        if previous is None:
            raise ParameterError("", f"interleave needs a code before it, as in {cls.example}")
        return cls(values["depth"], previous.word_bits, previous.symbol_bits)

    def __str__(self) -> str:
        return f"interleave({self.depth})"

    def coded_size(self, size: int) -> int:
        return size

    def full_size(self, size: int) -> int:
        # Bits that only pad the last byte do not call for another matrix.
        return max(size, ceil_div(round_up(8 * size - 7, self.word_bits), 8))

    def words(self, size: int) -> int:
        return 0

    def encode(self, data: Bytes) -> Bytes:
        return self.move(data, forward=True)

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        return received.map(lambda array: self.move(array, forward=False)), Tally()

    def shrunk(self, size: int, previous: Stage | None) -> Stage:
        assert previous is not None
        depth = min(self.depth, ceil_div(8 * size - 7, previous.word_bits))
        return self.build(previous, depth=depth)

    def move(self, packed: Bytes, forward: bool) -> Bytes:
        if packed.itemsize > 1:  # Soft values, eight to an element.
            width = packed.itemsize // 8 * self.symbol_bits
            return self._move_symbols(packed.view(np.uint8), width, forward).view(packed.dtype)
        if self.symbol_bits % 8 == 0:
            return self._move_symbols(packed, self.symbol_bits // 8, forward)
        moved, step = np.empty_like(packed), self.block * max(1, _UNPACKED // 8 // self.block)
        for start in range(0, len(packed), step):
            bits = np.unpackbits(packed[start : start + step])
            moved[start : start + step] = np.packbits(
                self._move_symbols(bits, self.symbol_bits, forward)
            )
        return moved

    def _move_symbols(self, array: Bytes, width: int, forward: bool) -> Bytes:
        """A symbol takes `width` elements. Any too few to make one stay where they are."""
        moved, usable = np.empty_like(array), len(array) - len(array) % width
        moved[usable:] = array[usable:]
        source, target = (part[:usable].view(f"V{width}") for part in (array, moved))
        whole = len(source) - len(source) % (self.depth * self.length)
        rows, columns = (self.depth, self.length) if forward else (self.length, self.depth)
        matrices = source[:whole].reshape(-1, rows, columns)
        flipped = target[:whole].reshape(-1, columns, rows)
        if width == 1:
            transpose(matrices.view(np.uint8), flipped.view(np.uint8))
        else:
            flipped[:] = matrices.transpose(0, 2, 1)
        if whole < len(source):
            words, sent = (source[whole:], target[whole:])[:: 1 if forward else -1]
            for pair in self._ragged_parts(words, sent):
                origin, destination = pair[:: 1 if forward else -1]
                destination[:] = origin
        return moved

    def _ragged_parts(self, words: Bytes, sent: Bytes) -> list[tuple[Bytes, Bytes]]:
        """Views that hold the same symbols. The first `extra` columns are longer than the rest."""
        full, extra = divmod(len(words), self.length)
        grid = words[: full * self.length].reshape(full, self.length).T
        long = sent[: extra * (full + 1)].reshape(extra, full + 1)
        short = sent[extra * (full + 1) :].reshape(self.length - extra, full)
        last_row = words[full * self.length :]
        return [(grid[:extra], long[:, :full]), (last_row, long[:, full]), (grid[extra:], short)]
