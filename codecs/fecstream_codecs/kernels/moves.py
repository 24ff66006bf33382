"""Kernels that move bytes without changing them."""

from fecstream_codecs.kernels.jit import Cube, CubeOut, kernel
from fecstream_codecs.kernels.vector import TILE_COLUMNS, TILE_ROWS, transpose_tile


@kernel
def transpose(sources: Cube, targets: CubeOut) -> None:
    """targets[m, j, i] = sources[m, i, j]"""
    count, rows, columns = sources.shape
    for m in range(count):
        source, target = sources[m], targets[m]
        if rows < TILE_ROWS or columns < TILE_COLUMNS:
            for i in range(rows):
                for j in range(columns):
                    target[j, i] = source[i, j]
            continue
        for top in range(0, rows, 2 * TILE_ROWS):  # Two tiles fill a cache line of the target.
            for left in range(0, columns, TILE_COLUMNS):
                # Tiles at the edges overlap their neighbours instead of sticking out.
                j = min(left, columns - TILE_COLUMNS)
                for row in range(top, min(top + 2 * TILE_ROWS, rows), TILE_ROWS):
                    i = min(row, rows - TILE_ROWS)
                    transpose_tile(source, (i, j), target, (j, i))
