"""Decoding a stored container from any offset of its data.

A seek reads like any other decoder, through the same gate, and checks the links to the groups on
both sides of its target. It reads just their headers if those agree, and otherwise decodes them.
If that shows something foreign, only the whole file can tell which side is true. It is then read
through once, and there are no more leaps.
"""

import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from fecstream_codecs.base.buffers import Bytes, as_bytes
from fecstream_codecs.base.errors import FormatError, UncorrectableError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import UNKNOWN_END, Report, add_range
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.group import DecodedGroup
from fecstream_codecs.formats.container.reading.ledger import NextGroup, group_of
from fecstream_codecs.formats.container.reading.reader import ContainerDecoder
from fecstream_codecs.formats.container.reading.stored.probes import label_at, plain_header_at
from fecstream_codecs.formats.portions import Portion, run_through
from fecstream_codecs.formats.stored import Readable

_GROUPS_BETWEEN_MARKS = 256


@dataclass(frozen=True)
class _Mark:
    """A group at which decoding can begin, to give the data that follows it."""

    offset: int = 0
    """Where that is in all the data."""
    position: int = 0
    """Where the group starts in the file."""
    base: int = 0
    """The offset of its container's data."""
    label: GroupLabel = GroupLabel(0, 0, False)  # noqa: RUF009 (it is immutable)
    layout: Layout | None = None
    """None stands for the start of the file."""


class _TangledError(Exception):
    """The groups around a target do not settle whether it is good."""


class WholeVerdict:
    """The sum of a decoder's reports. A group that all those after it disown is lost too."""

    def __init__(self) -> None:
        self.report, self.end = Report(), 0
        self._latest = self._suspect = 0, 0

    def see(self, portion: Portion) -> None:
        self.report.add(report := portion.report or Report())
        self.end += portion.gap + len(portion.data)
        if (group := group_of(portion)) is None:
            add_range(self.report.lost_ranges, *self._suspect)
        elif group.header:
            self._latest, self._suspect = (self.end - len(portion.data), self.end), (0, 0)
        else:
            if report.caveats and not group.sightings:
                self._suspect = max(self._suspect, self._latest)
            self._latest = 0, 0


class Seeker:
    def __init__(
        self,
        source: Readable,
        options: DecodeOptions,
        see: Callable[[int, DecodedGroup, Report], None] | None = None,
    ) -> None:
        """`see` is given each group that is decoded, after its position in the file."""
        self._source, self._options, self._see = source, options, see
        self._marks = [_Mark()]
        self._latest = _Mark()
        self._run: Iterator[tuple[int, Bytes]] = iter(())
        self._reached = UNKNOWN_END + 1  # How far into the data the run has come.
        self._size: int | None = None
        self._verdict: Report | None = None  # On the whole file, if it had to be read.

    def size(self) -> int:
        if self._size is None:
            self.find(UNKNOWN_END - 1)
        assert self._size is not None
        return self._size

    def find(self, target: int) -> tuple[int, Bytes] | None:
        """The offset and data of the group that holds this byte, or None past the end."""
        try:
            return self._find(target)
        except _TangledError:
            self._verdict, self._marks, self._size = self._read_through(), [_Mark()], None
            return self._find(target)

    def _find(self, target: int) -> tuple[int, Bytes] | None:
        if self._size is not None and target >= self._size:
            return None
        for start, end in self._verdict.lost_ranges if self._verdict else ():
            if start <= target < end:
                raise _lost(start, end)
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
        """Good groups. It raises at a loss after which offsets can only be guessed."""
        base, end, is_first = mark.base, mark.offset, True
        origin, portions = self._portions(mark)
        waiting: list[tuple[_Mark, Bytes]] = []  # For the verdict on what follows it.
        try:
            for portion in portions:
                report, group = portion.report or Report(), group_of(portion)
                if group and self._see:
                    self._see(origin + group.start, group, report)
                revokes = any(start < end - mark.base for start, _ in report.lost_ranges)
                if self._verdict is None and (report.caveats or (revokes and waiting)):
                    raise _TangledError
                if report.loses_place or (report.lost and group is None):
                    raise _lost(end, UNKNOWN_END, report.truncated)
                if group is None:
                    base = end
                    continue
                yield from self._give(waiting)
                if group.header and not (is_first and mark.layout and group.label == mark.label):
                    end = base + group.header.offset + group.label.length
                    position = max(0, origin + group.start)
                    here = _Mark(end, position, base, group.label, group.layout)
                    waiting.append((here, as_bytes(portion.data)))
                    if group.pristine:
                        self._keep(here)
                    if is_first and self._is_confirmed(group, origin + group.end):
                        yield from self._give(waiting)
                is_first = False
        except (FormatError, UncorrectableError):
            yield from self._give(waiting)
            raise
        yield from self._give(waiting)

    def _give(self, waiting: list[tuple[_Mark, Bytes]]) -> Iterator[tuple[int, Bytes]]:
        if waiting:
            self._latest, data = waiting.pop()
            yield self._latest.offset - len(data), data

    def _portions(self, mark: _Mark) -> tuple[int, Iterator[Portion]]:
        """The position from which it decodes, and what that gives."""
        decoder = ContainerDecoder(self._options, live=False)
        position, step = mark.position, 256 * 1024
        if layout := mark.layout:
            after, step = position + layout.group(mark.label).size, max(step, layout.full_size)
            ours, digest = plain_header_at(self._source, layout, position)
            linked = NextGroup(mark.label.number + 1, ours.offset + ours.length, digest)
            theirs, _ = plain_header_at(self._source, layout, after)
            if (theirs.number, theirs.offset, theirs.previous) == linked:
                decoder.start_at(layout, linked.number, linked)
                position = after
            else:
                decoder.start_at(layout, mark.label.number)
        return position, run_through(decoder, self._source.chunks(position, size=step))

    def _is_confirmed(self, group: DecodedGroup, end: int) -> bool:
        return plain_header_at(self._source, group.layout, end)[0].previous == group.digest

    def _read_through(self) -> Report:
        verdict = WholeVerdict()
        for portion in self._portions(_Mark())[1]:
            verdict.see(portion)
        verdict.report.log_caveats()
        return verdict.report

    def _keep(self, mark: _Mark) -> None:
        if self._verdict is None and mark.label.number % _GROUPS_BETWEEN_MARKS == 0:
            at = bisect.bisect_left(self._marks, mark.offset, key=lambda m: m.offset)
            if at == len(self._marks) or self._marks[at].offset != mark.offset:
                self._marks.insert(at, mark)

    def _leap(self, mark: _Mark, target: int) -> _Mark:
        """The furthest group of the same container, before the target's, that labels lead to."""
        layout = mark.layout
        if self._verdict or not layout or target - mark.offset < 2 * layout.descriptor.group_size:
            return mark
        mark = self._jump(mark, layout, target) or mark
        while not mark.label.last:
            position = mark.position + layout.group(mark.label).size
            label = label_at(self._source, layout, position)
            if label is None or label.number != mark.label.number + 1:
                break
            if label.last or mark.offset + label.length > target:
                break
            mark = replace(mark, offset=mark.offset + label.length, position=position, label=label)
            self._keep(mark)
        return mark

    def _jump(self, mark: _Mark, layout: Layout, target: int) -> _Mark | None:
        """Straight there, if the label shows that all the groups between are of the full size."""
        size, full = layout.descriptor.group_size, layout.full_size
        if mark.label.last or not size:
            return None
        start = mark.position + layout.group(mark.label).size
        room = self._source.size - start - layout.records_size - 1
        steps = min((target - mark.offset) // size, room // full)
        position = start + (steps - 1) * full
        label = GroupLabel(mark.label.number + steps, size, False)
        if steps < 1 or label_at(self._source, layout, position) != label:
            return None
        return _Mark(mark.offset + steps * size, position, mark.base, label, layout)


def _lost(start: int, end: int, truncated: bool = False) -> UncorrectableError:
    return UncorrectableError(Report(False, lost_ranges=[(start, end)], truncated=truncated))
