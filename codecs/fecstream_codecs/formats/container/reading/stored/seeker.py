"""Decoding a stored container from any offset of its data."""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fecstream_codecs.base.buffers import Bytes, as_bytes
from fecstream_codecs.base.errors import UncorrectableError
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.group import DecodedGroup, decode_group
from fecstream_codecs.formats.container.reading.ledger import group_of
from fecstream_codecs.formats.container.reading.reader import ContainerDecoder
from fecstream_codecs.formats.container.reading.search.tracker import track_groups
from fecstream_codecs.formats.container.reading.stored.probes import label_at
from fecstream_codecs.formats.pieces import Piece, run_through
from fecstream_codecs.formats.stored import Readable

_GROUPS_BETWEEN_MARKS = 256


@dataclass(frozen=True)
class _Mark:
    """The start of a group, from which decoding can begin."""

    offset: int = 0
    """In all the data."""
    position: int = 0
    """In the file."""
    base: int = 0
    """The offset of its container's data."""
    number: int = 0
    layout: Layout | None = None


class Seeker:
    def __init__(self, source: Readable, threads: int, padded: bool = False) -> None:
        self._source, self._threads, self._padded = source, threads, padded
        self._marks = [_Mark()]
        self._latest = _Mark()
        self._run: Iterator[tuple[int, Bytes]] = iter(())
        self._reached = UNKNOWN_END + 1  # How far into the data the run has come.
        self._size: int | None = None

    def size(self) -> int:
        if self._size is None:
            self.find(UNKNOWN_END - 1)
        assert self._size is not None
        return self._size

    def find(self, target: int) -> tuple[int, Bytes] | None:
        """The offset and data of the group that holds this byte, or None past the end."""
        if self._size is not None and target >= self._size:
            return None
        mark = self._marks[bisect.bisect_right(self._marks, target, key=lambda m: m.offset) - 1]
        if self._reached > target or mark.offset > self._reached:
            self._start(mark)
        try:
            while True:
                if (ahead := self._leap(self._latest, target)).offset > self._reached:
                    self._start(ahead)
                if (found := next(self._run, None)) is None:
                    self._size = self._reached
                    return None
                offset, data = found
                if offset > target:
                    raise _lost(self._reached, offset)
                self._reached = offset + len(data)
                if self._reached > target:
                    return found
        except BaseException:
            self._reached = UNKNOWN_END + 1
            raise

    def _start(self, mark: _Mark) -> None:
        self._run, self._reached, self._latest = self._decode(mark), mark.offset, mark

    def _decode(self, mark: _Mark) -> Iterator[tuple[int, Bytes]]:
        """Verified groups. It raises at a loss after which offsets can only be guessed."""
        base, end = mark.base, mark.offset
        for piece in self._pieces(mark):
            if (group := group_of(piece)) is None:
                if piece.report and piece.report.lost:
                    raise _lost(end, UNKNOWN_END, piece.report.truncated)
                base = end
                continue
            if piece.report and piece.report.loses_place:
                raise _lost(end, UNKNOWN_END)
            if group.header and len(piece.data) == group.label.length:
                offset = base + group.header.offset
                end = offset + group.label.length
                self._note(group, _Mark(offset, mark.position + group.start, base))
                yield offset, as_bytes(piece.data)

    def _pieces(self, mark: _Mark) -> Iterator[Piece]:
        layout = mark.layout
        step = layout.group_size(layout.descriptor.group_size, False) if layout else 0
        chunks = self._source.chunks(mark.position, size=max(256 * 1024, step))
        decoder = ContainerDecoder(self._threads, padded=self._padded, live=False)
        if layout:
            decoder.start_at(layout, mark.number)
        return run_through(decoder, chunks)

    def _note(self, group: DecodedGroup, mark: _Mark) -> None:
        number = group.label.number
        self._latest = replace(
            mark, position=max(0, mark.position), number=number, layout=group.layout
        )
        if group.pristine and number % _GROUPS_BETWEEN_MARKS == 0:
            self._keep(self._latest)

    def _keep(self, mark: _Mark) -> None:
        at = bisect.bisect_left(self._marks, mark.offset, key=lambda m: m.offset)
        if at == len(self._marks) or self._marks[at].offset != mark.offset:
            self._marks.insert(at, mark)
        elif self._marks[at].layout is None and mark.position == self._marks[at].position:
            self._marks[at] = mark

    def _leap(self, mark: _Mark, target: int) -> _Mark:
        """The furthest group of the same container, up to the target's, that labels lead to."""
        layout = mark.layout
        if layout is None or target - mark.offset < 2 * layout.descriptor.group_size:
            return mark
        mark = self._jump(mark, layout, target) or mark
        label = label_at(self._source, layout, mark.position)
        while label and not label.last and mark.offset + label.length <= target:
            position = mark.position + layout.group_size(label.length, last=False)
            offset, label = mark.offset + label.length, label_at(self._source, layout, position)
            if label is None or label.number != mark.number + 1:
                break
            mark = replace(mark, offset=offset, position=position, number=label.number)
            if mark.number % _GROUPS_BETWEEN_MARKS == 0:
                self._keep(mark)
        return mark

    def _jump(self, mark: _Mark, layout: Layout, target: int) -> _Mark | None:
        """Straight there, if all the groups between are full. The group's header proves that."""
        size = layout.descriptor.group_size
        if not size:
            return None
        full = layout.group_size(size, last=False)
        room = self._source.size - mark.position - layout.records_size - 1
        if (
            steps := min((target - mark.offset) // size, room // full)
        ) < _GROUPS_BETWEEN_MARKS // 4:
            return None  # Reading so few labels is cheaper than the proof.
        position, number = mark.position + steps * full, mark.number + steps
        label = label_at(self._source, layout, position)
        if label is None or label.number != number:
            return None
        data = self._source.read(position, layout.group(label).size)
        for found_group, view in track_groups(layout, [data], position, number):
            header = decode_group(layout, found_group, view).header
            if header and mark.base + header.offset == mark.offset + steps * size:
                return _Mark(mark.base + header.offset, position, mark.base, number, layout)
        return None


def _lost(start: int, end: int, truncated: bool = False) -> UncorrectableError:
    return UncorrectableError(Report(False, lost_ranges=[(start, end)], truncated=truncated))
