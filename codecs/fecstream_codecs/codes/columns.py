"""Byte-symbol words as kernels want them: one word in each column of a matrix.

In a stream they come as `blocks`, an array of shape (count, symbols, depth), in which
blocks[i, :, j] is a word.
"""

from collections.abc import Iterator

from fecstream_codecs.buffers import Bytes, aligned, round_up
from fecstream_codecs.kernels.moves import transpose
from fecstream_codecs.kernels.vector import LANES

# Few enough words to stay in the cache, and an odd number of lines so that rows do not collide.
_BATCH_WORDS = 15 * LANES
# From this depth on, numpy moves a row's worth of symbols faster than a transposition does.
_DEEP = 16


def batches(count: int, depth: int) -> Iterator[slice]:
    step = max(1, _BATCH_WORDS // depth)
    if depth < _DEEP:
        step = round_up(step, LANES)
    return (slice(start, start + step) for start in range(0, count, step))


class Columns:
    """The arrangement of one batch of blocks."""

    def __init__(self, count: int, depth: int) -> None:
        self.count, self.depth = count, depth
        self.in_place = count == 1 and depth % LANES == 0
        self._transposes = depth < _DEEP and count > 1
        self.width = (
            depth * round_up(count, LANES) if self._transposes else round_up(count * depth, LANES)
        )

    def of(self, blocks: Bytes) -> Bytes:
        """The matrix that holds these words; spare columns are the zero word."""
        if self.in_place:
            return blocks[0, :]
        matrix = aligned(blocks.shape[1], self.width)
        if self.width != self.count * self.depth:
            matrix[:] = 0
        if self._transposes:
            transpose(blocks.reshape(1, self.count, -1), self._by_block(matrix))
        else:
            self.view(matrix)[:] = blocks
        return matrix

    def room_for(self, blocks: Bytes) -> Bytes:
        """A matrix to fill and then `put` into `blocks`."""
        return blocks[0] if self.in_place else aligned(blocks.shape[1], self.width)

    def put(self, matrix: Bytes, blocks: Bytes) -> None:
        if self._transposes:
            transpose(self._by_block(matrix), blocks.reshape(1, self.count, -1))
        elif not self.in_place:
            blocks[:] = self.view(matrix)

    def view(self, matrix: Bytes) -> Bytes:
        """The matrix seen in the shape of the blocks."""
        if self._transposes:
            return self._by_block(matrix).reshape(-1, self.depth, self.count).transpose(2, 0, 1)
        used = matrix[:, : self.count * self.depth]
        return used.reshape(-1, self.count, self.depth).transpose(1, 0, 2)

    def _by_block(self, matrix: Bytes) -> Bytes:
        return matrix.reshape(1, -1, self.width // self.depth)[..., : self.count]
