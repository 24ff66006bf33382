"""Lanes of float32 that can trade places, as the paths of a list decoder do.

A mask is an integer in which bit i stands for lane i.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.vector.glue import Index, Site, _operator, operation
from fecstream_codecs.kernels.vector.registers import (
    I32,
    I64,
    Builder,
    Value,
    call,
    pick,
    read,
    write,
)
from fecstream_codecs.kernels.vector.selection import BACKEND, FEATURES

FLOAT_LANES = 32
FLOATS_SIZE = 4 * FLOAT_LANES
"""In bytes."""
_SINGLES = ir.VectorType(ir.FloatType(), FLOAT_LANES)
_FLAGS = ir.VectorType(ir.IntType(1), FLOAT_LANES)
_NUMBERS = ir.VectorType(I32, FLOAT_LANES)


class Floats(Protocol):
    """32 numbers in single precision. None may be NaN."""

    def __add__(self, other: "Floats") -> "Floats": ...
    def __sub__(self, other: "Floats") -> "Floats": ...
    def __mul__(self, other: "Floats") -> "Floats": ...


class _FloatsType(types.Type):  # type: ignore[misc]
    pass


@register_model(_FloatsType)
class _FloatsModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _SINGLES)


FLOATS = _FloatsType("Floats")
_operator([operator.add, operator.iadd], ir.IRBuilder.fadd, FLOATS)
_operator([operator.sub, operator.isub], ir.IRBuilder.fsub, FLOATS)
_operator([operator.mul, operator.imul], ir.IRBuilder.fmul, FLOATS)


def _intrinsic(name: str) -> Callable[[Site], Value]:
    return lambda site: call(site.builder, f"llvm.{name}.v{FLOAT_LANES}f32", _SINGLES, *site.values)


def _splat(site: Site) -> Value:
    value = site.context.cast(site.builder, site.values[0], site.kinds[0], types.float32)
    single = site.builder.insert_element(_SINGLES(None), value, I32(0))
    return pick(site.builder, single, single, [0] * FLOAT_LANES)


def _extreme(builder: Builder, relation: str, x: Value, y: Value) -> Value:
    return builder.select(builder.fcmp_ordered(relation, x, y), x, y)


def _comparison(relation: str) -> Callable[[Site], Value]:
    def emit(site: Site) -> Value:
        flags = site.builder.fcmp_ordered(relation, *site.values)
        return site.builder.zext(site.builder.bitcast(flags, I32), I64)

    return emit


def _choose(site: Site) -> Value:
    flags = site.builder.bitcast(site.integer(0, types.uint32), _FLAGS)
    return site.builder.select(flags, *site.values[1:])


def _over_groups(relation: str) -> Callable[[Site], Value]:
    def emit(site: Site) -> Value:
        builder, width = site.builder, site.integer(1, types.int64)
        result = cgutils.alloca_once_value(builder, site.values[0])
        for distance in 1, 2, 4, 8, 16:
            with builder.if_then(builder.icmp_signed(">", width, I64(distance))):
                x = builder.load(result)
                partner = pick(builder, x, x, (lane ^ distance for lane in range(FLOAT_LANES)))
                builder.store(_extreme(builder, relation, x, partner), result)
        return builder.load(result)

    return emit


def _kept_in_place(builder: Builder, value: Value) -> Value:
    """The same value, but LLVM cannot move what is done with it out of a loop."""
    slot = cgutils.alloca_once_value(builder, value)
    builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r,~{memory}", [slot], True)
    return builder.load(slot)


def _shuffle_register(builder: Builder, x: Value, order: Value) -> Value:
    """LLVM has no shuffle by a variable, but it sees one in these moves if they stay together."""
    count = x.type.count
    order, result = builder.and_(order, order.type([count - 1] * count)), x.type(None)
    for lane in map(I32, range(count)):
        value = builder.extract_element(x, builder.extract_element(order, lane))
        result = builder.insert_element(result, value, lane)
    return result


def _shuffle_in_registers(builder: Builder, x: Value, numbers: Value, count: int) -> Value:
    starts = range(0, FLOAT_LANES, count)
    sources, orders = (
        [pick(builder, whole, whole, range(start, start + count)) for start in starts]
        for whole in (x, _kept_in_place(builder, numbers))
    )
    pieces = []
    for order in orders:
        piece = _shuffle_register(builder, sources[0], order)
        for start, source in zip(starts[1:], sources[1:], strict=True):
            reaches = builder.icmp_signed(">=", order, order.type([start] * count))
            piece = builder.select(reaches, _shuffle_register(builder, source, order), piece)
        pieces.append(piece)
    while len(pieces) > 1:
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [pick(builder, low, high, range(2 * low.type.count)) for low, high in pairs]
    return pieces[0]


def _shuffle_in_memory(builder: Builder, x: Value, numbers: Value) -> Value:
    lanes = builder.bitcast(cgutils.alloca_once_value(builder, x), _SINGLES.element.as_pointer())
    result = _SINGLES(None)
    for lane in map(I32, range(FLOAT_LANES)):
        value = builder.load(builder.gep(lanes, [builder.extract_element(numbers, lane)]))
        result = builder.insert_element(result, value, lane)
    return result


def _shuffled(site: Site) -> Value:
    x, numbers = site.values[0], site.builder.fptosi(site.values[1], _NUMBERS)
    if "avx2" in BACKEND.features or "avx512f" in BACKEND.features:
        # LLVM joins narrower pieces than the processor's, and then no longer sees the shuffle.
        return _shuffle_in_registers(site.builder, x, numbers, 16 if "avx512f" in FEATURES else 8)
    return _shuffle_in_memory(site.builder, x, numbers)


@operation(FLOATS, lambda site: read(site.builder, site.address(0, FLOATS_SIZE), _SINGLES))
def load_floats(array: Bytes, index: Index) -> Floats:
    """The FLOATS_SIZE bytes that start at `index`."""
    raise NotImplementedError


@operation(
    types.none, lambda site: write(site.builder, site.address(0, FLOATS_SIZE), site.values[2])
)
def store_floats(array: Bytes, index: Index, x: Floats) -> None:
    """The reverse of `load_floats`."""


@operation(FLOATS, _splat)
def splat_floats(value: float) -> Floats:
    """`value` in every lane."""
    raise NotImplementedError


@operation(FLOATS, lambda _: _SINGLES([float(lane) for lane in range(FLOAT_LANES)]))
def lane_numbers() -> Floats:
    """0, 1, 2 and so on."""
    raise NotImplementedError


@operation(FLOATS, _intrinsic("fabs"))
def absolute(x: Floats) -> Floats:
    """In each lane."""
    raise NotImplementedError


@operation(FLOATS, _intrinsic("copysign"))
def with_sign(size: Floats, sign: Floats) -> Floats:
    """The magnitude of the first and the sign of the second."""
    raise NotImplementedError


@operation(FLOATS, lambda site: _extreme(site.builder, "<", *site.values))
def lesser(x: Floats, y: Floats) -> Floats:
    """In each lane."""
    raise NotImplementedError


@operation(FLOATS, lambda site: _extreme(site.builder, ">", *site.values))
def greater(x: Floats, y: Floats) -> Floats:
    """In each lane."""
    raise NotImplementedError


@operation(types.int64, _comparison("<"))
def below(x: Floats, y: Floats) -> int:
    """The mask of the lanes where x < y."""
    raise NotImplementedError


@operation(types.int64, _comparison("=="))
def matching(x: Floats, y: Floats) -> int:
    """The mask of the lanes where x = y."""
    raise NotImplementedError


@operation(FLOATS, _choose)
def choose(mask: int, yes: Floats, no: Floats) -> Floats:
    """`yes` in the lanes of the mask, and `no` in the others."""
    raise NotImplementedError


@operation(FLOATS, _over_groups("<"))
def group_minimum(x: Floats, width: int) -> Floats:
    """The lanes are in groups of `width`, a power of two. Each gets the least of its group."""
    raise NotImplementedError


@operation(FLOATS, _over_groups(">"))
def group_maximum(x: Floats, width: int) -> Floats:
    """Each lane gets the greatest of its group."""
    raise NotImplementedError


@operation(FLOATS, _shuffled)
def shuffled(x: Floats, order: Floats) -> Floats:
    """x[order], where `order` holds lane numbers."""
    raise NotImplementedError
