"""Stored bytes that can be read at any offset, even from a failing disk."""

import contextlib
import errno
import os
import threading
from abc import abstractmethod
from collections.abc import Callable
from concurrent.futures import CancelledError
from io import FileIO
from pathlib import Path
from typing import NamedTuple, Self

from fecstream import file_calls, files
from fecstream_codecs.base.buffers import Buffer, Bytes
from fecstream_codecs.formats.stored import SECTOR, Readable


class Version(NamedTuple):
    size: int
    modified: int | None
    """In nanoseconds, or None if that is not known."""


def recordable(time: int) -> int:
    """Some file systems keep times past the year 2262, which our formats' 64 bits do not hold."""
    return time if -(2**63) < time < 2**63 else time % 2**63


class _ThreadState(threading.local):
    stop = threading.Event()


_thread = _ThreadState()


def stop_reading_on(event: threading.Event) -> None:
    """Sources that this thread opens fail once the event is set, which unwinds a long job."""
    _thread.stop = event


def is_told_to_stop() -> bool:
    return _thread.stop.is_set()


class Source(Readable):
    """A stored file, as it was when it was opened."""

    def __init__(self, name: str, size: int, modified: int | None) -> None:
        super().__init__(size)
        self.name = name
        self.modified = modified
        """In nanoseconds, or None if the storage keeps no times."""
        self.status: os.stat_result | None = None
        self.forgiving = True
        """Whether a sector that gives an I/O error is read as zeros."""
        self.bytes_read = 0
        self.on_read: Callable[[int], None] | None = None
        self._stop = _thread.stop

    @property
    def version(self) -> Version:
        return Version(self.size, self.modified)

    def _is_on_a_disk(self) -> bool:
        """Only a disk has bad sectors. Over a network, an I/O error says nothing about the data."""
        return False

    def is_blank(self) -> bool:
        """Whether it is empty or all one byte, as a file that a disk has wiped is."""
        first = self.read(0, 1)
        return all((chunk == first).all() for chunk in self.chunks())

    def sync(self) -> bool:
        """Returns whether every write from now on will change the file's time."""
        return True

    @abstractmethod
    def _read_some(self, view: memoryview, offset: int) -> int: ...

    def read_into(self, buffer: Bytes, offset: int) -> None:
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
                if not (error.errno == errno.EIO and self.forgiving and self._is_on_a_disk()):
                    error.filename = error.filename or self.name
                    raise
                if careful:
                    self.unreadable.add(sector)
                careful = True
                continue
            if not count:
                raise files.BusyError(errno.EBUSY, "it shrank while it was being read", self.name)
            at, self.bytes_read = at + count, self.bytes_read + count
            if self.on_read:
                self.on_read(count)

    def close(self) -> None:
        """Let go of the file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class FileSource(Source):
    def __init__(self, name: str, file: FileIO) -> None:
        self._file, status = file, os.fstat(file.fileno())
        super().__init__(name, file.seek(0, os.SEEK_END), recordable(status.st_mtime_ns))
        self.status = status

    def _read_some(self, view: memoryview, offset: int) -> int:
        return file_calls.read_at(self._file.fileno(), view, offset)

    def _is_on_a_disk(self) -> bool:
        return not file_calls.is_on_network(self._file.fileno())

    def sync(self) -> bool:
        # Only the first write to a clean page of a mapping changes the time.
        with contextlib.suppress(OSError):
            os.fsync(self._file.fileno())
        may_hide = self.status and file_calls.may_hide_writes(self._file.fileno())
        return not (may_hide and file_calls.is_open_for_writing(Path(self._file.name)))

    def close(self) -> None:
        self._file.close()


class RangeSource(Source):
    """Whatever can fetch the bytes from a start to a stop."""

    def __init__(
        self, name: str, size: int, modified: int | None, fetch: Callable[[int, int], bytes]
    ) -> None:
        super().__init__(name, size, modified)
        self._fetch = fetch

    def _read_some(self, view: memoryview, offset: int) -> int:
        data = self._fetch(offset, offset + len(view))
        view[: len(data)] = data
        return len(data)


class FileWriter:
    """An open file, for a format to write."""

    def __init__(self, file: FileIO) -> None:
        self._file = file

    def write_at(self, data: Buffer, offset: int) -> None:
        files.write_at(self._file, data, offset)

    def resize(self, size: int) -> None:
        self._file.truncate(size)

    def start_writeback(self) -> None:
        files.start_writeback(self._file)

    def read_back(self) -> Readable:
        source = FileSource("the new file", self._file)
        source.forgiving = False
        return source
