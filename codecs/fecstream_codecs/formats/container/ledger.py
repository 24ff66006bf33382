"""Checking that decoded groups make one whole stream, and accounting for those that do not."""

from dataclasses import dataclass, field

from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.formats.container.bookmarks import LedgerMark
from fecstream_codecs.formats.container.group import DecodedGroup
from fecstream_codecs.formats.container.labels import GroupLabel
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.formats.container.payload import HEADER_SIZE, NO_DIGEST
from fecstream_codecs.formats.container.placement import Doubt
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


class Ledger:
    """Of one container, whose data starts at `base` in the output and itself at `input_end`."""

    def __init__(self, layout: Layout, base: int, input_end: int) -> None:
        self._layout, self._base = layout, base
        self.input_end = input_end
        """Where in the input the last group ended."""
        self._number = 0
        self._released = 0
        self._lost = 0  # At most this many bytes have been lost since.
        self._digest: bytes | None = NO_DIGEST  # None after a loss.
        self._foreign_digest: bytes | None = None
        self._sealed = False
        self._last_was_lost = False
        self.fragment = False
        """Whether it may be pieced together from repeats of another container.

        That is, a quarter of some group's frames left no trace, or its only group has slipped.
        """

    @property
    def output_end(self) -> int:
        return self._base + self._released

    def mark(self) -> LedgerMark:
        digests = self._digest or b"", self._foreign_digest or b""
        flags = self._last_was_lost, self.fragment
        return LedgerMark(self._base, self.input_end, self._released, self._lost, *digests, *flags)

    def resume(self, mark: LedgerMark, label: GroupLabel) -> None:
        """Carry on after the group with this label."""
        self._base, self.input_end = mark.base, mark.input_end
        self._number, self._sealed = label.number + 1, label.last
        self._released, self._lost = mark.released, mark.lost
        self._digest, self._foreign_digest = mark.digest or None, mark.foreign_digest or None
        self._last_was_lost, self.fragment = mark.last_was_lost, mark.fragment

    def enter(self, group: DecodedGroup) -> Piece:
        report, label = group.report, group.label
        if group.placement:
            census = group.placement.census
            self.fragment |= sum(census[Doubt.BURIED :]) >= sum(census) / 4
            self.fragment |= label.number == 0 and label.last and _has_slipped(group)
        if absent := label.number - self._number:
            self._lose_whole_groups(report, absent)
        elif label.number == 0:
            self.skip(report, max(0, group.start - self.input_end))
        in_step = group.start == self.input_end or report.skipped_bytes
        self._number, self._sealed, self.input_end = label.number + 1, label.last, group.end

        self._last_was_lost = not self._follows(group)
        if self._last_was_lost or group.header is None:
            report.groups["lost"] += 1
            report.verified = False
            self._lost, self._digest = self._lost + label.length, None
            return GroupPiece(report=report, seconds=group.seconds, group=group)
        report.groups["clean" if group.pristine and in_step else "repaired"] += 1
        gap = self._settle(report, group.header.offset - self._released)
        self._released, self._digest = self._released + label.length, group.digest
        return GroupPiece(group.data, gap, report, group.seconds, group=group)

    def skip(self, report: Report, size: int) -> None:
        """Note bytes that belong to no container, and count a loss if they may have been one."""
        report.skipped_bytes = size
        if size > _LONGEST_PADDING or (self._base and size >= _SMALLEST_CONTAINER):
            report.groups["lost"] += 1
            report.lose(self.output_end, UNKNOWN_END)

    def close(self, input_size: int | None, unsure: bool, may_be_repeat: bool = False) -> Piece:
        """`input_size` is None if another container follows, and `unsure` if that is in doubt.

        `may_be_repeat` means that this one may be only a repeat of the one before.
        """
        unsure |= may_be_repeat
        cut = self._last_was_lost and input_size is not None and input_size < self.input_end
        truncated = cut or unsure or not self._sealed
        report = Report(truncated=truncated, verified=not truncated)
        gap = self._settle(report, self._lost)
        if unsure or not self._sealed:  # Whatever follows, nothing tells where it belongs.
            report.lose(self._base if may_be_repeat else self.output_end, UNKNOWN_END)
        return Piece(gap=gap, report=report)

    def _follows(self, group: DecodedGroup) -> bool:
        """A group can match its digest and yet come from another stream that began like this."""
        if (header := group.header) is None:
            return False
        if header.previous == self._foreign_digest or self._digest not in (None, header.previous):
            self._foreign_digest = group.digest
            return False
        return 0 <= header.offset - self._released <= self._lost

    def _lose_whole_groups(self, report: Report, count: int) -> None:
        size = self._layout.descriptor.group_size
        report.add(self._layout.chain.all_lost(HEADER_SIZE + size, count))
        report.groups["lost"] += count
        report.frames["missing"] += count * self._layout.frame_count(size)
        self._lost, self._digest = min(self._lost + count * size, UNKNOWN_END // 2), None

    def _settle(self, report: Report, gap: int) -> int:
        if gap:
            report.lose(self.output_end, self.output_end + gap)
        self._released, self._lost = self._released + gap, 0
        return gap


def _has_slipped(group: DecodedGroup) -> bool:
    assert group.placement is not None
    if group.placement.untouched:
        return False
    layout, found = group.layout.group(group.label), group.placement.doubts != Doubt.MISSING
    origins = (group.placement.positions - layout.frames)[found]
    return group.end - group.start != layout.size or bool((origins != group.start).any())
