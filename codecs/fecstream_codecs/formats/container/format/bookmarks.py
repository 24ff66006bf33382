"""What a writer or reader must remember between two groups, packed so that another can go on.

A token travels through a client, so each field is checked on the way back in.
"""

import enum
import struct
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import xxhash

from fecstream_codecs.base.errors import CheckpointError
from fecstream_codecs.formats.container.format.labels import GroupLabel, Run
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.portions import Checkpoint, Portion

_WRITER = struct.Struct("<8sQQ16s")
_READER = struct.Struct("<QQ? QQ? QQQQ17p17p??")
_CHECKSUM_SIZE = 8
# Sums of a few such numbers still fit an int64.
_LARGEST = 2**56
_MALFORMED = "the checkpoint is damaged, or from another release"


class Purpose(enum.IntEnum):
    """A token's first byte. A change to the fields that follow needs new values."""

    ENCODING = 1
    DECODING = 2
    DECODING_AFTER_LOSS = 3


class WriterMark(NamedTuple):
    stream_id: bytes
    number: int
    """That of the next group."""
    offset: int
    digest: bytes
    body: bytes
    """The descriptor."""

    def pack(self) -> bytes:
        return _WRITER.pack(*self[:-1]) + self.body


class LedgerMark(NamedTuple):
    base: int
    input_end: int
    released: int
    lost: int
    digest: bytes
    other: bytes
    """Without a digest, that of a foreign group. With one, where the loose groups begin."""
    last_was_lost: bool
    patchy: bool


class ReaderMark(NamedTuple):
    position: int
    frame: int
    """The last frame sighted of the group just released: where it starts, and its number."""
    loose: bool
    """Whether the container might yet prove to be a repeat of the one before."""
    label: GroupLabel
    ledger: LedgerMark
    body: bytes

    def pack(self) -> bytes:
        return _READER.pack(*self[:3], *self.label, *self.ledger) + self.body

    def last_frame(self, layout: Layout) -> Run:
        label = self.label
        if label.length > layout.descriptor.group_size or self.frame >= layout.frame_count(
            label.length
        ):
            raise CheckpointError(_MALFORMED)
        group = layout.group(label)
        start = self.position - int(group.frames[self.frame])
        frames, positions = np.array([self.frame]), np.array([self.position])
        return Run(label, frames, positions, start, start + group.size)


def unpack_writer(mark: bytes) -> WriterMark:
    return WriterMark(*_fields(_WRITER, mark))


def unpack_reader(mark: bytes) -> ReaderMark:
    position, frame, loose, number, length, last, *ledger, body = _fields(_READER, mark)
    label = GroupLabel(number, length, last)
    return ReaderMark(position, frame, loose, label, LedgerMark(*ledger), body)


def _fields(fields: struct.Struct, mark: bytes) -> tuple[Any, ...]:
    if len(mark) <= fields.size:
        raise CheckpointError(_MALFORMED)
    values = fields.unpack_from(mark)
    if any(isinstance(value, int) and value > _LARGEST for value in values):
        raise CheckpointError(_MALFORMED)
    return *values, mark[fields.size :]


def seal(portion: Portion, purpose: Purpose) -> Portion:
    """Make the mark in the portion's checkpoint, if it has one, into a token."""
    if portion.checkpoint:
        offset, mark = portion.checkpoint
        token = purpose.to_bytes() + mark
        portion.checkpoint = Checkpoint(offset, token + xxhash.xxh3_64_digest(token))
    return portion


def unseal(token: bytes, purposes: Collection[Purpose]) -> tuple[Purpose, bytes]:
    content, checksum = token[:-_CHECKSUM_SIZE], token[-_CHECKSUM_SIZE:]
    if not content or checksum != xxhash.xxh3_64_digest(content) or content[0] not in purposes:
        raise CheckpointError(_MALFORMED)
    return Purpose(content[0]), content[1:]
