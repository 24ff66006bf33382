"""Cyclic redundancy checks of any width.

The register is kept with the byte that meets the next message byte lowest. That makes reflected
and plain models one algorithm with different tables.
"""

from typing import Any

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.jit import (
    Flat,
    Positions,
    RowsOut,
    Scratch,
    Table,
    Words,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import (
    BACKEND,
    LANES,
    Vector,
    carryless_fold,
    load,
    load_word,
    permute,
    prefetch,
    splat,
    store,
)

# Rows of `folding`: the byte order of a polynomial, the factors that carry one forward, the first
# register, and what to XOR onto the last.
BYTE_ORDER, BY_ONE_VECTOR, BY_TWO_VECTORS, START, FINISH = range(5)
_CAN_FOLD = BACKEND.has_carryless_multiply
_AHEAD = 2048  # A processor does not prefetch across pages by itself.
_BYTE, _EIGHT = np.uint64(0xFF), np.uint64(8)


@helper
def _divide(tables: Any, register: Any, data: Bytes, start: int, stop: int) -> Any:
    """Slicing by eight: tables[j, b] is the remainder of byte b followed by j zero bytes."""
    whole = stop - (stop - start & 7)
    for at in range(start, whole, 8):
        word = register ^ load_word(data, at)
        register = np.uint64(0)
        for j in range(8):
            register ^= tables[7 - j, word >> np.uint64(8 * j) & _BYTE]
    for at in range(whole, stop):
        register = register >> _EIGHT ^ tables[0, (register ^ data[at]) & _BYTE]
    return register


@helper
def _fold(folding: Bytes, data: Bytes, start: int, stop: int, out: Bytes) -> int:
    """Shrink data to 64 bytes with the same remainder. Returns where the unread tail starts.

    Moving 128 bits forward by d bits multiplies them by x^d, so by the short x^d mod g(x).
    """
    order, by_two = load(folding, BYTE_ORDER), load(folding, BY_TWO_VECTORS)
    even = permute(load(data, start) ^ load(folding, START), order)
    odd = permute(load(data, start + LANES), order)
    at = start + 2 * LANES
    while at + 2 * LANES <= stop and not folding[BYTE_ORDER, 0]:  # Reflected: in order as it is.
        prefetch(data, at + _AHEAD)
        prefetch(data, at + _AHEAD + LANES)
        even = carryless_fold(even, by_two) ^ load(data, at)
        odd = carryless_fold(odd, by_two) ^ load(data, at + LANES)
        at += 2 * LANES
    while at + 2 * LANES <= stop:
        prefetch(data, at + _AHEAD)
        prefetch(data, at + _AHEAD + LANES)
        even = carryless_fold(even, by_two) ^ permute(load(data, at), order)
        odd = carryless_fold(odd, by_two) ^ permute(load(data, at + LANES), order)
        at += 2 * LANES
    store(out, 0, permute(carryless_fold(even, load(folding, BY_ONE_VECTOR)) ^ odd, order))
    return at


@helper
def remainder(tables: Any, folding: Bytes, data: Bytes, at: int, stop: int, scratch: Bytes) -> Any:
    """The register after data[at:stop]. `scratch` is one vector."""
    register = load_word(folding, START)
    if _CAN_FOLD:  # noqa: SIM102 (numba drops a branch only if its whole test is constant)
        if stop - at >= 2 * LANES:
            at = _fold(folding, data, at, stop, scratch)
            register = _divide(tables, np.uint64(0), scratch, 0, LANES)
    return _divide(tables, register, data, at, stop)


@helper
def mask_with_remainder(
    tables: Any,
    folding: Bytes,
    head: Vector,
    source: Bytes,
    mask: Bytes,
    target: Bytes,
    of_target: bool,
    scratch: Bytes,
) -> Any:
    """target = source ^ mask, in the time that the CRC alone would take.

    Returns the register after `head` and then one of the two, starting from zero. The mask is
    whole pairs of vectors long.
    """
    if _CAN_FOLD:
        order, by_two = load(folding, BYTE_ORDER), load(folding, BY_TWO_VECTORS)
        even, odd = splat(0), permute(head, order)
        for at in range(0, len(mask), 2 * LANES):
            for line in (at + _AHEAD, at + _AHEAD + LANES):
                prefetch(source, line)
                prefetch(target, line)
            x, y = load(source, at), load(source, at + LANES)
            masked_x, masked_y = x ^ load(mask, at), y ^ load(mask, at + LANES)
            store(target, at, masked_x)
            store(target, at + LANES, masked_y)
            even = carryless_fold(even, by_two) ^ permute(masked_x if of_target else x, order)
            odd = carryless_fold(odd, by_two) ^ permute(masked_y if of_target else y, order)
        store(scratch, 0, permute(carryless_fold(even, load(folding, BY_ONE_VECTOR)) ^ odd, order))
        return _divide(tables, np.uint64(0), scratch, 0, LANES)
    for at in range(0, len(mask), LANES):
        store(target, at, load(source, at) ^ load(mask, at))
    store(scratch, 0, head)
    register = _divide(tables, np.uint64(0), scratch, 0, LANES)
    if of_target:
        return _divide(tables, register, target, 0, len(mask))
    return _divide(tables, register, source, 0, len(mask))


@helper
def crc_byte(folding: Bytes, register: Any, j: int) -> Any:
    """Byte j of the CRC that a final register stands for."""
    return register >> np.uint64(8 * j) & _BYTE ^ folding[FINISH, j]


@kernel
def checksums(
    data: Flat,
    starts: Positions,
    size: int,
    tables: Words,
    folding: Table,
    scratch: Scratch,
    out: RowsOut,
) -> None:
    """Write the final register of data[start:start + size], for each start, into a row of `out`."""
    for i in range(len(starts)):
        register = remainder(tables, folding, data, starts[i], starts[i] + size, scratch[0, 0])
        for j in range(out.shape[1]):
            out[i, j] = crc_byte(folding, register, j)


@kernel
def wide_checksums(
    data: Flat, starts: Positions, size: int, tables: Words, folding: Table, out: RowsOut
) -> None:
    """The same for a register of two words, a byte at a time."""
    for i in range(len(starts)):
        low, high = load_word(folding, START), load_word(folding, (START, 8))
        for at in range(starts[i], starts[i] + size):
            byte = (low ^ data[at]) & _BYTE
            low = (low >> _EIGHT | high << np.uint64(56)) ^ tables[0, byte]
            high = high >> _EIGHT ^ tables[1, byte]
        for j in range(out.shape[1]):
            byte = (low if j < 8 else high) >> np.uint64(8 * (j & 7)) & _BYTE
            out[i, j] = byte ^ folding[FINISH, j]
