"""Byte arrays, and the ways into and out of them."""

import ctypes
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Always uint8, but numpy's type stubs lose track of that in arithmetic.
Bytes: TypeAlias = NDArray[Any]
Buffer: TypeAlias = bytes | bytearray | memoryview | NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = NDArray[np.int64]

EMPTY: Bytes = np.empty(0, np.uint8)
SOFT_FORMATS = {"int8": "i1", "int16": "<i2", "float32": "<f4", "uint8": "u1", "bits": "u1"}
_CACHE_LINE = 64


def as_bytes(buffer: Buffer) -> Bytes:
    """Any buffer as flat bytes in C order, copied only if it is not laid out so."""
    if type(buffer) is np.ndarray and buffer.dtype is EMPTY.dtype and buffer.strides == (1,):
        return buffer
    if type(buffer) is bytes:
        return np.frombuffer(buffer, EMPTY.dtype)
    if isinstance(buffer, np.ndarray):
        if buffer.dtype.hasobject:
            raise TypeError("an array of Python objects has no bytes to encode")
        return np.ascontiguousarray(buffer).reshape(-1).view(np.uint8)
    try:
        view = memoryview(buffer)
    except TypeError:
        raise TypeError(f"expected bytes or another buffer, not {type(buffer).__name__}") from None
    return np.frombuffer(view if view.c_contiguous else view.tobytes(), np.uint8)


def soft_bytes(buffer: Buffer, soft: str | None) -> Bytes:
    """`as_bytes`, but if these are soft values, a numpy array is first put in that format."""
    if soft and isinstance(buffer, np.ndarray) and buffer.dtype != np.uint8:
        if soft in ("int8", "int16", "uint8") and buffer.dtype.name != soft:
            raise TypeError(f"soft={soft!r} needs {soft} values, not {buffer.dtype}; use 'float32'")
        if soft == "bits" and ((buffer != 0) & (buffer != 1)).any():
            raise ValueError("soft='bits' needs values of 0 and 1")
        if buffer.dtype.kind == "c":  # QPSK: each point is two symbols.
            buffer = np.ascontiguousarray(buffer, "<c8").view("<f4")
        with np.errstate(over="ignore"):  # Infinity is a fine ratio.
            buffer = buffer.astype(SOFT_FORMATS[soft], copy=False)
    return as_bytes(buffer)


def aligned(*shape: int) -> Bytes:
    """An uninitialised array that starts on a cache line."""
    size = math.prod(shape)
    space = np.empty(size + _CACHE_LINE, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(space.data)) % _CACHE_LINE
    return space[start : start + size].reshape(shape)


def padded(data: Bytes, size: int) -> Bytes:
    """`data` followed by zeros up to `size`."""
    if len(data) == size:
        return data
    return np.concatenate((data, np.zeros(size - len(data), data.dtype)))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def round_up(size: int, multiple: int) -> int:
    return ceil_div(size, multiple) * multiple
