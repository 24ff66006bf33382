"""The vector layer: 64 byte lanes that kernels use like a number, on any processor.

This package is the only place that knows LLVM or an instruction set.
"""

from fecstream_codecs.kernels.vector.glue import Vector
from fecstream_codecs.kernels.vector.operations import (
    TILE_COLUMNS,
    TILE_ROWS,
    any_set,
    carryless_fold,
    count_bits,
    count_ones,
    first_lane,
    highest,
    invert,
    lane_mask,
    load,
    load_big_endian,
    load_pairs,
    load_triples,
    load_word,
    multiply,
    permute,
    prefetch,
    splat,
    store,
    store_big_endian,
    store_woven,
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
    "count_bits",
    "count_ones",
    "first_lane",
    "highest",
    "invert",
    "lane_mask",
    "load",
    "load_big_endian",
    "load_pairs",
    "load_triples",
    "load_word",
    "multiply",
    "permute",
    "prefetch",
    "splat",
    "store",
    "store_big_endian",
    "store_woven",
    "transform",
    "transpose_tile",
    "where",
]
