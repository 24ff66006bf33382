"""Stored bytes, as the formats see them. The caller decides where they really are."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from fecstream_codecs.base.buffers import Buffer, Bytes

CHUNK = 1024 * 1024
SECTOR = 4096


class Readable(ABC):
    """Bytes that can be read at any offset, from several threads."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.unreadable: set[int] = set()
        """The sectors that gave an I/O error, and were taken as zeros."""

    @abstractmethod
    def read_into(self, buffer: Bytes, offset: int) -> None:
        """Fill the buffer, with zeros for what lies outside or cannot be read."""

    def read(self, offset: int, size: int) -> Bytes:
        """Short at the end of the file."""
        data = np.empty(max(0, min(size, self.size - offset)), np.uint8)
        self.read_into(data, offset)
        return data

    def chunks(self, start: int = 0, stop: int | None = None, size: int = CHUNK) -> Iterator[Bytes]:
        stop = self.size if stop is None else min(stop, self.size)
        for at in range(max(0, start), stop, size):
            yield self.read(at, min(size, stop - at))


class InMemory(Readable):
    def __init__(self, data: Bytes) -> None:
        super().__init__(len(data))
        self._data = data

    def read_into(self, buffer: Bytes, offset: int) -> None:
        buffer[:] = 0
        copy_overlap(self._data, 0, buffer, offset)


def copy_overlap(source: Bytes, source_at: int, target: Bytes, target_at: int) -> None:
    """Each lies at an offset in the same file."""
    start = max(source_at, target_at)
    if (size := min(source_at + len(source), target_at + len(target)) - start) > 0:
        target[start - target_at :][:size] = source[start - source_at :][:size]


class Writable(Protocol):
    """A new file that is written at any offset, from several threads."""

    def write_at(self, data: Buffer, offset: int) -> None: ...

    def resize(self, size: int) -> None: ...

    def start_writeback(self) -> None:
        """A hint that much is written, which the disk may as well start to store."""

    def read_back(self) -> Readable:
        """Its present size, and whatever is written there now or later."""
