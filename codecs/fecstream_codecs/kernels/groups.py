"""Whole undamaged groups of a container, straight from the caller's buffer to the result.

This is for a group that is one Reed-Solomon block whose rows are whole frames, as in the presets.
A *strip* is the frames that lie below one another in the block. A strip is masked and gets its
CRCs in one pass, and its syndromes come from the finished frames while those are in the cache.

A group's header names the digest of the group before. So writing has two steps: `draft` takes
zeros for the header, and can run on any thread; `seal` puts the headers in, one after another.
"""

from typing import Any, NamedTuple

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels import xxh3
from fecstream_codecs.kernels.crc import crc_byte, mask_with_remainder, remainder
from fecstream_codecs.kernels.frames import copy_bytes, differences
from fecstream_codecs.kernels.gf256 import evaluate, multiply_matrix
from fecstream_codecs.kernels.jit import (
    Flat,
    FlatOut,
    Integers,
    Positions,
    Scratch,
    Table,
    TableOut,
    Words,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import (
    LANES,
    Vector,
    any_set,
    load,
    prefetch,
    splat,
    store,
    transform,
    where,
)

HEADER_SIZE, _DIGEST_SIZE = 56, 16
_FIELDS_SIZE = HEADER_SIZE - _DIGEST_SIZE
SHORTEST = xxh3.SHORTEST - _FIELDS_SIZE
# A frame's head is its marker and one label. A vector of it ends where the body begins.
HEAD_SIZE = 28
_IS_HEAD = np.where(np.arange(LANES) < LANES - HEAD_SIZE, 0, 0xFF).astype(np.uint8)


class Coding(NamedTuple):
    """All that the groups of one length have in common. Places count from a group's start."""

    bodies: Positions
    """Where the body of each frame lies."""
    symbols: Integers
    """The same for each strip and each power of x, or -1 past the word's length."""
    message_symbols: Integers
    """The same with -1 for the parity."""
    heads: Table
    """The part of each frame's head that its number makes."""
    mask: Flat
    records: Flat
    record_starts: Positions
    r: int
    powers: Table
    roots: Flat
    interpolation: Table
    first_row_parity: Flat
    """The logarithms of the parity of a 1 in the first row."""
    crc_size: int
    crc_start: Flat
    """The first register, at the start of a head."""
    crc_tables: Words
    crc_folding: Table


class Workspace(NamedTuple):
    body: FlatOut
    """For a frame that holds more than data."""
    spectrum: FlatOut
    syndromes: TableOut
    parity: TableOut
    stripe: FlatOut
    spare: FlatOut
    """These two are a vector each."""


@helper
def _first_parity_frame(block: Coding) -> int:
    return len(block.bodies) - block.r * len(block.symbols)


@helper
def _head(block: Coding, frame: int, group_head: Bytes) -> Vector:
    return load(block.heads, frame) ^ load(group_head, 0)


@helper
def _write_head(block: Coding, frame: int, group_head: Bytes, stored: Bytes) -> None:
    at = block.bodies[frame] - LANES
    store(stored, at, where(load(_IS_HEAD, 0), _head(block, frame, group_head), load(stored, at)))


@helper
def _write_crc(block: Coding, frame: int, register: Any, stored: Bytes) -> None:
    crc = stored[block.bodies[frame] + len(block.mask) :]
    for j in range(block.crc_size):
        crc[j] = crc_byte(block.crc_folding, register, j)


@helper
def _is_intact(block: Coding, frame: int, group_head: Bytes, register: Any, stored: Bytes) -> bool:
    body, wrong = block.bodies[frame], 0
    for j in range(block.crc_size):
        wrong |= stored[body + len(block.mask) + j] != crc_byte(block.crc_folding, register, j)
    head = load(stored, body - LANES) & load(_IS_HEAD, 0)
    return not (wrong or any_set(head ^ _head(block, frame, group_head)))


@helper
def _remainder(block: Coding, frame: int, stored: Bytes, work: Workspace) -> Any:
    start, stop = block.bodies[frame] - HEAD_SIZE, block.bodies[frame] + len(block.mask)
    return remainder(block.crc_tables, block.crc_folding, stored, start, stop, work.spare)


@helper
def _mask(
    block: Coding, head: Vector, source: Bytes, target: Bytes, writing: bool, work: Workspace
) -> Any:
    start, tables, folding = head ^ load(block.crc_start, 0), block.crc_tables, block.crc_folding
    return mask_with_remainder(
        tables, folding, start, source, block.mask, target, writing, work.spare
    )


@helper
def _evaluate(block: Coding, stored: Bytes, places: Any, column: int, work: Workspace) -> None:
    words, mask = stored[column:], block.mask[column:]
    evaluate(block.powers, words, places, mask, block.roots, work.spectrum, work.syndromes)


@helper
def _draft_strip(
    block: Coding, strip: int, group_head: Bytes, data: Bytes, stored: Bytes, work: Workspace
) -> None:
    size, strips = len(block.mask), len(block.symbols)
    # 1. The frames of the message.
    for frame in range(strip, _first_parity_frame(block), strips):
        at = frame * size - HEADER_SIZE
        source = data[max(0, at) : at + size]
        if len(source) < size:
            work.body[:size] = 0
            copy_bytes(source, work.body[max(0, -at) :])
            source = work.body[:size]
        _write_head(block, frame, group_head, stored)
        head, body = _head(block, frame, group_head), stored[block.bodies[frame] :]
        _write_crc(block, frame, _mask(block, head, source, body, True, work), stored)

    # 2. The parity is the polynomial of degree below r that equals m(x)·x^r at the r roots.
    for column in range(0, size, LANES):
        _evaluate(block, stored, block.message_symbols[strip], column, work)
        multiply_matrix(block.powers, block.interpolation, work.syndromes, work.parity)
        for power in range(block.r):
            at = block.symbols[strip, power] + column
            store(stored, at, load(work.parity, power) ^ load(block.mask, column))
            prefetch(stored, at + 2 * LANES)


@kernel
def draft(
    block: Coding, group_heads: Table, data: Table, work: Workspace, sums: Scratch, out: TableOut
) -> None:
    """Make each row of `data` a row of `out`, and leave the sums for its digest in `sums`."""
    for g in range(len(data)):
        for start in block.record_starts:
            copy_bytes(block.records, out[g, start:])
        for strip in range(len(block.symbols)):
            _draft_strip(block, strip, group_heads[g], data[g], out[g], work)
        xxh3.sum_blocks(_FIELDS_SIZE, data[g], sums[g])


@helper
def _digest(header: Bytes, data: Bytes, sums: Bytes, work: Workspace) -> None:
    """Leave the payload's digest at the start of `work.spare`."""
    copy_bytes(header[_DIGEST_SIZE:HEADER_SIZE], work.stripe)
    copy_bytes(data[: LANES - _FIELDS_SIZE], work.stripe[_FIELDS_SIZE:])
    xxh3.digest(work.stripe, sums, _FIELDS_SIZE + len(data), work.spare)


@kernel
def seal(
    block: Coding,
    group_heads: Table,
    data: Table,
    work: Workspace,
    sums: Scratch,
    headers: TableOut,
    out: TableOut,
) -> None:
    """Finish the drafts in `out`, and the `headers`, each of which is padded to a vector.

    Those come without their digests, and only the first names the digest before it.
    """
    for g in range(len(data)):
        header, stored = headers[g], out[g]
        if g:
            copy_bytes(headers[g - 1, :_DIGEST_SIZE], header[_FIELDS_SIZE:])
        _digest(header, data[g], sums[g], work)
        copy_bytes(work.spare[:_DIGEST_SIZE], header)
        # The code is linear, so the header's parity can be added to that of the rest.
        added = load(header, 0)
        store(stored, block.bodies[0], load(stored, block.bodies[0]) ^ added)
        for power in range(block.r):
            at, factor = block.symbols[0, power], block.first_row_parity[power]
            store(stored, at, load(stored, at) ^ transform(block.powers, factor, added))
        for frame in range(_first_parity_frame(block), len(block.bodies)):
            _write_head(block, frame, group_heads[g], stored)
            _write_crc(block, frame, _remainder(block, frame, stored, work), stored)
        _write_crc(block, 0, _remainder(block, 0, stored, work), stored)


@helper
def _read_strip(
    block: Coding,
    strip: int,
    group_head: Bytes,
    stored: Bytes,
    work: Workspace,
    header: Bytes,
    data: Bytes,
) -> bool:
    size, strips = len(block.mask), len(block.symbols)
    # 1. Each frame has its head and its CRC, and there are only zeros after the data.
    for frame in range(strip, len(block.bodies), strips):
        at = frame * size - HEADER_SIZE
        target = data[max(0, at) : at + size]
        head, body = _head(block, frame, group_head), stored[block.bodies[frame] :]
        register = _mask(
            block, head, body, work.body if len(target) < size else target, False, work
        )
        if not _is_intact(block, frame, group_head, register, stored):
            return False
        if len(target) < size and frame < _first_parity_frame(block):
            lead = max(0, -at)
            copy_bytes(work.body[:lead], header)
            copy_bytes(work.body[lead : lead + len(target)], target)
            if work.body[lead + len(target) : size].any():
                return False

    # 2. Each word has only zeros for syndromes.
    damaged = splat(0)
    for column in range(0, size, LANES):
        _evaluate(block, stored, block.symbols[strip], column, work)
        for i in range(block.r):
            damaged |= load(work.syndromes, i)
    return not any_set(damaged)


@kernel
def read(
    block: Coding,
    group_heads: Table,
    stored: Table,
    work: Workspace,
    sums: TableOut,
    headers: TableOut,
    out: TableOut,
) -> int:
    """Give each row of `stored` its row of `headers` and of `out`, while they are undamaged.

    Returns how many groups match their digests and are just as an encoder would write them.
    """
    for g in range(len(stored)):
        for start in block.record_starts:
            if differences(stored[g, start:], block.records):
                return g
        for strip in range(len(block.symbols)):
            if not _read_strip(block, strip, group_heads[g], stored[g], work, headers[g], out[g]):
                return g
        xxh3.sum_blocks(_FIELDS_SIZE, out[g], sums)
        _digest(headers[g], out[g], sums, work)
        if differences(headers[g], work.spare[:_DIGEST_SIZE]):
            return g
    return len(stored)
