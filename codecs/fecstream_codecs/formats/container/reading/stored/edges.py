"""Telling from its two ends whether some bytes are a container, though either may be damaged."""

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.formats.container.format.descriptor import MARKER, Descriptor
from fecstream_codecs.formats.container.reading.stored.identity import read_descriptor
from fecstream_codecs.formats.stored import Readable

# Records recur about every 64 KiB, so this reaches past the largest hole that the default survives.
GLANCE = 256 * 1024
_WRONG_BITS = 6


class _Tail(Readable):
    def __init__(self, whole: Readable, size: int) -> None:
        super().__init__(min(size, whole.size))
        self._whole = whole

    def read_into(self, buffer: Bytes, offset: int) -> None:
        self._whole.read_into(buffer, self._whole.size - self.size + offset)


def begins_with_record(source: Readable) -> bool:
    start = source.read(0, len(MARKER))
    return len(start) == len(MARKER) and int(np.bitwise_count(start ^ MARKER).sum()) <= _WRONG_BITS


def closing_descriptor(source: Readable) -> Descriptor | None:
    """That of a record which ends exactly where the bytes do, as the last of a container's does."""
    for size in 200, GLANCE // 64, GLANCE // 4:
        if descriptor := read_descriptor(_Tail(source, size)):
            record = descriptor.record()
            end = source.read(max(0, source.size - len(record)), len(record))
            if len(end) == len(record) and np.count_nonzero(end != record) < len(record) / 4:
                return descriptor
    return None
