"""The descriptor says how a container was made. Records of it recur through the stream."""

import math
import re
import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, as_bytes, ceil_div
from fecstream_codecs.base.errors import FormatError, check_version
from fecstream_codecs.codes.algebraic.rs256 import FAILED, rs256

VERSION, SHARD_VERSION = 1, 2
_MARKER = b"\x8bFEC\xd5\x1a\xe7\x72"
MARKER = as_bytes(_MARKER)
MAX_BODY = 1024 * 1024

# The marker, the head and the body's code are the same in every version of the format.
_HEAD = struct.Struct("<HIQ")  # version, length of the body, its xxh3-64
_HEAD_PARITY, _BODY_PARITY, _BODY_WORD = 16, 32, 64
HEAD_SIZE = _HEAD.size + _HEAD_PARITY
_BODY_START = len(MARKER) + HEAD_SIZE
_FIELDS = struct.Struct("<8sIIHBB")
_LONGEST_PEEK = 4096  # A flood of false heads must not cost a MiB of hashing each.
_SHARD, _SECOND_SHARD = "shard(", re.compile(r"shard\(\d+,\d+,\d+,")


class Descriptor(NamedTuple):
    stream_id: bytes
    group_size: int
    """The most data that a group holds."""
    frame_size: int
    interval: int
    """The frames from one place for records to the next."""
    copies: int
    """How often each frame label and each record is repeated on the spot."""
    short: bool
    """Whether the stream is less than one group, and its stages shrank to suit."""
    pipeline: str

    @property
    def is_shard(self) -> bool:
        return self.pipeline.startswith(_SHARD)

    @property
    def version(self) -> int:
        return SHARD_VERSION if _SECOND_SHARD.match(self.pipeline) else VERSION

    def record(self) -> Bytes:
        return write_record(self.pack(), self.version)

    def for_stream(self, stream_id: bytes) -> "Descriptor":
        return Descriptor(stream_id, *self[1:])

    def pack(self) -> bytes:
        numbers = self.group_size, self.frame_size, self.interval, self.copies, self.short
        return _FIELDS.pack(self.stream_id, *numbers) + self.pipeline.encode("ascii")

    @staticmethod
    def unpack(version: int, body: bytes) -> "Descriptor":
        what, newest = ("shard", SHARD_VERSION) if is_of_shard(body) else ("container", VERSION)
        check_version(what, version, newest)
        if len(body) <= _FIELDS.size or not body[_FIELDS.size :].isascii():
            raise FormatError("the container's descriptor is malformed")
        values: tuple[Any, ...] = (*_FIELDS.unpack_from(body), body[_FIELDS.size :].decode())
        if (descriptor := Descriptor(*values)).version != version:
            raise FormatError("the shard's descriptor is not of its record's version")
        return descriptor


@dataclass(frozen=True)
class Head:
    """The part of a record that has a fixed size, and says how to read the rest."""

    version: int
    length: int
    digest: int

    @property
    def body_shape(self) -> tuple[int, int, int]:
        return _body_shape(self.length)

    @property
    def coded_body_size(self) -> int:
        return self.body_shape[1] * self.body_shape[2]

    def read_body(self, coded: Bytes) -> bytes | None:
        _, n, depth = self.body_shape
        message = np.empty((1, n - _BODY_PARITY, depth), np.uint8)
        rs256(_BODY_PARITY).decode(coded.reshape(self.body_shape), None, message)
        body = message.tobytes()[: self.length]
        return body if xxhash.xxh3_64_intdigest(body, self.version) == self.digest else None


def is_of_shard(body: bytes) -> bool:
    """For a descriptor that is still packed, and may be of any version."""
    return body.startswith(_SHARD.encode(), _FIELDS.size)


def are_readable(coded_heads: Bytes) -> NDArray[np.bool_]:
    messages, correctable = _correct_heads(coded_heads)
    return np.asarray(correctable & messages[:, :2].any(axis=1))  # Zeros are a word, but no head.


def _correct_heads(coded: Bytes) -> tuple[Bytes, NDArray[np.bool_]]:
    messages = np.empty((len(coded), _HEAD.size), np.uint8)
    outcome = rs256(_HEAD_PARITY).decode(coded[:, :, None], None, messages[:, :, None])
    return messages, outcome.cost[:, 0] != FAILED if outcome else np.ones(len(coded), np.bool_)


def read_heads(coded: Bytes) -> list[Head]:
    """The different plausible heads that the rows of `coded` hold."""
    messages, correctable = _correct_heads(coded)
    heads = dict.fromkeys(Head(*_HEAD.unpack(row.tobytes())) for row in messages[correctable])
    return [head for head in heads if head.version and 0 < head.length <= MAX_BODY]


def peek_record(data: Bytes) -> tuple[Head, bytes] | None:
    """The head and body of a record at the very start, if they need no correcting."""
    if len(data) < _BODY_START:
        return None
    head = Head(*_HEAD.unpack_from(data.data, len(MARKER)))
    if not (head.version and 0 < head.length <= _LONGEST_PEEK):
        return None
    body = data[_BODY_START : _BODY_START + head.length].tobytes()
    return (head, body) if xxhash.xxh3_64_intdigest(body, head.version) == head.digest else None


def write_record(body: bytes, version: int = VERSION) -> Bytes:
    shape = _body_shape(len(body))
    head = _HEAD.pack(version, len(body), xxhash.xxh3_64_intdigest(body, version))
    parts = _MARKER, head, bytes(_HEAD_PARITY), body.ljust(shape[1] * shape[2], b"\0")
    record = np.frombuffer(bytearray().join(parts), np.uint8)
    rs256(_HEAD_PARITY).add_parity(record[None, len(_MARKER) : _BODY_START, None])
    rs256(_BODY_PARITY).add_parity(record[_BODY_START:].reshape(shape))
    return record


def _body_shape(length: int) -> tuple[int, int, int]:
    depth = ceil_div(length, _BODY_WORD)
    return 1, ceil_div(length, depth) + _BODY_PARITY, depth


def record_size(length: int) -> int:
    """For a body of this length."""
    return _BODY_START + math.prod(_body_shape(length))
