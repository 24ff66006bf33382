"""Stream messages, with a short cut for their data. Written by hand.

protobuf copies a bytes field six times between a sender's buffer and a receiver's. The wire format
lets fields come in any order, so these put the data last and slice it off again: two copies. What
they write is ordinary protobuf, and they read anything that protobuf does.
"""

import functools
from typing import Any, NamedTuple

from google.protobuf.message import Message

# A fixed window bounds what a stream buffers, and frames this large save system calls.
WINDOW = 4 * 1024 * 1024
# Time for a window of data each way, ahead of a ping and its answer, at 64 KB/s.
PING_PATIENCE_MS = 150_000
_LENGTH_DELIMITED = 2


def channel_options(window: int = WINDOW) -> tuple[tuple[str, int], ...]:
    return (
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", window),
        ("grpc.http2.max_frame_size", window),
    )


CHANNEL_OPTIONS = channel_options()


class Parcel(NamedTuple):
    """A message whose `data` field is kept apart. It may be shared, so do not change it."""

    message: Any
    data: memoryview


@functools.cache
def _tag(descriptor: Any) -> int:
    return int(descriptor.fields_by_name["data"].number << 3 | _LENGTH_DELIMITED)


def pack(message: Message, data: Any = b"", more: bytes = b"") -> bytes:
    """Serialise `message` as if its `data` field held these bytes, and it had `more` fields."""
    head, size = bytearray(message.SerializeToString() + more), len(data)
    if size:
        head.append(_tag(message.DESCRIPTOR))
        while size > 0x7F:
            head.append(size & 0x7F | 0x80)
            size >>= 7
        head.append(size)
    return b"".join((head, data))


def unpack(kind: Any, wire: bytes) -> Parcel:
    at, tag, head = 0, _tag(kind.DESCRIPTOR), min(len(wire), 4096)
    # Step over small fields, as long as their tags fit in one byte and they need no parsing.
    while at < head and (key := wire[at]) < 0x80 and key & 7 in (0, _LENGTH_DELIMITED):
        value, end = _varint(wire, at + 1)
        if key == tag and end + value == len(wire):
            message = _with_empty_data(kind, wire[:at]) if at else _only_data(kind)
            return Parcel(message, memoryview(wire)[end:])
        at = end + value if key & 7 else end
    message = kind.FromString(wire)
    return Parcel(message, memoryview(message.data))


def _with_empty_data(kind: Any, fields: bytes = b"") -> Any:
    """An empty data field keeps its effect on a oneof."""
    return kind.FromString(fields + bytes((_tag(kind.DESCRIPTOR), 0)))


_only_data = functools.cache(_with_empty_data)


def _varint(wire: bytes, at: int) -> tuple[int, int]:
    value = 0
    for count, byte in enumerate(wire[at : at + 10]):
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, at + count + 1
    return 0, len(wire) + 1
