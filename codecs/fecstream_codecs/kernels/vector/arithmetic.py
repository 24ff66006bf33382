"""Operations on lanes that hold log-likelihood ratios and path metrics."""

from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fecstream_codecs.kernels.vector.glue import VECTOR, WORDS16, Site, Vector, operation
from fecstream_codecs.kernels.vector.registers import BYTES, LANES, Value, broadcast, call


def _intrinsic(name: str) -> Callable[[Site], Value]:
    def emit(site: Site) -> Value:
        kind = site.values[0].type
        may_wrap = [cgutils.false_bit] if name == "abs" else []
        full_name = f"llvm.{name}.v{kind.count}i{kind.element.width}"
        return call(site.builder, full_name, kind, *site.values, *may_wrap)

    return emit


def _splat_shorts(site: Site, argument: int) -> Value:
    return site.builder.bitcast(
        broadcast(site.builder, site.integer(argument, types.int16)), WORDS16
    )


def _scaled(site: Site) -> Value:
    builder, pairs = site.builder, site.builder.bitcast(site.values[0], WORDS16)
    low, eight = (ir.Constant(WORDS16, [value] * WORDS16.count) for value in (0xFF, 8))
    even, odd = (
        builder.add(builder.mul(part, _splat_shorts(site, 1)), _splat_shorts(site, 2))
        for part in (builder.and_(pairs, low), builder.lshr(pairs, eight))
    )
    return builder.bitcast(
        builder.or_(builder.lshr(even, eight), builder.and_(odd, builder.not_(low))), BYTES
    )


def _bit_costs(site: Site) -> Value:
    builder, ratio = site.builder, site.values[0]
    if_one = call(builder, f"llvm.smax.v{LANES}i8", BYTES, ratio, ir.Constant(BYTES, None))
    return cgutils.pack_array(builder, [builder.sub(if_one, ratio), if_one])


@operation(VECTOR, _intrinsic("umin"))
def minimum(x: Vector, y: Vector) -> Vector:
    """The smaller in each lane, as unsigned bytes."""
    raise NotImplementedError


@operation(VECTOR, _intrinsic("umax"))
def maximum(x: Vector, y: Vector) -> Vector:
    """The larger in each lane, as unsigned bytes."""
    raise NotImplementedError


@operation(VECTOR, _intrinsic("uadd.sat"))
def unsigned_sum(x: Vector, y: Vector) -> Vector:
    """x + y, held at 255."""
    raise NotImplementedError


@operation(VECTOR, _intrinsic("sadd.sat"))
def signed_sum(x: Vector, y: Vector) -> Vector:
    """x + y as int8, held at -128 and 127."""
    raise NotImplementedError


@operation(VECTOR, _intrinsic("ssub.sat"))
def signed_difference(x: Vector, y: Vector) -> Vector:
    """x - y as int8, held at -128 and 127."""
    raise NotImplementedError


@operation(VECTOR, _intrinsic("abs"))
def magnitude(x: Vector) -> Vector:
    """From int8 to an unsigned byte."""
    raise NotImplementedError


@operation(types.UniTuple(VECTOR, 2), _bit_costs)
def bit_costs(ratio: Vector) -> tuple[Vector, Vector]:
    """How far an int8 ratio goes against a 0 and against a 1, as unsigned bytes. One is zero."""
    raise NotImplementedError


@operation(VECTOR, _scaled)
def scaled(x: Vector, factor: int, bias: int) -> Vector:
    """(x·factor + bias) // 256, for unsigned bytes whose result is still a byte."""
    raise NotImplementedError
