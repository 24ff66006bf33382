"""How a Python stub becomes an operation that numba can compile."""

import inspect
import operator
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from fecstream_codecs.kernels.vector.registers import BYTES, I64, Builder, Value

Index = int | tuple[int, ...]
Stub = TypeVar("Stub", bound=Callable[..., Any])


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


class Longs(Protocol):
    """8 unsigned 64-bit numbers. Arithmetic wraps."""

    def __xor__(self, other: "Longs") -> "Longs": ...
    def __and__(self, other: "Longs") -> "Longs": ...
    def __add__(self, other: "Longs") -> "Longs": ...
    def __mul__(self, other: "Longs") -> "Longs": ...
    def __rshift__(self, other: "Longs") -> "Longs": ...


class _VectorType(types.Type):  # type: ignore[misc]
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _REGISTERS[numba_type.name])


VECTOR, LONGS = _VectorType("Vector"), _VectorType("Longs")
WORDS16, WORDS64 = ir.VectorType(ir.IntType(16), 32), ir.VectorType(I64, 8)
_REGISTERS = {"Vector": BYTES, "Longs": WORDS64}


class Site:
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
        item = self.kinds[argument].dtype.bitwidth // 8
        strides = [*cgutils.unpack_tuple(builder, array.strides)[:-1], I64(item)]
        index += [I64(0)] * (len(shape) - len(index))
        if context.enable_boundscheck and size:
            last = builder.add(index[-1], I64((size - 1) // item))
            for at, length in zip([*index, last], [*shape, shape[-1]], strict=True):
                # numba lets a negative index count from the end, but these do not wrap.
                at = builder.select(builder.icmp_signed("<", at, I64(0)), length, at)
                cgutils.do_boundscheck(context, builder, at, length)
        address = builder.bitcast(array.data, cgutils.voidptr_t)
        for at, stride in zip(index, strides, strict=True):
            address = builder.gep(address, [builder.mul(at, stride)])
        return address


def operation(result: Any, emit: Callable[[Site], Value]) -> Callable[[Stub], Stub]:
    def define(stub: Stub) -> Stub:
        def typer(*_: Any) -> Any:
            return result

        def lower(context: Any, builder: Builder, signature: Any, values: list[Value]) -> Value:
            value = emit(Site(context, builder, signature.args, values))
            return context.get_dummy_value() if result is types.none else value

        typer.__signature__ = inspect.signature(stub)  # type: ignore[attr-defined]
        type_callable(stub)(lambda _: typer)
        lower_builtin(stub, types.VarArg(types.Any))(lower)
        return stub

    return define


def _operator(
    symbols: list[Any], emit: Callable[[Builder, Value, Value], Value], kind: Any = VECTOR
) -> None:
    def typer(x: Any, y: Any) -> Any:
        return kind if x == y == kind else None

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        lower_builtin(symbol, kind, kind)(lambda _, builder, __, xy: emit(builder, *xy))


def _comparison(relation: str) -> Callable[[Builder, Value, Value], Value]:
    return lambda builder, x, y: builder.sext(builder.icmp_unsigned(relation, x, y), BYTES)


_operator([operator.xor, operator.ixor], ir.IRBuilder.xor)
_operator([operator.and_, operator.iand], ir.IRBuilder.and_)
_operator([operator.or_, operator.ior], ir.IRBuilder.or_)
_operator([operator.add, operator.iadd], ir.IRBuilder.add)
_operator([operator.sub, operator.isub], ir.IRBuilder.sub)
_operator([operator.xor, operator.ixor], ir.IRBuilder.xor, LONGS)
_operator([operator.and_, operator.iand], ir.IRBuilder.and_, LONGS)
_operator([operator.add, operator.iadd], ir.IRBuilder.add, LONGS)
_operator([operator.mul, operator.imul], ir.IRBuilder.mul, LONGS)
_operator([operator.rshift], ir.IRBuilder.lshr, LONGS)
_operator([operator.lt], _comparison("<"))
_operator([operator.le], _comparison("<="))
_operator([operator.eq], _comparison("=="))
_operator([operator.ne], _comparison("!="))
