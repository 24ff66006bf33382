"""What the pipeline protects: a group's data, behind a header whose digest vouches for both."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

import xxhash

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.formats.container.format.labels import GroupLabel

_FIELDS = struct.Struct("<QQII16s")
HEADER_SIZE = _FIELDS.size + 16
NO_DIGEST = bytes(16)


class GroupHeader(NamedTuple):
    number: int
    offset: int
    """Where the group's data starts in the stream's."""
    length: int
    last: bool
    previous: bytes
    """The digest of the group before. Through it, each digest covers the whole stream so far."""

    def unsealed(self) -> bytes:
        """The header as it is stored, with zeros for its digest."""
        return NO_DIGEST + _FIELDS.pack(*self)

    def sealed(self, data: Iterable[Bytes]) -> bytes:
        """The header as it is stored, for data that comes in parts."""
        fields = _FIELDS.pack(*self)
        digest = xxhash.xxh3_128(fields)
        for part in data:
            digest.update(part.data)
        return digest.digest() + fields

    @staticmethod
    def unpack(sealed: bytes) -> "GroupHeader":
        number, offset, length, last, previous = _FIELDS.unpack(sealed[16:])
        return GroupHeader(number, offset, length, bool(last), previous)


def verify(payload: Bytes, label: GroupLabel) -> tuple[GroupHeader, bytes] | None:
    """The header and the digest, if that matches and this is the group that `label` names."""
    digest = payload[:16].tobytes()
    if xxhash.xxh3_128_digest(payload[16:].data) != digest:
        return None
    header = GroupHeader.unpack(payload[:HEADER_SIZE].tobytes())
    return (header, digest) if (header.number, header.length, header.last) == label else None
