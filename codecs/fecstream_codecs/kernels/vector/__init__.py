"""The vector layer: 64 byte lanes that kernels use like a number, on any processor.

This package is the only place that knows LLVM or an instruction set.
"""

from fecstream_codecs.kernels.vector.operations import (
    TILE_COLUMNS,
    TILE_ROWS,
    Vector,
    any_set,
    carryless_fold,
    count_ones,
    highest,
    invert,
    load,
    load_word,
    multiply,
    permute,
    prefetch,
    splat,
    store,
    transform,
    transpose_tile,
    where,
)
from fecstream_codecs.kernels.vector.registers import LANES
from fecstream_codecs.kernels.vector.selection import BACKEND

__all__ = [
    "BACKEND",
    "LANES",
    "TILE_COLUMNS",
    "TILE_ROWS",
    "Vector",
    "any_set",
    "carryless_fold",
    "count_ones",
    "highest",
    "invert",
    "load",
    "load_word",
    "multiply",
    "permute",
    "prefetch",
    "splat",
    "store",
    "transform",
    "transpose_tile",
    "where",
]
