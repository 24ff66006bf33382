"""The operations that kernels call. Each stub gives the meaning, and its decorator the code.

An index is an integer or a tuple, as in numpy; one that stops short means the start of that row.
The last axis of an array must be contiguous.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from fecstream_codecs.buffers import Bytes
from fecstream_codecs.kernels.vector.registers import (
    BYTES,
    I8,
    I32,
    I64,
    LANES,
    Builder,
    Value,
    broadcast,
    call,
    constant,
    pick,
    read,
    write,
)
from fecstream_codecs.kernels.vector.selection import BACKEND

Index = int | tuple[int, ...]
Stub = TypeVar("Stub", bound=Callable[..., Any])
TILE_ROWS, TILE_COLUMNS = 32, 16


class Vector(Protocol):
    """64 unsigned bytes. Arithmetic wraps; a comparison gives 0xFF where true and 0 elsewhere."""

    def __xor__(self, other: "Vector") -> "Vector": ...
    def __and__(self, other: "Vector") -> "Vector": ...
    def __or__(self, other: "Vector") -> "Vector": ...
    def __add__(self, other: "Vector") -> "Vector": ...
    def __sub__(self, other: "Vector") -> "Vector": ...
    def __lt__(self, other: "Vector") -> "Vector": ...
    def __le__(self, other: "Vector") -> "Vector": ...
    def __eq__(self, other: "Vector") -> "Vector": ...  # type: ignore[override]
    def __ne__(self, other: "Vector") -> "Vector": ...  # type: ignore[override]


class _VectorType(types.Type):  # type: ignore[misc]
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, BYTES)


_VECTOR = _VectorType("Vector")


class _Site:
    """One call of an operation in the function that numba is compiling."""

    def __init__(self, context: Any, builder: Builder, kinds: Any, values: list[Value]) -> None:
        self.context, self.builder, self.kinds, self.values = context, builder, kinds, values

    def integer(self, argument: int, kind: Any) -> Value:
        return self.context.cast(self.builder, self.values[argument], self.kinds[argument], kind)

    def address(self, argument: int, size: int, down: int = 0) -> Value:
        """Where array `argument` holds the index that follows it, `down` rows further on."""
        context, builder, index_kind = self.context, self.builder, self.kinds[argument + 1]
        array = context.make_array(self.kinds[argument])(context, builder, self.values[argument])
        if isinstance(index_kind, types.BaseTuple):
            parts = zip(
                cgutils.unpack_tuple(builder, self.values[argument + 1]), index_kind, strict=True
            )
            index = [context.cast(builder, part, kind, types.intp) for part, kind in parts]
        else:
            index = [self.integer(argument + 1, types.intp)]
        index[0] = builder.add(index[0], I64(down))
        shape = cgutils.unpack_tuple(builder, array.shape)
        strides = [*cgutils.unpack_tuple(builder, array.strides)[:-1], I64(1)]
        index += [I64(0)] * (len(shape) - len(index))
        if context.enable_boundscheck and size:
            last = builder.add(index[-1], I64(size - 1))
            for at, length in zip([*index, last], [*shape, shape[-1]], strict=True):
                # numba lets a negative index count from the end, but these do not wrap.
                at = builder.select(builder.icmp_signed("<", at, I64(0)), length, at)
                cgutils.do_boundscheck(context, builder, at, length)
        address = array.data
        for at, stride in zip(index, strides, strict=True):
            address = builder.gep(address, [builder.mul(at, stride)])
        return address


def _operation(result: Any, emit: Callable[[_Site], Value]) -> Callable[[Stub], Stub]:
    def define(stub: Stub) -> Stub:
        def typer(*_: Any) -> Any:
            return result

        def lower(context: Any, builder: Builder, signature: Any, values: list[Value]) -> Value:
            value = emit(_Site(context, builder, signature.args, values))
            return context.get_dummy_value() if result is types.none else value

        typer.__signature__ = inspect.signature(stub)  # type: ignore[attr-defined]
        type_callable(stub)(lambda _: typer)
        lower_builtin(stub, types.VarArg(types.Any))(lower)
        return stub

    return define


def _operator(symbols: list[Any], emit: Callable[[Builder, Value, Value], Value]) -> None:
    def typer(x: Any, y: Any) -> Any:
        return _VECTOR if x == y == _VECTOR else None

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        lower_builtin(symbol, _VECTOR, _VECTOR)(lambda _, builder, __, xy: emit(builder, *xy))


def _comparison(relation: str) -> Callable[[Builder, Value, Value], Value]:
    return lambda builder, x, y: builder.sext(builder.icmp_unsigned(relation, x, y), BYTES)


_operator([operator.xor, operator.ixor], ir.IRBuilder.xor)
_operator([operator.and_, operator.iand], ir.IRBuilder.and_)
_operator([operator.or_, operator.ior], ir.IRBuilder.or_)
_operator([operator.add, operator.iadd], ir.IRBuilder.add)
_operator([operator.sub, operator.isub], ir.IRBuilder.sub)
_operator([operator.lt], _comparison("<"))
_operator([operator.le], _comparison("<="))
_operator([operator.eq], _comparison("=="))
_operator([operator.ne], _comparison("!="))


def _where(site: _Site) -> Value:
    mask, yes, no = site.values
    return site.builder.select(site.builder.icmp_signed("<", mask, constant([0])), yes, no)


def _any_set(site: _Site) -> Value:
    words = site.builder.bitcast(site.values[0], ir.VectorType(I64, LANES // 8))
    merged = call(site.builder, f"llvm.vector.reduce.or.v{LANES // 8}i64", I64, words)
    return site.builder.icmp_unsigned("!=", merged, I64(0))


def _highest(site: _Site) -> Value:
    byte = call(site.builder, f"llvm.vector.reduce.umax.v{LANES}i8", I8, site.values[0])
    return site.builder.zext(byte, I64)


def _prefetch(site: _Site) -> None:
    for_reading, into_l2, as_data = I32(0), I32(2), I32(1)
    arguments = site.address(0, 0), for_reading, into_l2, as_data
    call(site.builder, "llvm.prefetch.p0", ir.VoidType(), *arguments)


def _transpose_tile(site: _Site) -> None:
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


@_operation(_VECTOR, lambda site: read(site.builder, site.address(0, LANES), BYTES))
def load(array: Bytes, index: Index) -> Vector:
    """The 64 bytes that start at `index`."""
    raise NotImplementedError


@_operation(types.none, lambda site: write(site.builder, site.address(0, LANES), site.values[2]))
def store(array: Bytes, index: Index, x: Vector) -> None:
    """Write the 64 bytes that start at `index`."""


@_operation(types.none, _prefetch)
def prefetch(array: Bytes, index: Index) -> None:
    """Start fetching `index` into the cache. It may lie outside the array."""


@_operation(types.uint64, lambda site: read(site.builder, site.address(0, 8), I64))
def load_word(array: Bytes, index: Index) -> Any:
    """The little-endian uint64 that starts at `index`."""


@_operation(types.intp, lambda site: site.builder.ctpop(site.integer(0, types.uint64)))
def count_ones(word: Any) -> int:
    """The Hamming weight of a 64-bit word."""
    raise NotImplementedError


@_operation(_VECTOR, lambda site: broadcast(site.builder, site.integer(0, types.uint8)))
def splat(byte: int) -> Vector:
    """`byte` in every lane."""
    raise NotImplementedError


@_operation(_VECTOR, _where)
def where(mask: Vector, yes: Vector, no: Vector) -> Vector:
    """`yes` in the lanes where the comparison `mask` held, and `no` in the others."""
    raise NotImplementedError


@_operation(types.boolean, _any_set)
def any_set(x: Vector) -> bool:
    """Whether any lane is not zero."""
    raise NotImplementedError


@_operation(types.intp, _highest)
def highest(x: Vector) -> int:
    """The largest lane."""
    raise NotImplementedError


@_operation(
    _VECTOR, lambda site: BACKEND.transform(site.builder, site.address(0, 8), site.values[2])
)
def transform(maps: Bytes, which: int, x: Vector) -> Vector:
    """Apply a GF(2)-linear map, a row of `BACKEND.pack_maps`, to each lane.

    Multiplying by a constant is such a map, in any field and any basis.
    """
    raise NotImplementedError


@_operation(_VECTOR, lambda site: BACKEND.multiply(site.builder, *site.values))
def multiply(x: Vector, y: Vector) -> Vector:
    """The lane-by-lane product in the back end's native field."""
    raise NotImplementedError


@_operation(_VECTOR, lambda site: BACKEND.invert(site.builder, *site.values))
def invert(x: Vector) -> Vector:
    """The inverse of each lane in the native field; zero stays zero."""
    raise NotImplementedError


@_operation(_VECTOR, lambda site: BACKEND.lookup(site.builder, *site.values))
def permute(x: Vector, order: Vector) -> Vector:
    """Reorder each 16 bytes. Needs `BACKEND.has_carryless_multiply`."""
    raise NotImplementedError


@_operation(_VECTOR, lambda site: BACKEND.carryless_fold(site.builder, *site.values))
def carryless_fold(x: Vector, y: Vector) -> Vector:
    """In each 16 bytes, low(x)·low(y) + high(x)·high(y), the halves as binary polynomials.

    Needs `BACKEND.has_carryless_multiply`.
    """
    raise NotImplementedError


@_operation(types.none, _transpose_tile)
def transpose_tile(source: Bytes, corner: Index, target: Bytes, target_corner: Index) -> None:
    """Copy TILE_ROWS by TILE_COLUMNS bytes of a matrix, turning rows into columns."""
