"""The operations that kernels call. Each stub gives the meaning, and its decorator the code.

An index is an integer or a tuple, as in numpy; one that stops short means the start of that row.
The last axis of an array must be contiguous.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.vector.glue import VECTOR, Index, Site, Vector, operation
from fecstream_codecs.kernels.vector.registers import (
    BYTES,
    I8,
    I32,
    I64,
    LANES,
    Value,
    broadcast,
    call,
    constant,
    pick,
    read,
    write,
)
from fecstream_codecs.kernels.vector.selection import BACKEND

TILE_ROWS, TILE_COLUMNS = 32, 16


def _where(site: Site) -> Value:
    mask, yes, no = site.values
    return site.builder.select(site.builder.icmp_signed("<", mask, constant([0])), yes, no)


def _any_set(site: Site) -> Value:
    words = site.builder.bitcast(site.values[0], ir.VectorType(I64, LANES // 8))
    merged = call(site.builder, f"llvm.vector.reduce.or.v{LANES // 8}i64", I64, words)
    return site.builder.icmp_unsigned("!=", merged, I64(0))


def _highest(site: Site) -> Value:
    byte = call(site.builder, f"llvm.vector.reduce.umax.v{LANES}i8", I8, site.values[0])
    return site.builder.zext(byte, I64)


def _lane_sum(site: Site) -> Value:
    wide = site.builder.zext(site.values[0], ir.VectorType(I32, LANES))
    total = call(site.builder, f"llvm.vector.reduce.add.v{LANES}i32", I32, wide)
    return site.builder.zext(total, I64)


def _lane_mask(site: Site) -> Value:
    return site.builder.bitcast(site.builder.icmp_signed("<", site.values[0], constant([0])), I64)


def _load_woven(ways: int) -> Callable[[Site], Value]:
    def emit(site: Site) -> Value:
        woven = read(site.builder, site.address(0, ways * LANES), ir.VectorType(I8, ways * LANES))
        strands = [
            pick(site.builder, woven, woven, range(i, ways * LANES, ways)) for i in range(ways)
        ]
        return cgutils.pack_array(site.builder, strands)

    return emit


def _store_woven(site: Site) -> None:
    strands = cgutils.unpack_tuple(site.builder, site.values[2])
    first = pick(site.builder, strands[0], strands[1], range(2 * LANES))
    last = pick(site.builder, strands[-1], strands[-1], range(2 * LANES))
    order = [strand * LANES + lane for lane in range(LANES) for strand in range(len(strands))]
    write(site.builder, site.address(0, len(order)), pick(site.builder, first, last, order))


def _store_big_endian(site: Site) -> None:
    write(site.builder, site.address(0, 8), site.builder.bswap(site.integer(2, types.int64)))


def _prefetch(site: Site) -> None:
    for_reading, into_l2, as_data = I32(0), I32(2), I32(1)
    arguments = site.address(0, 0), for_reading, into_l2, as_data
    call(site.builder, "llvm.prefetch.p0", ir.VoidType(), *arguments)


def _to_cache_line(site: Site) -> Value:
    address = site.builder.ptrtoint(site.address(0, 0), I64)
    return site.builder.and_(site.builder.neg(address), I64(LANES - 1))


def _transpose_tile(site: Site) -> None:
    builder, row = site.builder, ir.VectorType(I8, 16)
    rows = [read(builder, site.address(0, 16, down), row) for down in range(32)]
    rows = [pick(builder, rows[i], rows[i + 16], range(32)) for i in range(16)]
    # Four perfect shuffles transpose a 16 by 16 square; each register holds two squares.
    zips = [
        [half + start + i + other for half in (0, 16) for i in range(8) for other in (0, 32)]
        for start in (0, 8)
    ]
    for _ in range(4):
        rows = [pick(builder, rows[i], rows[i + 8], order) for i in range(8) for order in zips]
    for down, value in enumerate(rows):
        write(builder, site.address(2, 32, down), value)


@operation(VECTOR, lambda site: read(site.builder, site.address(0, LANES), BYTES))
def load(array: Bytes, index: Index) -> Vector:
    """The 64 bytes that start at `index`."""
    raise NotImplementedError


@operation(types.none, lambda site: write(site.builder, site.address(0, LANES), site.values[2]))
def store(array: Bytes, index: Index, x: Vector) -> None:
    """Write the 64 bytes that start at `index`."""


@operation(types.none, _prefetch)
def prefetch(array: Bytes, index: Index) -> None:
    """Start fetching `index` into the cache. It may lie outside the array."""


@operation(types.intp, _to_cache_line)
def to_cache_line(array: Bytes, index: Index) -> int:
    """How many bytes after `index` the next cache line starts: from 0 to 63."""
    raise NotImplementedError


@operation(types.uint64, lambda site: read(site.builder, site.address(0, 8), I64))
def load_word(array: Bytes, index: Index) -> Any:
    """The little-endian uint64 that starts at `index`."""


@operation(types.intp, lambda site: site.builder.ctpop(site.integer(0, types.uint64)))
def count_ones(word: Any) -> int:
    """The Hamming weight of a 64-bit word."""
    raise NotImplementedError


@operation(VECTOR, lambda site: broadcast(site.builder, site.integer(0, types.uint8)))
def splat(byte: int) -> Vector:
    """`byte` in every lane."""
    raise NotImplementedError


@operation(VECTOR, _where)
def where(mask: Vector, yes: Vector, no: Vector) -> Vector:
    """`yes` where `mask` has its top bit set (as after a comparison that held), else `no`."""
    raise NotImplementedError


@operation(types.boolean, _any_set)
def any_set(x: Vector) -> bool:
    """Whether any lane is not zero."""
    raise NotImplementedError


@operation(types.intp, _highest)
def highest(x: Vector) -> int:
    """The largest lane."""
    raise NotImplementedError


@operation(VECTOR, lambda site: BACKEND.transform(site.builder, site.address(0, 8), site.values[2]))
def transform(maps: Bytes, which: int, x: Vector) -> Vector:
    """Apply a GF(2)-linear map, a row of `BACKEND.pack_maps`, to each lane.

    Multiplying by a constant is such a map, in any field and any basis.
    """
    raise NotImplementedError


@operation(VECTOR, lambda site: BACKEND.multiply(site.builder, *site.values))
def multiply(x: Vector, y: Vector) -> Vector:
    """The lane-by-lane product in the back end's native field."""
    raise NotImplementedError


@operation(VECTOR, lambda site: BACKEND.invert(site.builder, *site.values))
def invert(x: Vector) -> Vector:
    """The inverse of each lane in the native field; zero stays zero."""
    raise NotImplementedError


@operation(VECTOR, lambda site: BACKEND.lookup(site.builder, *site.values))
def permute(x: Vector, order: Vector) -> Vector:
    """Within each 16 lanes, x[order]. So `x` can be a table for nibbles."""
    raise NotImplementedError


@operation(VECTOR, lambda site: BACKEND.carryless_fold(site.builder, *site.values))
def carryless_fold(x: Vector, y: Vector) -> Vector:
    """In each 16 bytes, low(x)·low(y) + high(x)·high(y), the halves as binary polynomials.

    Needs `BACKEND.has_carryless_multiply`.
    """
    raise NotImplementedError


@operation(types.none, _transpose_tile)
def transpose_tile(source: Bytes, corner: Index, target: Bytes, target_corner: Index) -> None:
    """Copy TILE_ROWS by TILE_COLUMNS bytes of a matrix, turning rows into columns."""


@operation(types.UniTuple(VECTOR, 2), _load_woven(2))
def load_pairs(array: Bytes, index: Index) -> tuple[Vector, Vector]:
    """128 bytes, dealt out to two vectors in turn."""
    raise NotImplementedError


@operation(types.UniTuple(VECTOR, 3), _load_woven(3))
def load_triples(array: Bytes, index: Index) -> tuple[Vector, Vector, Vector]:
    """192 bytes, dealt out to three vectors in turn."""
    raise NotImplementedError


@operation(types.none, _store_woven)
def store_woven(array: Bytes, index: Index, strands: tuple[Vector, ...]) -> None:
    """Write a byte from each of two or three vectors in turn."""


@operation(VECTOR, lambda site: call(site.builder, f"llvm.ctpop.v{LANES}i8", BYTES, *site.values))
def weights(x: Vector) -> Vector:
    """The set bits in each lane."""
    raise NotImplementedError


@operation(types.intp, _lane_sum)
def lane_sum(x: Vector) -> int:
    """Slow, so count in the lanes for as long as they cannot overflow."""
    raise NotImplementedError


@operation(types.int64, _lane_mask)
def lane_mask(x: Vector) -> int:
    """Bit i is set if lane i has its top bit set, as after a comparison that held."""
    raise NotImplementedError


@operation(
    types.intp, lambda site: site.builder.cttz(site.integer(0, types.int64), cgutils.true_bit)
)
def first_lane(mask: int) -> int:
    """The lowest set bit of a mask that is not zero."""
    raise NotImplementedError


@operation(
    types.int64, lambda site: site.builder.bswap(read(site.builder, site.address(0, 8), I64))
)
def load_big_endian(array: Bytes, index: Index) -> int:
    """The int64 whose most significant byte is at `index`."""
    raise NotImplementedError


@operation(types.none, _store_big_endian)
def store_big_endian(array: Bytes, index: Index, word: int) -> None:
    """The reverse of `load_big_endian`."""
