"""A range of a stored container, over as many stretches as it takes."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from fecstream.radio import Decoding
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.contents import LONGEST_HEAD, GroupGrid, MovedError, Stretch
from fecstream_codecs.base.report import Range, Report
from fecstream_codecs.formats.portions import Portion

Fetch = Callable[[int, int], Buffer]
"""Gives a container's bytes from a start up to an end."""

_HEAD = 4096
_FETCHED_AT_ONCE = 8 * 1024 * 1024


class DecodesStretches(Protocol):
    def _locate(
        self, head: Buffer, size: int, wanted: Range
    ) -> tuple[Stretch, GroupGrid | None]: ...

    def _decode_stretch(
        self, chunks: Iterable[Buffer], stretch: Stretch, grid: GroupGrid | None, padded: bool
    ) -> Decoding: ...


class RangedRead:
    def __init__(self, codec: DecodesStretches, fetch: Fetch, size: int, padded: bool) -> None:
        self._codec, self._fetch, self._size, self._padded = codec, fetch, size, padded
        self._stream: Decoding | None = None
        self.report = Report()

    def portions(self, wanted: Range, grid: GroupGrid | None) -> Iterator[Portion]:
        stretch, grid = (grid.stretch(wanted), grid) if grid else self._located(wanted)
        while True:
            chunks = self._fetched(stretch)
            self._stream = stream = self._codec._decode_stretch(chunks, stretch, grid, self._padded)
            try:
                yield from stream.portions
                return
            except MovedError as moved:
                stretch = moved.stretch
            finally:
                self.report.add(stream.report)

    def close(self) -> None:
        if self._stream:
            self._stream.close()

    def _located(self, wanted: Range) -> tuple[Stretch, GroupGrid | None]:
        for length in _HEAD, LONGEST_HEAD:
            head = self._fetch(0, min(length, self._size)) if self._size else b""
            stretch, grid = self._codec._locate(head, self._size, wanted)
            if grid or length >= self._size:
                break
        return stretch, grid

    def _fetched(self, stretch: Stretch) -> Iterator[Buffer]:
        for start, end in stretch.parts:
            for at in range(start, end, _FETCHED_AT_ONCE):
                yield self._fetch(at, min(end, at + _FETCHED_AT_ONCE))
