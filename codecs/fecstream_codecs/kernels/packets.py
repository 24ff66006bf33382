"""Kernels that write, check and stack batches of packets, which lie end to end."""

from typing import Any

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.crc import _CAN_FOLD, START, _divide, _fold
from fecstream_codecs.kernels.jit import (
    Flat,
    FlatOut,
    IntegersOut,
    Positions,
    RowsOut,
    Table,
    Words,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import LANES, load, load_word, splat, store

LABEL_SIZE, SEQUENCE_SIZE, CRC_SIZE = 6, 5, 4
HEADER_SIZE = LABEL_SIZE + SEQUENCE_SIZE
REFUSED = -1
# What a CRC-32C register holds after any bytes that end in their own CRC.
_RESIDUE = np.uint64(0xB798B438)


@helper
def _copy(source: Bytes, target: Bytes) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@helper
def _number(data: Bytes, start: int, size: int) -> int:
    value = 0
    for at in range(start, start + size):
        value = value << 8 | data[at]
    return value


@helper
def _register(tables: Any, folding: Bytes, data: Bytes, at: int, stop: int, scratch: Bytes) -> Any:
    register = load_word(folding, START)
    if _CAN_FOLD:  # noqa: SIM102 (numba drops a branch only if its whole test is constant)
        if stop - at >= 2 * LANES:
            at = _fold(folding, data, at, stop, scratch)
            register = _divide(tables, np.uint64(0), scratch, 0, LANES)
    return _divide(tables, register, data, at, stop)


@kernel
def write_packets(
    heads: Flat,
    bodies: Flat,
    size: int,
    stride: int,
    count: int,
    tables: Words,
    folding: Table,
    scratch: FlatOut,
    out: FlatOut,
) -> None:
    """Each packet is a head, `size` bytes from every `stride` of `bodies`, and a CRC.

    `heads` holds two big-endian numbers: the first head, and what to add to get the next.
    """
    head = len(heads) // 2
    length = head + size + CRC_SIZE
    _copy(heads[:head], out)
    for i in range(count):
        start, stop = i * length, (i + 1) * length - CRC_SIZE
        if i:
            total = 0
            for j in range(head - 1, -1, -1):
                total = (total >> 8) + out[start - length + j] + heads[head + j]
                out[start + j] = total & 0xFF
        _copy(bodies[i * stride : i * stride + size], out[start + head : stop])
        crc = ~_register(tables, folding, out, start, stop, scratch)
        for j in range(CRC_SIZE):
            out[stop + j] = crc >> np.uint64(8 * j) & np.uint64(0xFF)


@kernel
def read_headers(
    packets: Flat,
    shortest: int,
    longest: int,
    tables: Words,
    folding: Table,
    scratch: FlatOut,
    fields: IntegersOut,
) -> None:
    """Row 0 of `fields` comes with each packet's size, and leaves with its label or REFUSED.

    Row 1 gets the sequence numbers.
    """
    stop = 0
    for i in range(fields.shape[1]):
        size = fields[0, i]
        start, stop = stop, stop + size
        fields[0, i] = REFUSED
        if not shortest <= size <= longest:
            continue
        if _register(tables, folding, packets, start, stop, scratch) == _RESIDUE:
            fields[0, i] = _number(packets, start, LABEL_SIZE)
            fields[1, i] = _number(packets, start + LABEL_SIZE, SEQUENCE_SIZE)


@kernel
def stack_symbols(packets: Flat, sizes: Positions, head: int, tail: int, rows: RowsOut) -> None:
    """Put each packet, less its `head` and `tail`, at the end of a row, with zeros before it.

    Rows are whole vectors long. A packet that is too long for them is cut.
    """
    width, stop = rows.shape[1], 0
    for i in range(len(sizes)):
        stop += sizes[i]
        size = max(0, min(sizes[i] - head - tail, width))
        shift = stop - tail - width
        whole = width - size // LANES * LANES
        for at in range(0, whole, LANES):
            store(rows, (i, at), splat(0))
        if size >= LANES:
            store(rows, (i, width - size), load(packets, shift + width - size))
        else:
            for at in range(width - size, width):
                rows[i, at] = packets[shift + at]
        for at in range(whole, width, LANES):
            store(rows, (i, at), load(packets, shift + at))
