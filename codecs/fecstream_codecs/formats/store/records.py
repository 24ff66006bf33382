"""What the manifest and the history are made of: a container that holds compressed tables."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.base.errors import FormatError, NewerFormatError, check_version
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.container.reading.reader import read_portions
from fecstream_codecs.formats.container.writing.writer import ContainerEncoder
from fecstream_codecs.formats.portions import Portion, run_through
from fecstream_codecs.pipeline.parser import ParsedPipeline

_START, _LENGTH = struct.Struct("<16sH"), struct.Struct("<Q")


class UnreadableError(FormatError):
    """One of the store's own files is damaged beyond repair, or was never valid."""


def malformed(what: str) -> UnreadableError:
    return UnreadableError(f"its {what} is malformed")


def in_container(parts: Iterable[Buffer]) -> Iterator[Portion]:
    return run_through(ContainerEncoder(ParsedPipeline(), threads=1), parts)


def pack_start(magic: bytes, version: int) -> bytes:
    return _START.pack(magic, version)


def pack_table(*columns: Buffer) -> bytes:
    packer = zlib.compressobj(1)
    packed = b"".join([*(packer.compress(as_bytes(part).data) for part in columns), packer.flush()])
    return _LENGTH.pack(len(packed)) + packed


def inflate(packed: Buffer, size: int) -> bytes:
    """Never more than `size` bytes, whatever the input claims."""
    unpacker = zlib.decompressobj()
    try:
        data = unpacker.decompress(as_bytes(packed).data, size + 1)
    except (zlib.error, OverflowError):
        raise malformed("compressed data") from None
    if len(data) != size or not unpacker.eof:
        raise malformed("compressed data")
    return data


def _decode(chunks: Iterable[Buffer], report: Report) -> Iterator[Buffer]:
    try:
        for portion in read_portions(chunks):
            if portion.report:
                report.add(portion.report)
            if portion.gap or report.lost:
                raise UnreadableError("it is damaged beyond repair")
            yield portion.data
    except NewerFormatError:
        raise
    except FormatError:
        raise UnreadableError("it is damaged beyond repair") from None


class Unpacker:
    """Takes data apart in order, and asks for no more of it than it needs."""

    def __init__(self, parts: Iterable[Buffer], report: Report | None = None) -> None:
        self._parts, self._rest = (as_bytes(part).data for part in parts), memoryview(b"")
        self.report = report or Report()
        """On the container that the data comes from, so far."""

    @staticmethod
    def of_container(chunks: Iterable[Buffer]) -> "Unpacker":
        return Unpacker(_decode(chunks, report := Report()), report)

    def take(self, size: int) -> bytes:
        parts = []
        while size > len(self._rest):
            parts.append(bytes(self._rest))
            size -= len(self._rest)
            if (part := next(self._parts, None)) is None:
                raise malformed("length")
            self._rest = part
        parts.append(bytes(self._rest[:size]))
        self._rest = self._rest[size:]
        return b"".join(parts)

    def rest(self) -> Iterator[memoryview]:
        rest, self._rest = self._rest, memoryview(b"")
        yield rest
        yield from self._parts

    def has_more(self) -> bool:
        while not self._rest and (part := next(self._parts, None)) is not None:
            self._rest = part
        return bool(self._rest)

    def start(self, magic: bytes, newest: int) -> int:
        """Returns the version."""
        found, version = self.fields(_START)
        if found != magic or not version:
            raise malformed("start")
        check_version("store", version, newest)
        return int(version)

    def fields(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def table(self, size: int) -> bytes:
        return inflate(self.take(*self.fields(_LENGTH)), size)

    def columns(self, count: int, row: np.dtype[Any]) -> NDArray[Any]:
        """A table that holds each field of `count` rows in turn."""
        data, at = self.table(count * row.itemsize), 0
        rows = np.empty(count, row)
        for name in row.names or ():
            rows[name] = np.frombuffer(data, row[name], count, at)
            at += count * row[name].itemsize
        return rows


def pack_columns(rows: NDArray[Any]) -> bytes:
    return pack_table(*(rows[name] for name in rows.dtype.names or ()))
