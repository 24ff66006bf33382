"""Checking that decoded groups make one whole stream, and accounting for those that do not."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.formats.container.format.bookmarks import LedgerMark, ReaderMark
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, NO_DIGEST
from fecstream_codecs.formats.container.reading.group import DecodedGroup
from fecstream_codecs.formats.container.reading.placement import Doubt
from fecstream_codecs.formats.container.reading.search.members import Seam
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


class Ledger:
    """Of one container. It follows the one that `before` is of, after `skipped` other bytes."""

    def __init__(
        self,
        layout: Layout,
        before: "Ledger | None" = None,
        seam: Seam = Seam.SOUND,
        skipped: int = 0,
        padded: bool = False,
    ) -> None:
        self.layout, self._seam, self._skipped = layout, seam, 0 if padded else skipped
        self._padded = padded
        self._base: int = before.output_end if before else 0
        self._input_end: int | None = None  # Where the last group ended.
        self._number, self._sealed = 0, False
        self._released = 0
        self._lost = 0  # At most this many bytes have been lost since.
        self._last_was_lost = False
        self._digest: bytes | None = NO_DIGEST  # None after a loss.
        self._foreign_digest: bytes | None = None
        self._ahead: DecodedGroup | None = None
        self._patchy: bool = False  # Whether it might be pieced together from repeats.
        if seam is Seam.LOOSE and before and before._patchy:
            self._seam = Seam.OVERLAPPING

    @property
    def output_end(self) -> int:
        return self._base + self._released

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
        if self._digest is None or self._sealed or self._ahead or self._lost:
            return None
        return NextGroup(self._number, self._released, self._digest)

    def mark(self) -> LedgerMark:
        assert self._input_end is not None
        digests = self._digest or b"", self._foreign_digest or b""
        flags = self._last_was_lost, self._patchy
        return LedgerMark(self._base, self._input_end, self._released, self._lost, *digests, *flags)

    def resume(self, reader: ReaderMark) -> None:
        """Carry on after the group that the mark was made at."""
        mark, self._seam = reader.ledger, Seam.LOOSE if reader.loose else Seam.SOUND
        self._base, self._input_end = mark.base, mark.input_end
        self._number, self._sealed = reader.label.number + 1, reader.label.last
        self._released, self._lost = mark.released, mark.lost
        self._digest, self._foreign_digest = mark.digest or None, mark.foreign_digest or None
        self._last_was_lost, self._patchy = mark.last_was_lost, mark.patchy

    def advance(self, group: DecodedGroup) -> Piece:
        """Give out the next group's data before the group is entered, if nothing is in doubt."""
        is_next = group.label.number == self._number and not self._lost
        sure = self._seam is Seam.SOUND and not self._skipped and not group.alternatives
        if not (is_next and sure and self._follows(group)):
            return Piece()
        self._ahead = group
        return Piece(group.data)

    def enter(self, group: DecodedGroup) -> Piece:
        ahead, self._ahead = self._ahead, None
        group = self._choose(group)
        withdrawn = ahead is not None and group.header is not None and group.digest != ahead.digest
        if ahead and (withdrawn or group.header is None):
            group = ahead
        report, label = group.report, group.label
        if withdrawn:  # More frames have shown that what went out may be another stream's.
            report.lose(self.output_end, UNKNOWN_END)
        self._check_seam(group, report)
        if absent := label.number - self._number:
            self._lose_whole_groups(report, absent)
        elif label.number == 0 and self._skipped:
            report.add(self.skip(self._skipped))
        in_step = self._input_end in (None, group.start)
        self._number, self._sealed, self._input_end = label.number + 1, label.last, group.end

        self._last_was_lost = not self._follows(group)
        if self._last_was_lost or group.header is None:
            if group.header and group.header.previous != self._digest:
                self._foreign_digest = group.digest
            report.groups["lost"] += 1
            report.verified = False
            self._lost, self._digest = self._lost + label.length, None
            return GroupPiece(report=report, seconds=group.seconds, group=group)
        report.groups["clean" if group.pristine and in_step else "repaired"] += 1
        gap = self._settle(report, group.header.offset - self._released)
        self._released, self._digest = self._released + label.length, group.digest
        return GroupPiece(b"" if ahead else group.data, gap, report, group.seconds, group=group)

    def skip(self, size: int) -> Report:
        """On bytes that belong to no container. They are a loss if they may have been one."""
        report = Report(skipped_bytes=size)
        if size > _LONGEST_PADDING or (self._base and size >= _SMALLEST_CONTAINER):
            report.groups["lost"] += 1
            report.lose(self.output_end, UNKNOWN_END)
        return report

    def close(self, input_size: int | None) -> Piece:
        """`input_size` is None if another container follows."""
        cut = input_size is not None and input_size < (self._input_end or 0)
        truncated = (cut and self._last_was_lost) or not self._sealed
        report = Report(truncated=truncated, verified=not truncated)
        gap = self._settle(report, self._lost)
        if not self._sealed:  # Whatever follows, nothing tells where it belongs.
            report.lose(self.output_end, UNKNOWN_END)
        return Piece(gap=gap, report=report)

    def _choose(self, group: DecodedGroup) -> DecodedGroup:
        """Where the frames bear several readings, the chain of digests must allow only one."""
        if not group.alternatives:
            return group
        fitting = [one for one in (group, *group.alternatives) if self._follows(one)]
        if len(fitting) == 1:
            return fitting[0]
        if any(one.label != group.label for one in group.alternatives):
            group.report.lose(self.output_end, UNKNOWN_END)  # Even its length is in dispute.
        return group.disowned()

    def _follows(self, group: DecodedGroup) -> bool:
        """A group can match its digest and yet come from another stream that began like this."""
        if (header := group.header) is None or header.previous == self._foreign_digest:
            return False
        in_chain = self._digest in (None, header.previous)
        return in_chain and 0 <= header.offset - self._released <= self._lost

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

    def _lose_whole_groups(self, report: Report, count: int) -> None:
        size = self.layout.descriptor.group_size
        report.add(self.layout.chain.all_lost(HEADER_SIZE + size, count))
        report.groups["lost"] += count
        report.frames["missing"] += count * self.layout.frame_count(size)
        self._lost, self._digest = min(self._lost + count * size, UNKNOWN_END // 2), None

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
