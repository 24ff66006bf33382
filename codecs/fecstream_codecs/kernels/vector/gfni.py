"""AVX-512 with GFNI, which has an instruction for each field operation."""

import numpy as np
from llvmlite import ir

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.vector.portable import Portable
from fecstream_codecs.kernels.vector.registers import (
    BYTES,
    I8,
    I64,
    LANES,
    Builder,
    Value,
    broadcast,
    call,
    read,
)

IDENTITY_MATRIX = 0x0102040810204080
WORDS = ir.VectorType(I64, LANES // 8)


class Avx512(Portable):
    name = "avx512"
    features = ("avx512f", "avx512bw", "gfni", "vpclmulqdq")
    has_carryless_multiply = True

    def pack_maps(self, images: Bytes) -> Bytes:
        # Byte 7 - i of a matrix lists the input bits whose parity is output bit i.
        bits = np.unpackbits(images[:, None, :], axis=1)
        return np.ascontiguousarray(np.packbits(bits, axis=2, bitorder="little")[:, :, 0])

    def transform(self, builder: Builder, table: Value, x: Value) -> Value:
        matrix = broadcast(builder, read(builder, table, I64))
        return call(builder, "llvm.x86.vgf2p8affineqb.512", BYTES, x, matrix, I8(0))

    def multiply(self, builder: Builder, x: Value, y: Value) -> Value:
        return call(builder, "llvm.x86.vgf2p8mulb.512", BYTES, x, y)

    def invert(self, builder: Builder, x: Value) -> Value:
        identity = broadcast(builder, I64(IDENTITY_MATRIX))
        return call(builder, "llvm.x86.vgf2p8affineinvqb.512", BYTES, x, identity, I8(0))

    def lookup(self, builder: Builder, table: Value, index: Value) -> Value:
        return call(builder, "llvm.x86.avx512.pshuf.b.512", BYTES, table, index)

    def carryless_fold(self, builder: Builder, x: Value, y: Value) -> Value:
        words = builder.bitcast(x, WORDS), builder.bitcast(y, WORDS)
        low, high = (
            call(builder, "llvm.x86.pclmulqdq.512", WORDS, *words, I8(halves))
            for halves in (0x00, 0x11)
        )
        return builder.bitcast(builder.xor(low, high), BYTES)
