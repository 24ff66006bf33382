"""Whether a container really follows the one before, or only seems to because it fills a hole.

No digest ties two containers together, so this goes by where they lie and how complete they are.
"""

from typing import NamedTuple

from fecstream_codecs.base.report import UNKNOWN_END, Caveat, Report
from fecstream_codecs.formats.container.reading.group import DecodedGroup
from fecstream_codecs.formats.container.reading.placement import Doubt
from fecstream_codecs.formats.container.reading.search.members import Join, Seam


class Predecessor(NamedTuple):
    """What matters of the container before. Offsets are in the output."""

    start: int
    linked_end: int
    """Where the data ends that digests tie to its first group."""
    end: int
    is_whole: bool
    is_patchy: bool


class JoinCheck:
    """Sees the groups of the later container."""

    def __init__(self, join: Join, before: Predecessor | None, padded: bool) -> None:
        self._join, self._before, self._padded = join, before, padded
        self._start = before.end if before else 0
        self.seam = join.seam
        if self.seam is Seam.LOOSE and before and before.is_patchy:
            self.seam = Seam.OVERLAPPING
        self.is_patchy = False
        """Whether the container might be pieced together from repeats."""

    def resume(self, start: int, is_loose: bool, is_patchy: bool) -> None:
        self._start, self.is_patchy = start, is_patchy
        self.seam = Seam.LOOSE if is_loose else Seam.SOUND

    def see(self, group: DecodedGroup, report: Report) -> None:
        if before := self._before:
            self._before, report.joins = None, 1
            if self._join.is_cut:
                self._check_cut(before, group, report)
        if not (group.pristine and self.seam is Seam.SOUND):
            self._check_seam(group, report)

    def _check_cut(self, before: Predecessor, group: DecodedGroup, report: Report) -> None:
        """Whole containers are kept. A part of one may be filling, which would shift the rest."""
        join, has_start = self._join, group.label.number == 0 and group.header is not None
        report.caveats += (Caveat("cut_join", self._start),)
        if not before.is_whole:
            report.lose(before.start if join.encloses else before.linked_end, UNKNOWN_END)
        elif not has_start and join.may_be_filling:
            report.lose(self._start, UNKNOWN_END)

    def _check_seam(self, group: DecodedGroup, report: Report) -> None:
        """A strong code can decode a stretch that was merely repeated, and so double the data."""
        first = group.label.number == 0
        if self._padded:  # Gaps are expected, so only a container that is largely absent is odd.
            doubted = first and _lacks_a_quarter(group)
        else:
            self.is_patchy |= _lacks_a_quarter(group) or (first and _is_all_and_slipped(group))
            doubted = self.is_patchy or (first and not _has_first_frame(group))
        if self.seam is Seam.SOUND or (self.seam is Seam.LOOSE and not doubted):
            return
        report.truncated = True
        report.lose(0 if self.seam is Seam.ENCLOSING else self._start, UNKNOWN_END)
        self.seam = Seam.SOUND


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
