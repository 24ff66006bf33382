"""Whole groups of a container, straight from the caller's buffer to the result.

This is for a group that is one Reed-Solomon block whose rows are whole frames, as in the presets.
A *strip* is the frames that lie below one another in the block. A strip is masked and gets its
CRCs in one pass, and its syndromes come from the finished frames while those are in the cache.

A group's header names the digest of the group before. So writing has two steps: `draft` takes
zeros for the header, and can run on any thread; `seal` puts the headers in, one after another.
So has reading: `read` finishes the undamaged groups, and `mending.mend` those that noise has worn.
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
    IntegersOut,
    Positions,
    PositionsOut,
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
    count_ones,
    lane_mask,
    lane_sum,
    load,
    prefetch,
    splat,
    store,
    transform,
    weights,
    where,
)

HEADER_SIZE, DIGEST_SIZE = 56, 16
_FIELDS_SIZE = HEADER_SIZE - DIGEST_SIZE
SHORTEST = xxh3.SHORTEST - _FIELDS_SIZE
# A frame's head is its marker and one label. A vector of it ends where the body begins.
HEAD_SIZE, _LABEL_SIZE = 28, 20
_IS_HEAD = np.where(np.arange(LANES) < LANES - HEAD_SIZE, 0, 0xFF).astype(np.uint8)
_IS_LABEL = np.where(np.arange(LANES) < LANES - _LABEL_SIZE, 0, 0xFF).astype(np.uint8)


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


class Tolerance(NamedTuple):
    """How much may be wrong in a group that is only worn."""

    bits: int
    """Of a frame's head, or of the records in one place."""
    label_bytes: int
    digest_bytes: int
    """Of one frame, in the words that hold the digest."""


class Wear(NamedTuple):
    """What is wrong with each group. A tile is 64 words."""

    flaws: PositionsOut
    """Zero if nothing is."""
    noisy: TableOut
    """For each frame, whether its CRC fails."""
    wrong_bits: IntegersOut
    """For each frame, in its head and, once they are corrected, in its body."""
    wrong_head_bytes: PositionsOut
    tiles: PositionsOut
    """How many have errors."""
    first_words: IntegersOut
    syndromes: Scratch
    """For each of those tiles, the number of its first word, and r rows of syndromes."""


@helper
def first_parity_frame(block: Coding) -> int:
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
def _fails_crc(block: Coding, frame: int, register: Any, stored: Bytes) -> int:
    body, wrong = block.bodies[frame], 0
    for j in range(block.crc_size):
        wrong |= stored[body + len(block.mask) + j] != crc_byte(block.crc_folding, register, j)
    return wrong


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
    for frame in range(strip, first_parity_frame(block), strips):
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
    copy_bytes(header[DIGEST_SIZE:HEADER_SIZE], work.stripe)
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
            copy_bytes(headers[g - 1, :DIGEST_SIZE], header[_FIELDS_SIZE:])
        _digest(header, data[g], sums[g], work)
        copy_bytes(work.spare[:DIGEST_SIZE], header)
        # The code is linear, so the header's parity can be added to that of the rest.
        added = load(header, 0)
        store(stored, block.bodies[0], load(stored, block.bodies[0]) ^ added)
        for power in range(block.r):
            at, factor = block.symbols[0, power], block.first_row_parity[power]
            store(stored, at, load(stored, at) ^ transform(block.powers, factor, added))
        for frame in range(first_parity_frame(block), len(block.bodies)):
            _write_head(block, frame, group_heads[g], stored)
            _write_crc(block, frame, _remainder(block, frame, stored, work), stored)
        _write_crc(block, 0, _remainder(block, 0, stored, work), stored)


@helper
def matches_digest(header: Bytes, data: Bytes, sums: Bytes, work: Workspace) -> bool:
    xxh3.sum_blocks(_FIELDS_SIZE, data, sums)
    _digest(header, data, sums, work)
    return not differences(header, work.spare[:DIGEST_SIZE])


@helper
def _is_legible(changes: Vector, tolerance: Tolerance) -> bool:
    """Whether a head with these wrong bits still shows which frame it begins."""
    in_label = count_ones(lane_mask(changes & load(_IS_LABEL, 0) != splat(0)))
    return in_label <= tolerance.label_bytes and lane_sum(weights(changes)) <= tolerance.bits


@helper
def _wrong_bits(found: Bytes, expected: Bytes) -> int:
    wrong = 0
    for at in range(len(expected) if differences(found, expected) else 0):
        wrong += count_ones(found[at] ^ expected[at])
    return wrong


@helper
def _read_frames(
    block: Coding,
    strip: int,
    group_head: Bytes,
    stored: Bytes,
    tolerance: Tolerance,
    work: Workspace,
    wear: Wear,
    g: int,
    header: Bytes,
    data: Bytes,
) -> int:
    """Returns how many have a wrong head or CRC, or -1 if they are more than worn."""
    size, flaws, noisy = len(block.mask), 0, wear.noisy[g]
    for frame in range(strip, len(block.bodies), len(block.symbols)):
        at, body = frame * size - HEADER_SIZE, block.bodies[frame]
        target = data[max(0, at) : at + size]
        head = load(stored, body - LANES) & load(_IS_HEAD, 0)
        changes = head ^ _head(block, frame, group_head)
        wear.wrong_bits[g, frame] = 0
        if any_set(changes):
            if not _is_legible(changes, tolerance):
                return -1
            wear.wrong_bits[g, frame] = lane_sum(weights(changes))
            wear.wrong_head_bytes[g] += count_ones(lane_mask(changes != splat(0)))
        plain = work.body if len(target) < size else target
        register = _mask(block, head, stored[body:], plain, False, work)
        noisy[frame] = _fails_crc(block, frame, register, stored)
        flaws += noisy[frame] != 0 or any_set(changes)
        if len(target) < size and frame < first_parity_frame(block):
            lead = max(0, -at)
            copy_bytes(work.body[:lead], header)
            copy_bytes(work.body[lead : lead + len(target)], target)
            if work.body[lead + len(target) : size].any():  # Only zeros follow the data.
                return -1
    return flaws


@helper
def _check_words(
    block: Coding, strip: int, stored: Bytes, work: Workspace, wear: Wear, g: int
) -> None:
    """A codeword has only zeros for syndromes. Keep those of any tile that has others."""
    for column in range(0, len(block.mask), LANES):
        _evaluate(block, stored, block.symbols[strip], column, work)
        damaged = splat(0)
        for i in range(block.r):
            damaged |= load(work.syndromes, i)
        if any_set(damaged):
            tile = wear.tiles[g]
            wear.first_words[g, tile], wear.tiles[g] = strip * len(block.mask) + column, tile + 1
            for i in range(block.r):
                store(wear.syndromes, (g, tile * block.r + i), load(work.syndromes, i))


@kernel
def read(
    block: Coding,
    group_heads: Table,
    stored: Table,
    tolerance: Tolerance,
    wear: Wear,
    work: Workspace,
    sums: TableOut,
    headers: TableOut,
    out: TableOut,
) -> int:
    """Give each row of `stored` its row of `wear`, `headers` and `out`, while they are only worn.

    Returns how many are. Those with no tiles to mend match their digests.
    """
    for g in range(len(stored)):
        group, head, header, data = stored[g], group_heads[g], headers[g], out[g]
        flaws = wear.tiles[g] = wear.wrong_head_bytes[g] = 0
        for start in block.record_starts:
            wrong = _wrong_bits(group[start:], block.records)
            if wrong > tolerance.bits:
                return g
            flaws += wrong
        for strip in range(len(block.symbols)):
            wrong = _read_frames(block, strip, head, group, tolerance, work, wear, g, header, data)
            if wrong < 0:
                return g
            flaws += wrong
            _check_words(block, strip, group, work, wear, g)
        if not (wear.tiles[g] or matches_digest(header, data, sums, work)):
            return g
        wear.flaws[g] = flaws + wear.tiles[g]
    return len(stored)
