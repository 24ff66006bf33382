"""Operations on lanes of 64 bits, which the digest works in."""

from llvmlite import ir
from numba import types

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.vector.glue import LONGS, WORDS64, Index, Longs, Site, operation
from fecstream_codecs.kernels.vector.registers import (
    I64,
    LANES,
    Value,
    broadcast,
    pick,
    read,
    write,
)


def _splat_longs(site: Site) -> Value:
    return site.builder.bitcast(broadcast(site.builder, site.integer(0, types.uint64)), WORDS64)


def _swap_pairs(site: Site) -> Value:
    x = site.values[0]
    return pick(site.builder, x, x, (lane ^ 1 for lane in range(WORDS64.count)))


def _high_product(site: Site) -> Value:
    builder, wide = site.builder, ir.IntType(128)
    x, y = (builder.zext(site.integer(argument, types.uint64), wide) for argument in (0, 1))
    return builder.trunc(builder.lshr(builder.mul(x, y), wide(64)), I64)


@operation(LONGS, lambda site: read(site.builder, site.address(0, LANES), WORDS64))
def load_longs(array: Bytes, index: Index) -> Longs:
    """The 64 bytes that start at `index`, as little-endian numbers."""
    raise NotImplementedError


@operation(types.none, lambda site: write(site.builder, site.address(0, LANES), site.values[2]))
def store_longs(array: Bytes, index: Index, x: Longs) -> None:
    """The reverse of `load_longs`."""


@operation(LONGS, _splat_longs)
def splat_longs(value: int) -> Longs:
    """`value` in every lane."""
    raise NotImplementedError


@operation(LONGS, _swap_pairs)
def swap_pairs(x: Longs) -> Longs:
    """Lanes 0 and 1 change places, and so do 2 and 3, and so on."""
    raise NotImplementedError


@operation(types.uint64, _high_product)
def high_product(x: int, y: int) -> int:
    """The upper 64 bits of the product of two uint64."""
    raise NotImplementedError
