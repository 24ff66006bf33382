"""Putting each group through the gate, and keeping account of offsets and losses."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from fecstream_codecs.base.report import UNKNOWN_END, Caveat, Range, Report
from fecstream_codecs.formats.container.format.bookmarks import LedgerMark, ReaderMark
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, NO_DIGEST
from fecstream_codecs.formats.container.reading.gate import Gate, Links
from fecstream_codecs.formats.container.reading.group import DecodedGroup
from fecstream_codecs.formats.container.reading.joins import JoinCheck, Predecessor
from fecstream_codecs.formats.container.reading.search.members import Join, Seam
from fecstream_codecs.formats.portions import Portion

_SMALLEST_CONTAINER = 400
# Beside a lone container, this much may be an insertion, or the padding of a tape's last block.
_LONGEST_PADDING = 64 * 1024


@dataclass
class GroupPortion(Portion):
    """The output of one group, with the group that it was decoded from."""

    group: DecodedGroup = field(kw_only=True)


def group_of(portion: Portion) -> DecodedGroup | None:
    return portion.group if isinstance(portion, GroupPortion) else None


class NextGroup(NamedTuple):
    """What its header says, if nothing is lost."""

    number: int = 0
    offset: int = 0
    previous: bytes = NO_DIGEST


class Ledger:
    """Of one container. It follows the one that `before` is of, at this `join`."""

    def __init__(
        self,
        layout: Layout,
        before: "Ledger | None" = None,
        join: Join | None = None,
        padded: bool = False,
    ) -> None:
        self.layout, self._gate = layout, Gate(Links())
        self._join = JoinCheck(join or Join(), before._as_predecessor() if before else None, padded)
        self._skipped = join.skipped if join and not padded else 0
        self._base: int = before.output_end if before else 0
        self._input_end: int | None = None  # Where the last group ended.
        self._number, self._sealed = 0, False
        self._released = 0
        self._lost = 0  # At most this many bytes have been lost since.
        self._last_was_lost = False
        self._disputed: DecodedGroup | None = None  # It waits for what follows it.
        self._ahead: DecodedGroup | None = None

    @property
    def output_end(self) -> int:
        return self._base + self._released

    @property
    def digest(self) -> bytes:
        """That of all the output, if this is its only container, and is whole."""
        is_whole = self._sealed and not self._base and self._gate.links.loose_from is None
        return (is_whole and self._gate.links.digest) or b""

    @property
    def _linked_end(self) -> int:
        """In the output: where the data ends that digests tie to the container's start."""
        loose_from = self._gate.links.loose_from
        return self.output_end if loose_from is None else self._base + loose_from

    @property
    def is_loose(self) -> bool:
        return self._join.seam is Seam.LOOSE

    @property
    def is_ahead(self) -> bool:
        """Whether the next group's data is out already."""
        return self._ahead is not None

    @property
    def next_group(self) -> NextGroup | None:
        """Unless the last was lost, or there is none to come."""
        digest = self._gate.links.digest
        if digest is None or self._sealed or self._ahead or self._disputed or self._lost:
            return None
        return NextGroup(self._number, self._released, digest)

    def mark(self) -> LedgerMark | None:
        """Unless a group is waiting."""
        if self._disputed or self._input_end is None:
            return None
        counts = self._base, self._input_end, self._released, self._lost
        return LedgerMark(
            *counts, *self._gate.links.pack(), self._last_was_lost, self._join.is_patchy
        )

    def start_at(self, group: NextGroup) -> None:
        """As if all the groups before this one had passed."""
        self._number, self._released = group.number, group.offset
        self._gate = Gate(Links(group.previous))

    def resume(self, reader: ReaderMark) -> None:
        """Carry on after the group that the mark was made at."""
        mark = reader.ledger
        self._base, self._input_end = mark.base, mark.input_end
        self._number, self._sealed = reader.label.number + 1, reader.label.last
        self._released, self._lost = mark.released, mark.lost
        self._gate = Gate(Links.unpack(mark.digest, mark.other))
        self._last_was_lost = mark.last_was_lost
        self._join.resume(mark.base, reader.loose, mark.patchy)

    def advance(self, group: DecodedGroup) -> Portion:
        """Give out the next group's data before the group is entered, if nothing is in doubt."""
        is_next = group.label.number == self._number and not self._lost
        sure = self._join.seam is Seam.SOUND and not (
            self._skipped or self._disputed or group.dispute
        )
        if not (is_next and sure and self._gate.follows(group, self._offsets)):
            return Portion()
        self._ahead = group
        return Portion(group.data)

    def enter(self, group: DecodedGroup) -> Iterator[Portion]:
        """Each group comes out once, in order. One that is in dispute waits for the next."""
        if self._disputed:
            yield self._end_dispute(group.start, group)
        if group.dispute:
            self._disputed = group
        else:
            yield self._account(group)

    def _end_dispute(self, next_start: int | None, after: DecodedGroup | None = None) -> Portion:
        group, self._disputed = self._disputed, None
        assert group is not None
        return self._account(group, next_start, after)

    @property
    def _offsets(self) -> Range:
        """The least and the most that the next group's can be."""
        return self._released, self._released + self._lost

    def _account(
        self, group: DecodedGroup, boundary: int | None = None, after: DecodedGroup | None = None
    ) -> Portion:
        ahead, self._ahead = self._ahead, None
        if absent := group.label.number - self._number:
            most = self._lost + absent * self.layout.descriptor.group_size
            self._lost = min(most, UNKNOWN_END // 2)
            self._gate.skip()
        reading = ahead if ahead and not group.header else group
        group, saw_other_version, revoked_from = self._gate.judge(
            reading, self._offsets, boundary, after
        )
        report, label = group.report, group.label
        if ahead and group.digest != ahead.digest:
            # More frames have shown that what went out may be another stream's.
            report.lose(self.output_end, UNKNOWN_END)
            group, label = replace(ahead, report=report), ahead.label
        if revoked_from is not None:
            report.lose(self._base + revoked_from, self.output_end)
        if saw_other_version:
            report.caveats += (Caveat("other_version", self.output_end),)
        self._join.see(group, report)
        if absent:
            self._count_absent(report, absent)
        elif label.number == 0 and self._skipped:
            report.add(self.skip(self._skipped))
        in_step = self._input_end in (None, group.start)
        self._number, self._sealed, self._input_end = label.number + 1, label.last, group.end

        self._last_was_lost = group.header is None
        if group.header is None:
            report.groups["lost"] += 1
            report.verified = False
            self._lost += max([label.length, *(found.label.length for found in group.sightings)])
            if len(group.sightings) > 1 and label.last:  # Even its length is in dispute.
                report.lose(self.output_end, UNKNOWN_END)
            return GroupPortion(report=report, seconds=group.seconds, group=group)
        report.groups["clean" if group.pristine and in_step else "repaired"] += 1
        gap = self._settle(report, group.header.offset - self._released)
        self._released += label.length
        return GroupPortion(b"" if ahead else group.data, gap, report, group.seconds, group=group)

    def skip(self, size: int) -> Report:
        """On bytes that belong to no container. They are a loss if they may have been one."""
        report = Report(skipped_bytes=size)
        if size > _LONGEST_PADDING or (self._base and size >= _SMALLEST_CONTAINER):
            report.groups["lost"] += 1
            report.lose(self._linked_end, UNKNOWN_END)  # They may as well be its own true frames.
        return report

    def close(
        self, input_size: int | None, next_start: int | None = None, is_contradicted: bool = False
    ) -> Iterator[Portion]:
        """`input_size` is None if another container follows."""
        if self._disputed:
            yield self._end_dispute(input_size or next_start)
        cut = input_size is not None and input_size < (self._input_end or 0)
        truncated = (cut and self._last_was_lost) or not self._sealed
        report = Report(truncated=truncated, verified=not truncated)
        if is_contradicted:
            report.caveats = (Caveat("other_version", self.output_end),)
        gap = self._settle(report, self._lost)
        if not self._sealed:  # Whatever follows, nothing tells where it belongs.
            report.lose(self.output_end, UNKNOWN_END)
        yield Portion(gap=gap, report=report)

    def _as_predecessor(self) -> Predecessor:
        is_whole = self._sealed and not self._last_was_lost and self._gate.links.loose_from is None
        extent = self._base, self._linked_end, self.output_end
        return Predecessor(*extent, is_whole, self._join.is_patchy)

    def _count_absent(self, report: Report, count: int) -> None:
        size = self.layout.descriptor.group_size
        report.add(self.layout.chain.all_lost(HEADER_SIZE + size, count))
        report.groups["lost"] += count
        report.frames["missing"] += count * self.layout.frame_count(size)

    def _settle(self, report: Report, gap: int) -> int:
        if gap:
            report.lose(self.output_end, self.output_end + gap)
        self._released, self._lost = self._released + gap, 0
        return gap
