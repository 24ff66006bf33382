"""What the pipeline protects: a group's data, behind a header whose digest vouches for both."""

import struct
from dataclasses import dataclass

import numpy as np
import xxhash

from fecstream_codecs.buffers import Bytes, as_bytes
from fecstream_codecs.container.labels import GroupLabel

_FIELDS = struct.Struct("<QQII16s")
HEADER_SIZE = _FIELDS.size + 16
NO_DIGEST = bytes(16)


@dataclass(frozen=True)
class GroupHeader:
    number: int
    offset: int
    """Where the group's data starts in the stream's."""
    length: int
    last: bool
    previous: bytes
    """The digest of the group before. Through it, each digest covers the whole stream so far."""

    def seal(self, payload: Bytes) -> bytes:
        """Write the header in front of the data in `payload`, and return the digest."""
        fields = _FIELDS.pack(self.number, self.offset, self.length, self.last, self.previous)
        payload[16:HEADER_SIZE] = as_bytes(fields)
        digest = xxhash.xxh3_128_digest(payload[16:].data)
        payload[:16] = np.frombuffer(digest, np.uint8)
        return digest


def verify(payload: Bytes, label: GroupLabel) -> tuple[GroupHeader, bytes] | None:
    """The header and the digest, if that matches and this is the group that `label` names."""
    digest = payload[:16].tobytes()
    if xxhash.xxh3_128_digest(payload[16:].data) != digest:
        return None
    number, offset, length, last, previous = _FIELDS.unpack(payload[16:HEADER_SIZE].tobytes())
    if (number, length, last) != label:
        return None
    return GroupHeader(number, offset, length, bool(last), previous), digest
