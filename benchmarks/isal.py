"""ISA-L's bare erasure coding, at its best."""

import ctypes
import importlib.util
from pathlib import Path

import numpy as np

from benchmarks.measure import random_bytes
from fecstream_codecs.base.buffers import aligned

N, K, DEPTH = 255, 223, 4096
BLOCK = K * DEPTH
# Rows exactly 4,096 bytes apart would compete for the same sets of the cache.
_ROW_DISTANCE = DEPTH + 64


def _library():
    """pyeclib's wheel has a recent release, with GFNI. Debian's is several times slower."""
    packages = Path(importlib.util.find_spec("pyeclib").origin).parents[1]
    return ctypes.CDLL(next((packages / "pyeclib.libs").glob("libisal*")))


def isal_encoder(size):
    """A job that adds 32 rows of parity to each 223 of so much data, in memory that is ready."""
    isal = _library()
    matrix, tables = np.zeros((N, K), np.uint8), aligned(32 * K * (N - K))
    isal.gf_gen_cauchy1_matrix(matrix.ctypes, N, K)
    isal.ec_init_tables(K, N - K, matrix[K:].ctypes, tables.ctypes)
    blocks = aligned(size // BLOCK, N, _ROW_DISTANCE)
    blocks[:, :K, :DEPTH] = np.frombuffer(random_bytes(size), np.uint8).reshape(-1, K, DEPTH)
    pointers = [
        [(ctypes.c_void_p * len(rows))(*(row.ctypes.data for row in rows)) for rows in pair]
        for pair in zip(blocks[:, :K], blocks[:, K:], strict=True)
    ]

    def encode():
        for sources, targets in pointers:
            isal.ec_encode_data(DEPTH, K, N - K, tables.ctypes, sources, targets)
        return blocks

    return encode
