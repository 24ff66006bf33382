"""Kernels that move bytes without changing them.

Byte-symbol words come as `blocks` of shape (count, symbols, depth), in which blocks[i, :, j] is
word number i·depth + j. Algorithms want a tile instead: 64 words, one in each lane.
"""

from fecstream_codecs.kernels.jit import Cube, CubeOut, Rows, RowsOut, kernel, subroutine
from fecstream_codecs.kernels.vector import (
    LANES,
    TILE_COLUMNS,
    TILE_ROWS,
    load,
    prefetch,
    splat,
    store,
    transpose_tile,
)


@subroutine
def transpose_matrix(source: Rows, target: RowsOut) -> None:
    rows, columns = source.shape
    if rows < TILE_ROWS or columns < TILE_COLUMNS:
        for i in range(rows):
            for j in range(columns):
                target[j, i] = source[i, j]
        return
    for top in range(0, rows, 2 * TILE_ROWS):  # Two tiles fill a cache line of the target.
        for left in range(0, columns, TILE_COLUMNS):
            # Tiles at the edges overlap their neighbours instead of sticking out.
            j = min(left, columns - TILE_COLUMNS)
            for row in range(top, min(top + 2 * TILE_ROWS, rows), TILE_ROWS):
                i = min(row, rows - TILE_ROWS)
                transpose_tile(source, (i, j), target, (j, i))


@kernel
def transpose(sources: Cube, targets: CubeOut) -> None:
    """targets[m, j, i] = sources[m, i, j]"""
    for m in range(len(sources)):
        transpose_matrix(sources[m], targets[m])


@subroutine
def gather_words(blocks: Cube, first: int, tile: RowsOut) -> None:
    """Put symbol i of the 64 words from `first` on in tile[i]. Words past the last are zero."""
    count, symbols, depth = blocks.shape
    block, column = divmod(first, depth)
    if column + LANES <= depth:
        for i in range(symbols):
            store(tile, i, load(blocks, (block, i, column)))
            # No processor follows this many streams by itself.
            prefetch(blocks, (block, i, column + 2 * LANES))
        return
    lanes = min(LANES, count * depth - first)
    if lanes < LANES:
        for i in range(symbols):
            store(tile, i, splat(0))
    if depth == 1:
        transpose_matrix(blocks[first : first + lanes, :, 0], tile)
        return
    for lane in range(lanes):
        block, column = divmod(first + lane, depth)
        for i in range(symbols):
            tile[i, lane] = blocks[block, i, column]


@subroutine
def scatter_words(tile: Rows, first: int, blocks: CubeOut) -> None:
    """The reverse of `gather_words`."""
    count, symbols, depth = blocks.shape
    block, column = divmod(first, depth)
    lanes = min(LANES, count * depth - first)
    if column + LANES <= depth:
        for i in range(symbols):
            store(blocks, (block, i, column), load(tile, i))
            prefetch(blocks, (block, i, column + 2 * LANES))
    elif depth == 1:
        transpose_matrix(tile[:symbols, :lanes], blocks[first : first + lanes, :, 0])
    else:
        for lane in range(lanes):
            block, column = divmod(first + lane, depth)
            for i in range(symbols):
                blocks[block, i, column] = tile[i, lane]
