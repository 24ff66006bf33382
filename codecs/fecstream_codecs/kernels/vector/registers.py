"""LLVM building blocks that the back ends share."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

Builder: TypeAlias = Any
Value: TypeAlias = Any

# One cache line on every back end. Narrower registers take a vector in pieces.
LANES = 64
I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
BYTES = ir.VectorType(I8, LANES)


def constant(pattern: Iterable[int]) -> Value:
    """A vector that repeats `pattern`."""
    values = [int(value) for value in pattern]
    return ir.Constant(BYTES, values * (LANES // len(values)))


def call(builder: Builder, name: str, result: Any, *arguments: Value) -> Value:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def read(builder: Builder, address: Value, kind: Any, offset: int = 0) -> Value:
    address = builder.gep(address, [I64(offset)])
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)


def write(builder: Builder, address: Value, value: Value) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=1)


def pick(builder: Builder, first: Value, second: Value, order: Iterable[int]) -> Value:
    """The elements of `first` followed by `second` that `order` names."""
    indices = list(order)
    mask = ir.Constant(ir.VectorType(I32, len(indices)), indices)
    return builder.shuffle_vector(first, second, mask)


def broadcast(builder: Builder, scalar: Value) -> Value:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, I32(0))
    spread = pick(builder, single, single, [0] * (8 * LANES // scalar.type.width))
    return builder.bitcast(spread, BYTES)


def piecewise(
    builder: Builder, width: int, emit: Callable[..., Value], vectors: Sequence[Value]
) -> Value:
    """Apply an instruction that takes `width` bytes at a time to whole vectors."""
    pieces = [
        emit(*(pick(builder, vector, vector, range(at, at + width)) for vector in vectors))
        for at in range(0, LANES, width)
    ]
    while len(pieces) > 1:
        width *= 2
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [pick(builder, low, high, range(width)) for low, high in pairs]
    return pieces[0]
