"""Linear algebra over GF(2). Matrices hold one bit in each uint8."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, ceil_div, round_up
from fecstream_codecs.kernels.bits import LIMB, SLACK, map_words


def row_reduce(matrix: Bytes, columns: Iterable[int]) -> tuple[Bytes, NDArray[np.int64]]:
    """Gauss-Jordan elimination that tries pivots in the order of `columns`.

    Returns the independent rows, sorted by their pivots, and those pivots.
    """
    rows = np.packbits(matrix, axis=1)
    pivots: list[int] = []
    for column in columns:
        if (done := len(pivots)) == len(rows):
            break
        has_bit = (rows[:, column >> 3] & 0x80 >> (column & 7)).astype(np.bool_)
        if has_bit[done:].any():
            pivot = done + int(has_bit[done:].argmax())
            has_bit[pivot] = False
            rows[has_bit] ^= rows[pivot]
            rows[[done, pivot]] = rows[[pivot, done]]
            pivots.append(column)
    order = np.argsort(pivots).astype(np.int64)
    return np.unpackbits(rows[order], axis=1, count=matrix.shape[1]), np.array(pivots, np.int64)[
        order
    ]


def null_space(reduced: Bytes, pivots: NDArray[np.int64]) -> Bytes:
    """If a reduced matrix is [I | P] in some order of columns, this is [Pᵀ | I] in that order."""
    free = np.delete(np.arange(reduced.shape[1]), pivots)
    basis = np.zeros((len(free), reduced.shape[1]), np.uint8)
    basis[:, pivots], basis[np.arange(len(free)), free] = reduced[:, free].T, 1
    return basis


def product(a: Bytes, b: Bytes) -> Bytes:
    # Floating point is exact at these sizes, and has the fast multiplication.
    return np.asarray((a.astype(np.float32) @ b.astype(np.float32)).astype(np.int32) & 1, np.uint8)


def numbers(bits: Bytes) -> NDArray[np.int64]:
    """The last axis as integers, most significant bit first."""
    return np.asarray(bits @ (1 << np.arange(bits.shape[-1] - 1, -1, -1)), np.int64)


def bits_of(values: Iterable[int], width: int) -> Bytes:
    """A row for each integer, however wide."""
    size = ceil_div(width, 8)
    packed = np.frombuffer(b"".join(value.to_bytes(size, "big") for value in values), np.uint8)
    return np.unpackbits(packed.reshape(-1, size), axis=1)[:, -width:]


def byte_tables(images: NDArray[np.int64]) -> NDArray[np.int64]:
    """From the images of 8 bits, highest first, on axis 1: the images of all 256 bytes."""
    tables = np.zeros((len(images), 256, *images.shape[2:]), np.int64)
    for bit in range(8):
        tables[:, 1 << bit : 2 << bit] = tables[:, : 1 << bit] ^ images[:, None, 7 - bit]
    return tables


def limb_tables(images: NDArray[np.int64]) -> NDArray[np.int64]:
    """The tables with which `look_up` sums the images of a word's set bits."""
    return byte_tables(np.pad(images, (0, -len(images) % LIMB)).reshape(-1, 8))


class BitMap:
    """A linear map on packed words.

    Output bit i copies input bit sources[i]. Where that is -1, it sums the input bits that the next
    row of `sums` marks.
    """

    def __init__(self, sums: Bytes, sources: NDArray[np.int64] | None = None) -> None:
        sources = np.full(len(sums), -1) if sources is None else sources
        self._together = max(1, LIMB // max(sums.shape[1], len(sources)))
        if self._together > 1:  # Short words go several to a limb.
            whole = np.eye(sums.shape[1], dtype=np.uint8)[sources]
            whole[sources < 0] = sums
            sums = np.kron(np.eye(self._together, dtype=np.uint8), whole)
            sources = np.full(len(sums), -1)
        self._inputs, self._outputs = sums.shape[1], len(sources)
        self._tables = np.empty(
            (ceil_div(len(sums), LIMB), round_up(self._inputs, LIMB) // 8, 256), np.int64
        )
        for limb, table in enumerate(self._tables):
            rows = sums[limb * LIMB : (limb + 1) * LIMB]
            table[:] = limb_tables(numbers(rows.T) << LIMB - len(rows))

        summed = (sources < 0).cumsum() - 1
        limbs = np.where(sources < 0, summed // LIMB, -1)
        offsets = np.where(sources < 0, summed % LIMB, sources)
        starts = np.flatnonzero(np.diff(limbs, prepend=-2) | np.diff(offsets, prepend=0) - 1)
        sizes = np.diff(starts, append=len(sources))
        self._segments = np.stack((limbs[starts], offsets[starts], sizes), axis=1).astype(np.int64)

    def apply(self, words: Bytes, count: int) -> Bytes:
        """Missing input counts as zeros. The output may run on past the last word."""
        count = ceil_div(count, self._together)
        size = ceil_div(count * self._outputs, 8)
        target, limbs = np.empty(size + SLACK, np.uint8), np.empty(len(self._tables), np.int64)
        map_words(words, self._inputs, count, self._tables, self._segments, limbs, target)
        return target[:size]
