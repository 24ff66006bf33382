"""AVX2 and NEON: field arithmetic from their 16-entry table look-ups.

The native field is GF(16)[y] / (y^2 + y + NORM). A byte is high·y + low, and a product takes
three GF(16) products, each a sum of logarithms that fit in one look-up.
"""

import numpy as np
from llvmlite import ir

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.vector.portable import Portable, polynomial_product
from fecstream_codecs.kernels.vector.registers import (
    I8,
    I64,
    LANES,
    Builder,
    Value,
    call,
    constant,
    pick,
    piecewise,
    read,
)

NORM = np.array([8], np.uint8)
NIBBLES = np.arange(16, dtype=np.uint8)
# Powers of x modulo x^4 + x + 1, padded to a full table.
EXP = np.array([1, 2, 4, 8, 3, 6, 12, 11, 5, 10, 7, 14, 15, 13, 9, 1], np.uint8)
# Any sum with this keeps its top bit, for which both instruction sets look up a zero.
LOG_OF_ZERO = 0xE0
LOG = [LOG_OF_ZERO, *np.argsort(EXP[:15])]
LOG_OF_INVERSE = [LOG_OF_ZERO, *(-log % 15 for log in LOG[1:])]
HALVES = ir.VectorType(I64, 2)


def _product16(x: Bytes, y: Bytes) -> Bytes:
    return polynomial_product(x, y, 0x13)


class NibbleTables(Portable):
    def native_product(self, x: Bytes, y: Bytes) -> Bytes:
        highs, lows = _product16(x >> 4, y >> 4), _product16(x & 15, y & 15)
        sums = _product16(x >> 4 ^ x & 15, y >> 4 ^ y & 15)
        return (sums ^ lows) << 4 | lows ^ _product16(NORM, highs)

    def pack_maps(self, images: Bytes) -> Bytes:
        tables = np.zeros((len(images), 2, 16), np.uint8)
        for bit in range(4):
            tables ^= images[:, [bit, bit + 4], None] * (NIBBLES >> bit & 1)
        return tables.reshape(-1, 32)

    def transform(self, builder: Builder, table: Value, x: Value) -> Value:
        images = []
        for offset, nibble in zip((16, 0), self._nibbles(builder, x), strict=True):
            entries = read(builder, table, ir.VectorType(I8, 16), offset)
            entries = pick(builder, entries, entries, [lane % 16 for lane in range(LANES)])
            images.append(self.lookup(builder, entries, nibble))
        return builder.xor(*images)

    def multiply(self, builder: Builder, x: Value, y: Value) -> Value:
        # Each table also moves its partial product to where Karatsuba's formula wants it.
        placed = (_product16(NORM, EXP), EXP * 0x11, EXP << 4)
        highs, lows, sums = (
            self._exp_of_sum(builder, table, log_x, log_y)
            for table, log_x, log_y in zip(
                placed, self._logs(builder, x), self._logs(builder, y), strict=True
            )
        )
        return builder.xor(builder.xor(highs, lows), sums)

    def invert(self, builder: Builder, x: Value) -> Value:
        # The inverse is the conjugate, high·y + (high + low), over the norm.
        high, _ = self._nibbles(builder, x)
        log_high, log_low, log_sum = self._logs(builder, x)
        scaled_squares = constant(_product16(NORM, _product16(NIBBLES, NIBBLES)))
        norm = builder.xor(
            self.lookup(builder, scaled_squares, high),
            self._exp_of_sum(builder, EXP, log_low, log_sum),
        )
        log_scale = self.lookup(builder, constant(LOG_OF_INVERSE), norm)
        return builder.xor(
            self._exp_of_sum(builder, EXP << 4, log_high, log_scale),
            self._exp_of_sum(builder, EXP, log_sum, log_scale),
        )

    def carryless_fold(self, builder: Builder, x: Value, y: Value) -> Value:
        def fold(*pair: Value) -> Value:
            halves = [builder.bitcast(piece, HALVES) for piece in pair]
            low, high = (self._carryless_product(builder, half, *halves) for half in (0, 1))
            return builder.bitcast(builder.xor(low, high), pair[0].type)

        return piecewise(builder, 16, fold, (x, y))

    def _carryless_product(self, builder: Builder, half: int, *pair: Value) -> Value:
        raise NotImplementedError

    @staticmethod
    def _nibbles(builder: Builder, x: Value) -> tuple[Value, Value]:
        return builder.lshr(x, constant([4])), builder.and_(x, constant([15]))

    def _logs(self, builder: Builder, x: Value) -> list[Value]:
        high, low = self._nibbles(builder, x)
        parts = (high, low, builder.xor(high, low))
        return [self.lookup(builder, constant(LOG), part) for part in parts]

    def _exp_of_sum(self, builder: Builder, table: Bytes, log_x: Value, log_y: Value) -> Value:
        total = builder.add(log_x, log_y)
        wrapped = builder.sub(total, constant([15]))
        modulo_15 = call(builder, f"llvm.umin.v{LANES}i8", total.type, total, wrapped)
        return self.lookup(builder, constant(table), modulo_15)


class Avx2(NibbleTables):
    name = "avx2"
    features = ("avx2", "pclmul")
    has_carryless_multiply = True

    def lookup(self, builder: Builder, table: Value, index: Value) -> Value:
        def shuffle(*pair: Value) -> Value:
            return call(builder, "llvm.x86.avx2.pshuf.b", pair[0].type, *pair)

        return piecewise(builder, 32, shuffle, (table, index))

    def _carryless_product(self, builder: Builder, half: int, *pair: Value) -> Value:
        return call(builder, "llvm.x86.pclmulqdq", HALVES, *pair, I8(0x11 * half))


class Neon(NibbleTables):
    name = "neon"
    features = ("neon",)

    def __init__(self, has_carryless_multiply: bool) -> None:
        self.has_carryless_multiply = has_carryless_multiply

    def lookup(self, builder: Builder, table: Value, index: Value) -> Value:
        def shuffle(*pair: Value) -> Value:
            return call(builder, "llvm.aarch64.neon.tbl1.v16i8", pair[0].type, *pair)

        return piecewise(builder, 16, shuffle, (table, index))

    def _carryless_product(self, builder: Builder, half: int, *pair: Value) -> Value:
        words = [builder.extract_element(halves, I64(half)) for halves in pair]
        return call(builder, "llvm.aarch64.neon.pmull64", ir.VectorType(I8, 16), *words)
