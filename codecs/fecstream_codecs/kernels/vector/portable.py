"""The back end for any processor, and the definition of what the others must do."""

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.vector.registers import (
    BYTES,
    I8,
    I64,
    LANES,
    Builder,
    Value,
    broadcast,
    constant,
    read,
    write,
)


def polynomial_product(x: Bytes, y: Bytes, modulus: int) -> Bytes:
    """Shift-and-add multiplication in the binary field that `modulus` defines."""
    degree = modulus.bit_length() - 1
    shifted = x.astype(np.uint16)
    product = np.zeros(np.broadcast_shapes(x.shape, y.shape), np.uint16)
    for bit in range(degree):
        product ^= shifted * (y >> bit & 1)
        shifted = shifted << 1 ^ (shifted >> (degree - 1)) * modulus
    return product.astype(np.uint8)


class Portable:
    """Plain LLVM vector code.

    Each back end multiplies lanes in the GF(256) that suits its instructions, its *native field*.
    All fields of that size are isomorphic, so a code moves in and out with one `transform`.
    """

    name = "portable"
    features: tuple[str, ...] = ()
    has_carryless_multiply = False

    def native_product(self, x: Bytes, y: Bytes) -> Bytes:
        """What `multiply` computes, in numpy, for building tables."""
        return polynomial_product(x, y, 0x11B)

    def pack_maps(self, images: Bytes) -> Bytes:
        """Tables for `transform`. Row i of `images` is where map i sends the bits 1, 2, … 128."""
        return np.ascontiguousarray(images)

    def transform(self, builder: Builder, table: Value, x: Value) -> Value:
        total = constant([0])
        for bit in range(8):
            image = broadcast(builder, read(builder, table, I8, bit))
            total = builder.xor(total, self._if_bit(builder, x, bit, image))
        return total

    def multiply(self, builder: Builder, x: Value, y: Value) -> Value:
        total = constant([0])
        for bit in range(8):
            total = builder.xor(total, self._if_bit(builder, y, bit, x))
            x = builder.xor(builder.add(x, x), self._if_bit(builder, x, 7, constant([0x1B])))
        return total

    def invert(self, builder: Builder, x: Value) -> Value:
        elements = np.arange(256, dtype=np.uint8)
        inverses = (self.native_product(elements[:, None], elements) == 1).argmax(axis=1)
        table = ir.Constant(ir.ArrayType(I8, 256), inverses.tolist())
        name = builder.module.get_unique_name("inverses")
        return self._lane_by_lane(builder, cgutils.global_constant(builder.module, name, table), x)

    def lookup(self, builder: Builder, table: Value, index: Value) -> Value:
        """Within each 16 bytes, table[index], for an index below 16."""
        index = builder.or_(index, constant(lane & ~15 for lane in range(LANES)))
        return self._lane_by_lane(builder, cgutils.alloca_once_value(builder, table), index)

    @staticmethod
    def _lane_by_lane(builder: Builder, table: Value, x: Value) -> Value:
        table = builder.bitcast(table, I8.as_pointer())
        lanes = cgutils.alloca_once(builder, I8, size=LANES)
        write(builder, lanes, x)
        with cgutils.for_range(builder, I64(LANES)) as loop:
            lane = builder.gep(lanes, [loop.index])
            entry = builder.gep(table, [builder.zext(builder.load(lane), I64)])
            builder.store(builder.load(entry), lane)
        return read(builder, lanes, BYTES)

    def carryless_fold(self, builder: Builder, x: Value, y: Value) -> Value:
        raise NotImplementedError("kernels check has_carryless_multiply first")

    @staticmethod
    def _if_bit(builder: Builder, x: Value, bit: int, value: Value) -> Value:
        is_set = builder.icmp_unsigned("!=", builder.and_(x, constant([1 << bit])), constant([0]))
        return builder.and_(builder.sext(is_set, BYTES), value)
