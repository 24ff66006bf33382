"""The vector layer: 64 byte lanes that kernels use like a number, on any processor.

This package is the only place that knows LLVM or an instruction set. Its module `floats`
has lanes of another kind, with operations of their own.
"""

from fecstream_codecs.kernels.vector.arithmetic import (
    bit_costs,
    magnitude,
    maximum,
    minimum,
    scaled,
    signed_difference,
    signed_sum,
    unsigned_sum,
)
from fecstream_codecs.kernels.vector.glue import Longs, Vector
from fecstream_codecs.kernels.vector.longs import (
    high_product,
    load_longs,
    splat_longs,
    store_longs,
    swap_pairs,
)
from fecstream_codecs.kernels.vector.operations import (
    TILE_COLUMNS,
    TILE_ROWS,
    any_set,
    carryless_fold,
    count_ones,
    first_lane,
    highest,
    invert,
    lane_mask,
    lane_sum,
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
    to_cache_line,
    transform,
    transpose_tile,
    weights,
    where,
)
from fecstream_codecs.kernels.vector.registers import LANES
from fecstream_codecs.kernels.vector.selection import BACKEND
