"""Kernels that write and check batches of packets, and move them into and out of a ring."""

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.crc import remainder
from fecstream_codecs.kernels.jit import (
    Flat,
    FlatOut,
    Integers,
    IntegersOut,
    RowsOut,
    Table,
    TableOut,
    Words,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import LANES, load, splat, store

LABEL_SIZE, SEQUENCE_SIZE, CRC_SIZE = 6, 5, 4
HEADER_SIZE = LABEL_SIZE + SEQUENCE_SIZE
REFUSED = -1
# The rows of a batch's `fields`. DETAIL is the six bytes after the header.
SIZE, START, LABEL, SEQUENCE, DETAIL = range(5)
# The rows of a ring's `slots`: which packet each holds, and the size of its symbol.
HOLDS, SYMBOL_SIZE = range(2)
# What a CRC-32C register holds after any bytes that end in their own CRC.
_RESIDUE = np.uint64(0xB798B438)


@helper
def _copy(source: Bytes, target: Bytes) -> None:
    last = len(source) - LANES
    if last < 0:
        for at in range(len(source)):
            target[at] = source[at]
        return
    for at in range(0, last, LANES):
        store(target, at, load(source, at))
    store(target, last, load(source, last))  # It overlaps the one before.


@helper
def _number(data: Bytes, start: int, size: int) -> int:
    value = 0
    for at in range(start, start + size):
        value = value << 8 | data[at]
    return value


@kernel
def write_packets(
    heads: Flat,
    bodies: Flat,
    size: int,
    count: int,
    tables: Words,
    folding: Table,
    scratch: FlatOut,
    out: FlatOut,
) -> None:
    """Each packet is a head, the next `size` bytes of `bodies`, and a CRC.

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
        _copy(bodies[i * size : (i + 1) * size], out[start + head : stop])
        crc = ~remainder(tables, folding, out, start, stop, scratch)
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
    """Fill `fields` from the SIZE of packets that lie end to end. A bad one's LABEL is REFUSED."""
    stop = 0
    for i in range(fields.shape[1]):
        start, stop = stop, stop + fields[SIZE, i]
        fields[START, i], fields[LABEL, i] = start, REFUSED
        if not shortest <= stop - start <= longest:
            continue
        if remainder(tables, folding, packets, start, stop, scratch) == _RESIDUE:
            fields[LABEL, i] = _number(packets, start, LABEL_SIZE)
            fields[SEQUENCE, i] = _number(packets, start + LABEL_SIZE, SEQUENCE_SIZE)
            fields[DETAIL, i] = _number(packets, start + HEADER_SIZE, 6)


@kernel
def put_symbols(
    packets: Flat,
    fields: Integers,
    first: int,
    stop: int,
    lowest: int,
    rows: TableOut,
    slots: IntegersOut,
) -> int:
    """Put each packet, less its header, at the end of its row of the ring, with zeros before it.

    Returns how many were new, and not numbered below `lowest`. Rows are whole vectors long.
    """
    width, new = rows.shape[1], 0
    for i in range(first, stop):
        sequence, size = fields[SEQUENCE, i], fields[SIZE, i] - HEADER_SIZE
        slot, start = sequence % len(rows), fields[START, i] + HEADER_SIZE
        if sequence < lowest or slots[HOLDS, slot] == sequence:
            continue
        slots[HOLDS, slot], slots[SYMBOL_SIZE, slot], new = sequence, size, new + 1
        for at in range(0, width - size, LANES):
            store(rows, (slot, at), splat(0))
        _copy(packets[start : start + size], rows[slot, width - size :])
    return new


@kernel
def count_present(slots: Integers, first: int, most: int) -> int:
    """How many packets in a row the ring holds, from `first` on."""
    count = 0
    while count < most and slots[HOLDS, (first + count) % slots.shape[1]] == first + count:
        count += 1
    return count


@kernel
def gather_symbols(
    rows: Table, slots: Integers, first: int, stop: int, step: int, stripe: RowsOut
) -> None:
    """Every `step`th symbol of the ring, at the end of a row of `stripe`, or else zeros."""
    width = stripe.shape[1]
    shift = rows.shape[1] - width
    for i in range(len(stripe)):
        sequence = first + i * step
        slot = sequence % len(rows)
        start = max(0, -shift) if sequence < stop and slots[HOLDS, slot] == sequence else width
        for at in range(0, start, LANES):
            store(stripe, (i, at), splat(0))
        for at in range(start, width, LANES):
            store(stripe, (i, at), load(rows, (slot, shift + at)))


@kernel
def join_payloads(
    rows: Table, slots: Integers, first: int, count: int, head: int, out: FlatOut
) -> int:
    """Lay symbols end to end, each without its `head` and its CRC. Returns their size."""
    width, size = rows.shape[1], 0
    for sequence in range(first, first + count):
        slot = sequence % len(rows)
        payload = rows[slot, width - slots[SYMBOL_SIZE, slot] + head : width - CRC_SIZE]
        _copy(payload, out[size:])
        size += len(payload)
    return size
