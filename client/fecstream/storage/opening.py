"""Containers as binary files."""

import contextlib
import errno
import functools
import io
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, cast

from fecstream import file_calls, files
from fecstream.in_process import run
from fecstream.incremental import Pipeline
from fecstream.interface import PipelineLike
from fecstream.storage import appending
from fecstream.storage.findings import ReadFindings
from fecstream.storage.places import Location, place
from fecstream.storage.places.addresses import without_password
from fecstream.storage.places.sources import RangeSource, Source
from fecstream.storage.writing import Send, Writer
from fecstream_codecs.base.buffers import EMPTY, Bytes, as_bytes
from fecstream_codecs.base.errors import UncorrectableError
from fecstream_codecs.base.guard import Guard, guarded
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Report
from fecstream_codecs.base.witness import Witness
from fecstream_codecs.engine import StreamDecoder, StreamEncoder
from fecstream_codecs.formats.container.api import Seeker

_READ_BUFFER = 64 * 1024


class ContainerFile(BinaryIO):
    """What `open` returns, for type checkers."""

    report: Report


def open(
    file: Location | BinaryIO,
    mode: str = "rb",
    pipeline: "PipelineLike | None" = None,
    *,
    threads: int = 1,
    padded: bool = False,
) -> ContainerFile:
    """A container at a path or URL, or in a binary file that is then left open.

    Reading corrects, can seek, and raises UncorrectableError at lost bytes. What is written to a
    path appears when the file is closed, and not at all if its `with` block fails. `padded`
    is for reading, as for `decode`. The file's `report` covers the groups that have been decoded
    so far, each once, and may run a little ahead of the reads.

    Appending to a path leaves one container, as if all had been written at once. It keeps its
    pipeline unless one is given. A file that is no container, or has lost data, is refused, and so
    is one of two that append at once. A file object just gets another container after its last.

    >>> with fecstream.open("notes.fec", "wb") as file:
    ...     file.write(b"one two three")
    13
    >>> with fecstream.open("notes.fec") as file:
    ...     file.seek(4), file.read(3), file.report.status
    (4, b'two', 'clean')
    """
    if mode not in ("r", "rb", "w", "wb", "x", "xb", "a", "ab"):
        raise ValueError(f"mode must be rb, wb, xb or ab, not {mode!r}; io.TextIOWrapper adds text")
    if not isinstance(file, str | os.PathLike) and not hasattr(
        file, "read" if "r" in mode else "write"
    ):
        raise TypeError(f"expected a path or a binary file, not {type(file).__name__}")
    if "r" in mode:
        reader = _reader(file, DecodeOptions(padded=padded, threads=threads))
        return cast(ContainerFile, _BufferedReader(reader))
    chosen = None if pipeline is None else Pipeline(pipeline)
    encoder = StreamEncoder(chosen or "default", threads=threads)
    with contextlib.ExitStack() as stack:
        where = place(file) if isinstance(file, str | os.PathLike) else None
        if "a" in mode and where and where.is_file() and not where.is_outlet():
            old, out = stack.enter_context(appending.successor(where))
            send: Send = functools.partial(files.write_all, out)
            encoder = appending.carry_over(old, chosen, threads, out) or encoder
        else:
            send = _outlet(file, mode, stack)
        return cast(ContainerFile, Writer(encoder, send, stack.pop_all()))


def _outlet(file: Location | BinaryIO, mode: str, stack: contextlib.ExitStack) -> Send:
    if not isinstance(file, str | os.PathLike):
        return lambda data: file.write(bytes(data))
    where = place(file)
    if where.is_outlet() or where.is_special():  # A folder is an error.
        out = stack.enter_context(files.open_in_place(Path(where.address)))
        if "a" in mode and where.is_file():
            out.seek(0, os.SEEK_END)
        return functools.partial(files.write_all, out)
    out = stack.enter_context(
        appending.first(where) if "a" in mode else where.create(overwrite="w" in mode)
    )
    if where.is_file():
        with where.open() as old:
            if old.status:
                file_calls.set_mode(out.fileno(), old.status.st_mode & 0o777)
    return functools.partial(files.write_all, out)


def _reader(file: Location | BinaryIO, options: DecodeOptions) -> "_Reader | _PipeReader":
    if isinstance(file, str | os.PathLike):
        where = place(file)
        if where.is_special():
            pipe = io.FileIO(where.address)
            return _PipeReader(pipe, options, Witness(where.name), pipe.close)
        return _Reader(where.open(), options, Witness(where.name))
    name = getattr(file, "name", None) or getattr(file, "path", None)  # The second is fsspec's.
    witness = Witness(without_password(name) if isinstance(name, str) else "")
    if not (hasattr(file, "seekable") and file.seekable()):
        return _PipeReader(file, options, witness, lambda: None)
    origin, lock = file.tell(), threading.Lock()

    def fetch(start: int, stop: int) -> bytes:
        with lock:
            file.seek(origin + start)
            return file.read(stop - start)

    file.seek(0, os.SEEK_END)
    return _Reader(RangeSource("the file", file.tell() - origin, 0, fetch), options, witness)


class _Reader(io.RawIOBase):
    mode = "rb"

    def __init__(self, source: Source, options: DecodeOptions, witness: Witness) -> None:
        self.name, self._source = source.name, source
        self._findings = ReadFindings(witness)
        self.report, self._seeker = (
            self._findings.report,
            Seeker(source, options, self._findings.see),
        )
        self._position, self._start, self._data = 0, 0, EMPTY

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence not in (os.SEEK_SET, os.SEEK_CUR, os.SEEK_END):
            raise ValueError(f"whence must be 0, 1 or 2, not {whence}")
        if whence != os.SEEK_SET:
            with self._findings:
                offset += self._position if whence == os.SEEK_CUR else self._seeker.size()
        if offset < 0:
            raise OSError(errno.EINVAL, "cannot seek before the start")
        self._position = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        part = self._rest()[: len(view)] if len(view) else EMPTY
        view[: len(part)] = part.data
        self._position += len(part)
        return len(part)

    def readall(self) -> bytes:
        out = io.BytesIO()
        while len(part := self._rest()):
            self._position += out.write(part.data)
        return out.getvalue()

    def _rest(self) -> Bytes:
        """Of the group that holds the position."""
        if not 0 <= self._position - self._start < len(self._data):
            with self._findings:
                self._start, self._data = self._seeker.find(self._position) or (0, EMPTY)
        return self._data[self._position - self._start :]

    def close(self) -> None:
        self._source.close()
        super().close()


class _PipeReader(io.RawIOBase):
    mode = "rb"

    def __init__(
        self, file: BinaryIO, options: DecodeOptions, witness: Witness, close: Callable[[], None]
    ) -> None:
        read, decoder = (
            getattr(file, "read1", file.read),
            StreamDecoder(None, options, witness=witness),
        )
        self.report = decoder.report
        portions = run(decoder, iter(lambda: read(files.CHUNK), b""))
        self._parts = (as_bytes(portion.data) for portion in portions if len(portion.data))
        self._data, self._position, self._close = EMPTY, 0, close

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._data if len(self._data) else next(self._parts, EMPTY)
        view = memoryview(buffer).cast("B")
        part, self._data = data[: len(view)], data[len(view) :]
        view[: len(part)] = part.data
        self._position += len(part)
        return len(part)

    def close(self) -> None:
        self._close()
        super().close()


class _BufferedReader(io.BufferedReader):
    """A read that raises drops the bytes that it had gathered, so only a seek lets reads go on."""

    def __init__(self, raw: _Reader | _PipeReader) -> None:
        super().__init__(raw, _READ_BUFFER)
        self._guard, self.report = Guard(), raw.report

    peek = guarded(io.BufferedReader.peek)
    read = guarded(io.BufferedReader.read)
    read1 = guarded(io.BufferedReader.read1)
    readinto = guarded(io.BufferedReader.readinto)
    readinto1 = guarded(io.BufferedReader.readinto1)
    readline = guarded(io.BufferedReader.readline)
    readlines = guarded(io.BufferedReader.readlines)
    __next__ = guarded(io.BufferedReader.__next__)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        knows_place = whence != os.SEEK_CUR or isinstance(self._guard.failure, UncorrectableError)
        if not (self._guard.is_broken and knows_place):
            return self._seek(offset, whence)
        position = self.raw.seek(offset, whence)
        _BufferedReader.__init__(self, cast(_Reader, self.raw))  # It drops the buffer too.
        return position

    @guarded
    def _seek(self, offset: int, whence: int) -> int:
        return super().seek(offset, whence)
