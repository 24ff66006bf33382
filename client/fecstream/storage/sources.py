"""Stored bytes that can be read at any offset, even from a failing disk."""

import errno
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from io import FileIO
from typing import Self

import numpy as np

from fecstream.files import CHUNK
from fecstream_codecs.buffers import Bytes

SECTOR = 4096


class _ThreadState(threading.local):
    stop = threading.Event()


_thread = _ThreadState()


def stop_reading_on(event: threading.Event) -> None:
    """Sources that this thread opens fail once the event is set, which unwinds a long job."""
    _thread.stop = event


class Source(ABC):
    """Safe to read from several threads."""

    def __init__(self, name: str, size: int, modified: int) -> None:
        self.name, self.size = name, size
        self.modified = modified
        """In nanoseconds."""
        self.status: os.stat_result | None = None
        self.unreadable: set[int] = set()
        """The sectors that gave an I/O error, and were taken as zeros."""
        self.forgiving = True
        """If not, such an error is raised instead."""
        self.bytes_read = 0
        self._stop = _thread.stop

    @abstractmethod
    def _read_some(self, view: memoryview, offset: int) -> int: ...

    def read_into(self, buffer: Bytes, offset: int) -> None:
        """Fill the buffer, with zeros for what lies outside the file or cannot be read."""
        if self._stop.is_set():
            raise CancelledError
        start = min(max(0, -offset), len(buffer))
        stop = max(start, min(len(buffer), self.size - offset))
        if stop - start < len(buffer):
            buffer[:start] = buffer[stop:] = 0
        view, at, careful = buffer.data, start, False
        while at < stop:
            sector = (offset + at) // SECTOR
            end = min(stop, (sector + 1) * SECTOR - offset) if careful else stop
            if sector in self.unreadable:  # A failing disk takes seconds over each try.
                careful, end = True, min(stop, (sector + 1) * SECTOR - offset)
                buffer[at:end], at = 0, end
                continue
            try:
                count = self._read_some(view[at:end], offset + at)
            except OSError as error:
                if error.errno != errno.EIO or not self.forgiving:
                    error.filename = error.filename or self.name
                    raise
                if careful:
                    self.unreadable.add(sector)
                careful = True
                continue
            if not count:
                raise OSError(errno.EBUSY, "it shrank while it was being read", self.name)
            at, self.bytes_read = at + count, self.bytes_read + count

    def read(self, offset: int, size: int) -> Bytes:
        """Short at the end of the file."""
        data = np.empty(max(0, min(size, self.size - offset)), np.uint8)
        self.read_into(data, offset)
        return data

    def chunks(self, start: int = 0, stop: int | None = None, size: int = CHUNK) -> Iterator[Bytes]:
        stop = self.size if stop is None else min(stop, self.size)
        for at in range(max(0, start), stop, size):
            yield self.read(at, min(size, stop - at))

    def close(self) -> None:  # noqa: B027
        """Let go of the file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class FileSource(Source):
    def __init__(self, name: str, file: FileIO) -> None:
        self._file, status = file, os.fstat(file.fileno())
        super().__init__(name, file.seek(0, os.SEEK_END), status.st_mtime_ns)
        self.status = status

    def _read_some(self, view: memoryview, offset: int) -> int:
        return os.preadv(self._file.fileno(), [view], offset)

    def close(self) -> None:
        self._file.close()


class RangeSource(Source):
    """Whatever can fetch the bytes from a start to a stop."""

    def __init__(
        self, name: str, size: int, modified: int, fetch: Callable[[int, int], bytes]
    ) -> None:
        super().__init__(name, size, modified)
        self._fetch = fetch

    def _read_some(self, view: memoryview, offset: int) -> int:
        data = self._fetch(offset, offset + len(view))
        view[: len(data)] = data
        return len(data)
