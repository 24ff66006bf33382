"""Checking that decoded groups make one whole stream, and accounting for those that do not."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from fecstream_codecs.base.report import UNKNOWN_END, Caveat, Range, Report
from fecstream_codecs.formats.container.format.bookmarks import LedgerMark, ReaderMark
from fecstream_codecs.formats.container.format.descriptor import Descriptor
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, NO_DIGEST
from fecstream_codecs.formats.container.reading.gate import Gate, Links, Ruling
from fecstream_codecs.formats.container.reading.group import DecodedGroup
from fecstream_codecs.formats.container.reading.placement import Doubt
from fecstream_codecs.formats.container.reading.search.members import Join, Seam
from fecstream_codecs.formats.pieces import Piece

_SMALLEST_CONTAINER = 400
# Beside a lone container, this much may be an insertion, or the padding of a tape's last block.
_LONGEST_PADDING = 64 * 1024


@dataclass(frozen=True)
class GroupPiece(Piece):
    """The output of one group, with the group that it was decoded from."""

    group: DecodedGroup = field(kw_only=True)


def group_of(piece: Piece) -> DecodedGroup | None:
    return piece.group if isinstance(piece, GroupPiece) else None


class NextGroup(NamedTuple):
    """What its header says, if nothing is lost."""

    number: int = 0
    offset: int = 0
    previous: bytes = NO_DIGEST


class _Predecessor(NamedTuple):
    """What a ledger keeps of the container before. Offsets are in the output."""

    descriptor: Descriptor
    base: int
    linked_end: int
    is_whole: bool


class Ledger:
    """Of one container. It follows the one that `before` is of, at this `join`."""

    def __init__(
        self,
        layout: Layout,
        before: "Ledger | None" = None,
        join: Join = Join(),  # noqa: B008 (it is immutable)
        padded: bool = False,
    ) -> None:
        self.layout, self._seam, self._skipped = layout, join.seam, 0 if padded else join.skipped
        self._padded = padded
        self._base: int = before.output_end if before else 0
        self._input_end: int | None = None  # Where the last group ended.
        self._number, self._sealed = 0, False
        self._released = 0
        self._lost = 0  # At most this many bytes have been lost since.
        self._last_was_lost = False
        self._gate = Gate(Links())
        self._disputed: DecodedGroup | None = None  # It waits for what follows it.
        self._join, self._before = (
            join,
            before._summary() if before else None,
        )  # Until a group comes.
        self._ahead: DecodedGroup | None = None
        self._patchy: bool = False  # Whether it might be pieced together from repeats.
        if join.seam is Seam.LOOSE and before and before._patchy:
            self._seam = Seam.OVERLAPPING

    @property
    def output_end(self) -> int:
        return self._base + self._released

    @property
    def _linked_end(self) -> int:
        """In the output: where the data ends that digests tie to the container's start."""
        loose_from = self._gate.links.loose_from
        return self.output_end if loose_from is None else self._base + loose_from

    @property
    def is_loose(self) -> bool:
        return self._seam is Seam.LOOSE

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
        digest, foreign_digest, loose_from = self._gate.links
        links = (
            digest or b"",
            foreign_digest or (b"" if loose_from is None else loose_from.to_bytes(8)),
        )
        flags = self._last_was_lost, self._patchy
        return LedgerMark(self._base, self._input_end, self._released, self._lost, *links, *flags)

    def start_at(self, group: NextGroup) -> None:
        """As if all the groups before this one had passed."""
        self._number, self._released, self._gate = (
            group.number,
            group.offset,
            Gate(Links(group.previous)),
        )

    def resume(self, reader: ReaderMark) -> None:
        """Carry on after the group that the mark was made at."""
        mark, self._seam = reader.ledger, Seam.LOOSE if reader.loose else Seam.SOUND
        self._base, self._input_end = mark.base, mark.input_end
        self._number, self._sealed = reader.label.number + 1, reader.label.last
        self._released, self._lost = mark.released, mark.lost
        loose_from = int.from_bytes(mark.other) if len(mark.other) == 8 else None
        links = (
            Links(mark.digest, None, loose_from) if mark.digest else Links(None, mark.other or None)
        )
        self._gate = Gate(links)
        self._last_was_lost, self._patchy = mark.last_was_lost, mark.patchy

    def advance(self, group: DecodedGroup) -> Piece:
        """Give out the next group's data before the group is entered, if nothing is in doubt."""
        is_next = group.label.number == self._number and not self._lost
        sure = self._seam is Seam.SOUND and not (self._skipped or self._disputed or group.dispute)
        if not (is_next and sure and self._gate.follows(group, self._offsets)):
            return Piece()
        self._ahead = group
        return Piece(group.data)

    def enter(self, group: DecodedGroup) -> Iterator[Piece]:
        """Each group comes out once, in order. One that is in dispute waits for the next."""
        if self._disputed:
            yield self._end_dispute(group.start, group)
        if group.dispute:
            self._disputed = group
        else:
            yield self._account(group)

    def _end_dispute(self, next_start: int | None, after: DecodedGroup | None = None) -> Piece:
        group, self._disputed = self._disputed, None
        assert group is not None
        return self._account(group, next_start, after)

    @property
    def _offsets(self) -> Range:
        """The least and the most that the next group's can be."""
        return self._released, self._released + self._lost

    def _account(
        self, group: DecodedGroup, boundary: int | None = None, after: DecodedGroup | None = None
    ) -> Piece:
        ahead, self._ahead = self._ahead, None
        if absent := group.label.number - self._number:
            self._gate.skip()
            self._lost = min(
                self._lost + absent * self.layout.descriptor.group_size, UNKNOWN_END // 2
            )
        ruling = self._gate.judge(
            ahead if ahead and not group.header else group, self._offsets, boundary, after
        )
        group = ruling.group
        report, label = group.report, group.label
        if ahead and group.digest != ahead.digest:
            # More frames have shown that what went out may be another stream's.
            report.lose(self.output_end, UNKNOWN_END)
            group, label = replace(ahead, report=report), ahead.label
        self._tell_of_versions(ruling, report)
        if self._before:
            self._check_join(self._before, group, report)
        self._check_seam(group, report)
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
            return GroupPiece(report=report, seconds=group.seconds, group=group)
        report.groups["clean" if group.pristine and in_step else "repaired"] += 1
        gap = self._settle(report, group.header.offset - self._released)
        self._released += label.length
        return GroupPiece(b"" if ahead else group.data, gap, report, group.seconds, group=group)

    def _tell_of_versions(self, ruling: Ruling, report: Report) -> None:
        if ruling.revoked_from is not None:
            report.lose(self._base + ruling.revoked_from, self.output_end)
        if ruling.saw_other_version:
            report.caveats += (Caveat("other_version", self.output_end),)

    def skip(self, size: int) -> Report:
        """On bytes that belong to no container. They are a loss if they may have been one."""
        report = Report(skipped_bytes=size)
        if size > _LONGEST_PADDING or (self._base and size >= _SMALLEST_CONTAINER):
            report.groups["lost"] += 1
            report.lose(self._linked_end, UNKNOWN_END)  # They may as well be its own true frames.
        return report

    def close(
        self, input_size: int | None, next_start: int | None = None, is_contradicted: bool = False
    ) -> Iterator[Piece]:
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
        yield Piece(gap=gap, report=report)

    def _summary(self) -> _Predecessor:
        is_whole = self._sealed and not self._last_was_lost and self._gate.links.loose_from is None
        return _Predecessor(self.layout.descriptor, self._base, self._linked_end, is_whole)

    def _check_join(self, before: _Predecessor, group: DecodedGroup, report: Report) -> None:
        """Where two containers overlap, one may only fill a hole, and then offsets are not true."""
        join, self._before, report.joins = self._join, None, 1
        has_start = group.label.number == 0 and group.header is not None
        is_twin = before.descriptor == self.layout.descriptor
        if not join.is_cut:
            return
        report.caveats += (Caveat("cut_join", self._base),)
        if not before.is_whole:
            report.lose(before.base if join.encloses else before.linked_end, UNKNOWN_END)
        elif not has_start and (join.is_enclosed or is_twin):
            report.lose(self._base, UNKNOWN_END)

    def _check_seam(self, group: DecodedGroup, report: Report) -> None:
        """A strong code can decode a stretch that was merely repeated, and so double the data."""
        first = group.label.number == 0
        if self._padded:  # Gaps are expected, so only a container that is largely absent is odd.
            doubted = first and _lacks_a_quarter(group)
        else:
            self._patchy |= _lacks_a_quarter(group) or (first and _is_all_and_slipped(group))
            doubted = self._patchy or (first and not _has_first_frame(group))
        if self._seam is Seam.SOUND or (self._seam is Seam.LOOSE and not doubted):
            return
        report.truncated = True
        report.lose(0 if self._seam is Seam.ENCLOSING else self._base, UNKNOWN_END)
        self._seam = Seam.SOUND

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


def _has_first_frame(group: DecodedGroup) -> bool:
    return group.placement is None or bool(group.placement.doubts[0] <= Doubt.NOISY)


def _lacks_a_quarter(group: DecodedGroup) -> bool:
    """Whether so many of its frames left no trace."""
    census = group.placement.census if group.placement else [1]
    return 4 * sum(census[Doubt.BURIED :]) >= sum(census)


def _is_all_and_slipped(group: DecodedGroup) -> bool:
    """For a first group."""
    if (placement := group.placement) is None or placement.untouched or not group.label.last:
        return False
    layout, found = group.layout.group(group.label), placement.doubts != Doubt.MISSING
    return bool(((placement.positions - layout.frames)[found] != group.start).any())
