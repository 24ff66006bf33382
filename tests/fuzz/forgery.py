"""Containers and shards whose every CRC, label code and digest is valid, and whose fields lie."""

import contextlib
import struct

import numpy as np
import xxhash

from fecstream_codecs.base.buffers import as_bytes
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.formats.container.format.descriptor import Descriptor, write_record
from fecstream_codecs.formats.container.format.labels import GroupLabel, frame_parts
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, NO_DIGEST, GroupHeader
from fecstream_codecs.formats.container.writing.writer import write_group, write_unlinked

_LARGEST_WRITTEN = 2**20


def forged_descriptor(choose, sound):
    return Descriptor(
        sound.stream_id,
        choose.field(sound.group_size, 32),
        choose.field(sound.frame_size, 32),
        choose.field(sound.interval, 16),
        choose.field(sound.copies, 8),
        choose.field(sound.short, 8),
        sound.pipeline,
    )


def forged_stream(choose, descriptor, shard_framing=None, shares=1):
    """Only the record, if the descriptor is one that cannot be written to."""
    with contextlib.suppress(FormatError):
        return b"".join(_groups(choose, Layout(descriptor, shard_framing), shares))
    return write_record(descriptor.pack(), choose.field(1, 16)).tobytes()


def _groups(choose, layout, shares):
    number, offset, previous, count = 0, 0, NO_DIGEST, 1 + choose.below(4)
    yield layout.records.tobytes() * choose.below(2)
    for index in range(count):
        length = choose.field(min(layout.descriptor.group_size, 3000), 31)
        last = choose.field(index == count - 1, 1)
        label = GroupLabel(number := choose.field(number, 40), length, bool(last))
        share = max(0, length - HEADER_SIZE * (layout.descriptor.version - 1))
        if layout.group_size(length, True) > _LARGEST_WRITTEN:
            yield _first_frames(choose, layout, label)
        else:
            data = np.zeros(share, np.uint8)
            fields = choose.field(number, 64), choose.field(offset, 64)
            fields += choose.field(share * shares % 2**32, 32), choose.field(last, 32)
            header = GroupHeader(*fields, NO_DIGEST if choose.chance(0.1) else previous)
            sealed = header.sealed([data] * shares)
            payload = np.append(as_bytes(sealed), data)
            if layout.descriptor.version > 1:  # The stripe's header lies in a group's data.
                yield write_unlinked(layout, label, payload[:length]).tobytes()
            else:
                yield bytes(write_group(layout, label, payload).data)
            previous = sealed[:16]
        number, offset = (number + 1) % 2**40, offset + share * shares


def _first_frames(choose, layout, label):
    """A few frames that claim to be from a large group."""
    headers = [
        layout.marker.tobytes()
        + (layout.label_pad(label) ^ np.tile(part, layout.descriptor.copies)).tobytes()
        for part in frame_parts(300)[choose.below(300) :][:3]
    ]
    return layout.records.tobytes() + b"".join(h.ljust(min(layout.stride, 5000)) for h in headers)


def forged_token(choose, token):
    """A checkpoint with some fields changed, and its checksum made good."""
    content = bytearray(token[:-8])
    for _ in range(choose.below(3)):
        at = choose.below(min(120, len(content) - 8))
        (value,) = struct.unpack_from("<Q", content, at)
        struct.pack_into("<Q", content, at, choose.field(value, 64, 1))
    return bytes(content) + xxhash.xxh3_64_digest(content)
