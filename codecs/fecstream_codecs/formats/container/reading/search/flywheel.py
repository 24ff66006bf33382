"""Telling a container's frames from copies of them that lie where they do not belong.

A hole may hold frames with our own marker, and they look like a slip or like the start of another
container. The difference shows later: after a hole the frames go on where they left off, and after
a slip they never do. So, like the flywheel of any frame synchroniser, this keeps its alignment for
a while, and holds back the frames that disagree.

In the pictures a digit is a frame's number, a capital is another container's record, and `|` is
where a container ends.

    a hole         0 1 2 7 8 5 6 7 8 9 |        5 is back in its place, so the first 7 8 are dropped
    a slip         0 1 2 7 8 9 |                nothing comes back, so 7 8 9 are accepted late
    another one    0 1 2 ... 9 | 0 1 2 ...      0 is where the first ends, so the reader restarts
"""

import math
from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

from fecstream_codecs.formats.container.format.labels import Run
from fecstream_codecs.formats.container.format.layout import Layout

# A frame may come this many places early or late, even across the edge of a group.
REORDERING = 16
_MOST_STRETCHES, _ALIGNMENTS = 16, 4


class Expected(NamedTuple):
    """The first group that should come, and where it would start in undamaged input."""

    number: int
    start: int


@dataclass
class _Stretch:
    """Frames that agree with each other, but not with those that were accepted."""

    runs: list[Run]
    frames: int

    @property
    def start(self) -> int:
        return self.runs[0].first

    @property
    def stop(self) -> int:
        return self.runs[-1].last

    @property
    def leader(self) -> Run:
        """The first run of the alignment that most of its frames have. Others may fill a hole."""
        votes = Counter[tuple[int, int]]()
        for run in self.runs:
            votes[run.label.number, run.start] += len(run.frames)
        return max(self.runs, key=lambda run: votes[run.label.number, run.start])


class Flywheel:
    """`take`, `pass_by` and `give_up` return the frames that they accept, in the input's order.

    With `alone`, the input is known to hold one container or shard, so no frames begin another.
    Other files may then make up for a hole of any size.
    """

    def __init__(self, layout: Layout, expected: Expected, alone: bool = False) -> None:
        self._layout, self._expected, self._alone = layout, expected, alone
        self._alignments: deque[Run] = deque(maxlen=_ALIGNMENTS)  # The latest run of each.
        self._held: list[_Stretch] = []
        self.patience = 2 * (layout.span - (0 if alone else layout.descriptor.group_size))
        """The longest hole that it waits out: more than two neighbouring groups can correct."""
        self.interrupted_at = math.inf
        """Where another container's record lies, if none of our frames has been accepted since."""
        self.latest_dropped = -1
        """The highest number of a group whose frames were taken for a hole's filling."""
        self.restart: int | None = None
        """Where frames were found that begin another container with the same marker."""

    @property
    def held_from(self) -> float:
        return self._held[0].start if self._held else math.inf

    @property
    def latest(self) -> Run | None:
        """The last frames that were accepted."""
        return self._alignments[-1] if self._alignments else None

    def interrupt(self, position: int) -> None:
        self.interrupted_at = position

    def take(self, run: Run) -> list[Run]:
        accepted: list[Run] = []
        while len(run.frames):
            accepted += self.pass_by(run.first)
            if self.restart is not None:
                break
            if self._resumes(run):
                while self._held:
                    self._drop(self._held.pop())
                return accepted + self.accept([run])
            # Patience runs out at the same frame, wherever the input's chunks have cut the runs.
            early, run = run.split(min(self.held_from, run.first) + self.patience)
            # The shortest group is longer than any hole that it survives, so it is no filling.
            if self._ends_whole_group(self._hold(early)) and not self._alone:
                accepted += self.give_up(early.last)
            elif len(self._held) > _MOST_STRETCHES:
                accepted += self._settle(early.last)
        return accepted

    def pass_by(self, position: int) -> list[Run]:
        """Settle whatever has been held for longer than a hole can last."""
        accepted = []
        while self._held and position > self._held[0].start + self.patience:
            accepted += self._settle(position)
        return accepted

    def give_up(self, position: int) -> list[Run]:
        """Settle all that is held: the old alignment will not come back."""
        accepted = []
        while self._held:
            accepted += self._settle(position)
        return accepted

    def accept(self, runs: list[Run]) -> list[Run]:
        for run in runs:
            known = self._alignments
            if known and (known[-1].label, known[-1].start) == (run.label, run.start):
                known.pop()
            known.append(run)
        if runs[-1].last > self.interrupted_at:
            self.interrupted_at = math.inf
        return runs

    def _resumes(self, run: Run) -> bool:
        """Whether it goes on from the frames that were accepted, or is only a little displaced.

        in place     0 1 2 . . 5        after a hole of any size
        near         0 1 2 4 3 5        reordered, or after a small slip
        neither      ... 8 9 | 7        past the end, a step back may be the next container's
        """
        if not self._alignments:
            number, start = self._expected
            in_place = abs(run.start - start) <= self._leeway(run, run)
            return in_place and run.label.number == number and start <= self.held_from
        for known in reversed(self._alignments):
            if _displacement(known, run) == 0:
                return True
        latest = self._alignments[-1]
        end = latest.end if latest.label.last else math.inf
        if self._held and self._held[-1].stop >= end:
            return False  # We may be inside the next container already.
        if not _precedes(latest, run) and run.first >= min(end, self.interrupted_at):
            return False
        # The latest frames may themselves be an insertion, with the true ones going on after it.
        return self._is_near(latest, run) or any(
            _precedes(known, run) and self._is_near(known, run) for known in self._alignments
        )

    def _is_near(self, earlier: Run, later: Run) -> bool:
        return abs(_displacement(earlier, later)) <= self._leeway(earlier, later)

    def _leeway(self, earlier: Run, later: Run) -> float:
        """It stays well short of the distance to the same frame of the next container."""
        leeway = (REORDERING + 1) * self._layout.stride + self._layout.records_size
        if later.label.number > 0:
            return leeway
        size = later.end - later.start
        if earlier.label.number > 0:
            size += earlier.end - earlier.start
        return min(leeway, (size - 1) / 2)

    def _hold(self, run: Run) -> _Stretch:
        for stretch in reversed(self._held):
            if self._is_near(stretch.runs[-1], run):
                stretch.runs.append(run)
                stretch.frames += len(run.frames)
                return stretch
        self._held.append(_Stretch([run], len(run.frames)))
        return self._held[-1]

    def _ends_whole_group(self, stretch: _Stretch) -> bool:
        last = stretch.runs[-1]
        lacking = self._layout.frame_count(last.label.length)
        for run in reversed(stretch.runs):
            if (run.label, run.start, run.frames[-1] + 1) != (last.label, last.start, lacking):
                break
            lacking -= len(run.frames)
        return not lacking

    def _settle(self, position: int) -> list[Run]:
        """Decide on the first stretch: it filled a hole, it slipped, or it begins a container."""
        stretch = self._held.pop(0)
        if self._is_filling(stretch, position):
            self._drop(stretch)
            return []
        if self._begins_another(stretch):
            self.restart = stretch.start
            self._held.clear()
            return []
        self._held = [other for other in self._held if other.stop > stretch.stop]
        for other in self._held:
            other.runs = [run for run in other.runs if run.first > stretch.stop]
        self._held.sort(key=lambda other: other.start)
        return self.accept(stretch.runs)

    def _drop(self, filling: _Stretch) -> None:
        self.latest_dropped = max(self.latest_dropped, *(run.label.number for run in filling.runs))

    def _is_filling(self, stretch: _Stretch, position: int) -> bool:
        """Whether it is out of order, in a place that something better attested lays claim to.

        ... 6 7 1 2 |           1 2 lie where 6 7 have put the end of their container
        ... 8 9 | 7 8 2 3 4     7 8 lie where the longer 2 3 4 have put the start of theirs
        """
        latest = self.latest
        in_order = latest is None or _precedes(latest, stretch.runs[0])
        if latest and latest.label.last and stretch.stop < latest.end <= position:
            past_the_last = stretch.runs[0].label.number > latest.label.number
            if past_the_last or not in_order:
                return True
        full = self._layout.full_size
        for other in self._held:
            run = other.runs[0]
            covers = run.start - run.label.number * full <= stretch.start
            leads_there = in_order and _precedes(stretch.runs[0], run)
            if covers and other.frames > stretch.frames and not leads_there:
                return True
        return False

    def _begins_another(self, stretch: _Stretch) -> bool:
        """If so, the ledger still asks for proof that it is more than a repeat of this one.

        ... 8 9 | 0 1       it starts where this one ends
        ... 6 7 R 2 3       it steps back, after another record
        ... 6 7 1 2         it steps back by more than half; 6 7 5 6 is only a repeat
        """
        if self._alone or not self._alignments:
            return False
        latest, run = self._alignments[-1], stretch.runs[0]
        if latest.label.last and run.label.number > latest.label.number:
            return True
        if self._gap_to_end(run) < self._layout.stride or self._gap_to_end(stretch.leader) == 0:
            return True
        if _precedes(latest, run):
            return False
        if run.first > self.interrupted_at:
            return True
        return (run.label.number == 0 or latest.label.last) and self._is_in_first_half(run, latest)

    def _gap_to_end(self, run: Run) -> float:
        """Between our end and the start of a container that would have these frames first."""
        gaps = (abs(run.start - known.end) for known in self._alignments)
        return math.inf if run.label.number else min(gaps)

    def _is_in_first_half(self, run: Run, latest: Run) -> bool:
        """Whether `run` steps back by more than half of the groups so far."""
        count, label = self._layout.frame_count, run.label
        back = int(latest.frames[-1] - run.frames[0])
        if groups := latest.label.number - label.number:
            back += count(label.length) + (groups - 1) * count(self._layout.descriptor.group_size)
        before = label.number * count(self._layout.descriptor.group_size) + int(run.frames[0])
        return back > before + count(latest.label.length) - int(latest.frames[-1])


def _precedes(one: Run, other: Run) -> bool:
    """Whether the encoder wrote all of one before the other."""
    return (one.label.number, one.frames[-1]) < (other.label.number, other.frames[0])


def _displacement(earlier: Run, later: Run) -> float:
    """How far `later` is from the place that `earlier` gives it."""
    match later.label.number - earlier.label.number:
        case 0:
            return later.start - earlier.start
        case 1 if not earlier.label.last:
            return later.start - earlier.end
        case -1:
            return later.end - earlier.start
    return math.inf
