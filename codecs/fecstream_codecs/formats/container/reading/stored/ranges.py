"""Decoding a range of a container from a stretch of it, which somebody else fetches.

A seek reads wherever it likes. Here each fetch costs a call, so the stretches widen quickly:

1. The range's groups where they belong, and the plain headers of their two neighbours.
2. Three stretches with ever more whole groups on each side, aimed by a group that was found.
3. The whole container, whose verdict is the decoder's own. Any sign of another version leads here.

As in a seek, a group goes out once the groups on both sides have had their say.
"""

import itertools
import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import xxhash

from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes
from fecstream_codecs.base.contents import (
    LONGEST_HEAD,
    Contents,
    GeometryError,
    GroupGrid,
    MovedError,
    RangeError,
    Stretch,
    check_range,
)
from fecstream_codecs.base.errors import FormatError, UncorrectableError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import UNKNOWN_END, Range, Report
from fecstream_codecs.formats.container.format.descriptor import VERSION, Descriptor
from fecstream_codecs.formats.container.format.layout import Layout, layout_of
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, GroupHeader
from fecstream_codecs.formats.container.reading.group import DecodedGroup
from fecstream_codecs.formats.container.reading.ledger import NextGroup, group_of
from fecstream_codecs.formats.container.reading.reader import ContainerDecoder
from fecstream_codecs.formats.container.reading.search.locator import Admit
from fecstream_codecs.formats.container.reading.stored.identity import read_descriptor
from fecstream_codecs.formats.container.reading.stored.probes import label_at, plain_header_at
from fecstream_codecs.formats.container.reading.stored.seeker import WholeVerdict
from fecstream_codecs.formats.portions import Portion, run_through
from fecstream_codecs.formats.stored import InMemory

_TOKEN = struct.Struct("<QQ")  # The container's size, and that of its first group.
_CHECKSUM_SIZE = 8
_MARGINS = 2, 8, 32  # In groups, for each try after the first.


def locate(
    head: Bytes, size: int, wanted: Range, admit: Admit | None = None
) -> tuple[Stretch, GroupGrid | None]:
    """From a container's first bytes and its size. If those show no grid, all of it is needed."""
    check_range(wanted, size)
    source = InMemory(head[:LONGEST_HEAD])
    try:
        if (descriptor := read_descriptor(source)) and admit:
            admit(descriptor)
        layout = layout_of(descriptor) if descriptor else None
    except FormatError:  # The reader can tell whether that record only fills a hole.
        layout = None
    if layout is None:
        return Stretch(wanted, ((0, size),)), None
    label = label_at(source, layout, 0)
    grid = _grid(layout, size, layout.group(label).size if label else layout.stride)
    return grid.stretch(wanted), grid


def _grid(layout: Layout, size: int, first_size: int) -> GroupGrid:
    descriptor = layout.descriptor
    is_plain = layout.chain.is_systematic(HEADER_SIZE + descriptor.group_size)
    header_size = layout.full_size
    if is_plain and descriptor.frame_size >= HEADER_SIZE:
        header_size = layout.records_size + layout.header_size + HEADER_SIZE
    token = _TOKEN.pack(size, first_size) + descriptor.pack()
    token += xxhash.xxh3_64_digest(token)
    return GroupGrid(max(1, descriptor.group_size), layout.full_size, header_size, size, token)


def _open(grid: GroupGrid, admit: Admit | None) -> tuple[Layout, int]:
    """The layout, and the size of the first group."""
    content, checksum = grid.token[:-_CHECKSUM_SIZE], grid.token[-_CHECKSUM_SIZE:]
    if len(content) > _TOKEN.size and checksum == xxhash.xxh3_64_digest(content):
        size, first_size = _TOKEN.unpack_from(content)
        descriptor = Descriptor.unpack(VERSION, content[_TOKEN.size :])
        if admit:
            admit(descriptor)
        if _grid(layout := layout_of(descriptor), size, first_size) == grid:
            return layout, first_size
    raise GeometryError("the geometry is damaged or altered; locate the range again")


class _Held(NamedTuple):
    """A verified group that waits for the verdict on what follows it."""

    offset: int
    group: DecodedGroup


class RangeReader:
    """Without a `grid`, the stretch must be the whole container."""

    def __init__(
        self,
        stretch: Stretch,
        grid: GroupGrid | None,
        options: DecodeOptions,
        admit: Admit | None = None,
    ) -> None:
        self._layout: Layout | None
        self._layout, self._first_size = _open(grid, admit) if grid else (None, 0)
        self._grid, self._tries = grid, stretch.tries
        self._before, (self._origin, self._stop) = _parts(stretch, grid)
        self._size = grid.size if grid else self._stop
        check_range(stretch.range, self._size)
        self._start = self._cursor = stretch.range[0]
        self._end = min(stretch.range[1], UNKNOWN_END)
        self._decoder = ContainerDecoder(options, admit=admit, live=False)
        self._verdict = WholeVerdict()
        self._is_anchored = self._origin == 0
        """Whether the offsets of the groups that follow are proved."""
        self._landmark = 0, 0
        """Where the latest verified group ends, in the data and in the container."""
        self._held: _Held | None = None
        self._tail = b""
        self.report = Report()
        """On the groups of the range alone."""

    @property
    def held(self) -> int:
        return self._decoder.held

    @property
    def contents(self) -> Contents:
        descriptor = self._decoder.first_descriptor
        return Contents(descriptor.pipeline if descriptor else "", self._cursor - self._start)

    def portions(self, chunks: Iterable[Buffer]) -> Iterator[Portion]:
        """The range's data, up to any UncorrectableError or MovedError."""
        for portion in self._in_range(self._measured(chunks)):
            self.report.add(portion.report or Report())
            yield portion
            if self.report.lost:
                raise UncorrectableError(self.report)

    @property
    def _is_whole(self) -> bool:
        return (self._origin, self._stop) == (0, self._size)

    def _in_range(self, chunks: Iterator[Bytes]) -> Iterator[Portion]:
        seen = self._verdict.report
        for portion in self._decoded(chunks):
            self._verdict.see(portion)
            group = group_of(portion)
            is_good = group and group.header
            is_tangled = seen.caveats or seen.joins or (is_good and seen.loses_place)
            if is_tangled and not self._is_whole:
                raise self._moved(everything=True)
            if not (group and is_good) or seen.loses_place:
                continue
            offset = self._verdict.end - len(portion.data)
            self._landmark = self._verdict.end, self._origin + group.end
            if not self._is_anchored:
                self._anchor(group, offset)
                continue
            yield from self._release()
            yield from self._lose_up_to(offset)
            self._held = _Held(offset, group)
            if self._end <= offset and not seen.caveats:
                return
        if self._is_anchored and self._stop == self._size:
            yield from self._conclude()
            return
        if self._is_confirmed():
            yield from self._release()
        if not (self._is_anchored and self._end <= min(self._cursor, self._landmark[0])):
            raise self._moved()

    def _decoded(self, chunks: Iterator[Bytes]) -> Iterator[Portion]:
        if self._before:
            chunks = self._linked(chunks)
        try:
            yield from run_through(self._decoder, chunks)
        except FormatError:
            if self._is_whole:
                raise
            raise self._moved() from None

    def _linked(self, chunks: Iterator[Bytes]) -> Iterator[Bytes]:
        """Start at the first group, if its plain header follows that of the group before."""
        assert self._layout is not None
        head = bytearray()
        while len(head) < 2 * self._before and (chunk := next(chunks, None)) is not None:
            head += chunk.data
        source = InMemory(as_bytes(head))
        earlier, digest = plain_header_at(source, self._layout, 0)
        ours, _ = plain_header_at(source, self._layout, self._before)
        linked = NextGroup(earlier.number + 1, earlier.offset + earlier.length, digest)
        if (ours.number, ours.offset, ours.previous) != linked or ours.offset > self._cursor:
            raise self._moved()
        self._check_place(ours, self._origin)
        self._decoder.start_at(self._layout, linked.number, linked)
        self._is_anchored, self._verdict.end = True, linked.offset
        return itertools.chain([as_bytes(head)[self._before :]], chunks)

    def _anchor(self, group: DecodedGroup, offset: int) -> None:
        """The first verified group proves the offsets. Nothing vouches for its own data."""
        assert self._layout is not None
        assert group.header is not None
        if group.layout.descriptor != self._layout.descriptor or offset != group.header.offset:
            raise self._moved(everything=True)
        self._check_place(group.header, self._origin + group.start)
        if self._verdict.end > self._cursor:
            raise self._moved()
        self._is_anchored = True

    def _check_place(self, header: GroupHeader, position: int) -> None:
        """A joined container may begin as the first does, but then a first group lies between.

        With 900 bytes of data in each 1,000, offset 9,000 lies at 10,000 or, after flushes, later.
        From 11,000 on it could be a second container's, behind a first one of a single group.
        """
        assert self._grid is not None
        least = header.offset * self._grid.group_size // self._grid.group_data
        if position - least >= self._first_size:
            raise self._moved(everything=True)

    def _is_confirmed(self) -> bool:
        """Whether the stretch ends in a plain header that names the held group as its last."""
        if self._held is None or self._landmark[1] != self._stop - len(self._tail):
            return False
        group = self._held.group
        following, _ = plain_header_at(InMemory(as_bytes(self._tail)), group.layout, 0)
        return following.previous == group.digest

    def _release(self) -> Iterator[Portion]:
        held, self._held = self._held, None
        if held and not self._lost_within(held.offset, held.offset + held.group.label.length):
            offset, group = held
            if len(data := as_bytes(group.data)[self._cursor - offset : self._end - offset]):
                self._cursor += len(data)
                yield Portion(data, report=_own_report(group), seconds=group.seconds)

    def _lost_within(self, start: int, end: int) -> list[Range]:
        cut = ((max(start, a), min(end, b)) for a, b in self._verdict.report.lost_ranges)
        return [(first, last) for first, last in cut if first < last]

    def _lose_up_to(self, offset: int, truncated: bool = False) -> Iterator[Portion]:
        if (end := min(offset, self._end)) > self._cursor:
            report = Report(False, lost_ranges=[(self._cursor, end)], truncated=truncated)
            yield Portion(report=report)

    def _conclude(self) -> Iterator[Portion]:
        """At the container's end, which may disown data that has gone out."""
        seen, length = self._verdict.report, self._verdict.end
        yield from self._release()
        if (revoked := self._lost_within(self._start, self._cursor)) or seen.caveats:
            yield Portion(report=Report(not revoked, lost_ranges=revoked, caveats=seen.caveats))
        if self._start > length and not seen.loses_place:
            problem = f"the range starts at byte {self._start:,}, and the data has only {length:,}"
            raise RangeError(problem)
        yield from self._lose_up_to(UNKNOWN_END if seen.loses_place else length, seen.truncated)

    def _moved(self, everything: bool = False) -> MovedError:
        wanted, grid = (self._cursor, self._end), self._grid
        if everything or grid is None or self._tries >= len(_MARGINS):
            return MovedError(Stretch(wanted, ((0, self._size),), self._tries + 1))
        (offset, position), margin = self._landmark, _MARGINS[self._tries] * grid.group_size
        first, last = (
            min(self._size, position + (at - offset) // grid.group_data * grid.group_size)
            for at in wanted
        )
        part = max(0, first - margin), min(self._size, max(0, last) + margin + grid.header_size)
        return MovedError(Stretch(wanted, (part,), self._tries + 1))

    def _measured(self, chunks: Iterable[Buffer]) -> Iterator[Bytes]:
        """Bytes that the caller failed to fetch must not pass for a loss."""
        due, size, grid = self._before + self._stop - self._origin, 0, self._grid
        for chunk in map(as_bytes, chunks):
            if (size := size + len(chunk)) > due:
                break
            if grid and (kept := grid.header_size) < grid.group_size:
                self._tail = (self._tail + chunk[-kept:].tobytes())[-kept:]
            yield chunk
        if size != due:
            amount = "more" if size > due else f"only {size:,}"
            raise GeometryError(f"the stretch has {due:,} bytes, and {amount} came")


def _parts(stretch: Stretch, grid: GroupGrid | None) -> tuple[int, Range]:
    """The size of a header that comes apart, and the rest."""
    parts = stretch.parts
    if len(parts) == 2 and parts[0][1] == parts[1][0]:
        parts = ((parts[0][0], parts[1][1]),)
    edges = [0, *itertools.chain(*parts), grid.size if grid else UNKNOWN_END]
    if parts and edges == sorted(edges):
        if len(parts) == 1 and (grid or parts[0][0] == 0):
            return 0, parts[0]
        if len(parts) == 2 and grid and parts[0][1] - parts[0][0] == grid.header_size:
            return grid.header_size, parts[1]
    raise GeometryError("the stretch does not fit the geometry; locate the range again")


def _own_report(group: DecodedGroup) -> Report:
    """A ledger adds any loss just before a group to its report."""
    groups = group.report.groups.copy()
    del groups["lost"]
    return replace(group.report, verified=True, groups=groups, lost_ranges=[], caveats=())
