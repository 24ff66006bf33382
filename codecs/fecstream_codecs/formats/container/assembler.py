"""Sorting one container's frames into groups, and deciding when a group will get no more."""

import enum
from collections import deque
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.formats.container.labels import GroupLabel, Run
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.kernels.frames import note_frames

# A frame may come this many places early or late, even across the edge of a group.
REORDERING = 16
# Insertions may stretch a group to twice its size and this much more.
_SLACK = 256 * 1024


class Origin(enum.Enum):
    """Which container some frames are from. Containers with the same first group share a marker."""

    THIS = enum.auto()
    ANOTHER = enum.auto()
    UNSURE = enum.auto()  # Read as another, and reported as a loss: either guess may be wrong.


@dataclass
class FoundGroup:
    """The frames of one group whose labels have been read. Positions are in the whole input."""

    label: GroupLabel
    seen: Bytes
    start: int
    """Where the group would start, going by the first frame sighted."""
    floor: int
    """Nothing before this can belong to it."""
    end: int = 0
    """Where it would end, going by the frame that came latest for its place."""
    runs: list[Run] = field(default_factory=list)
    unseen: int = field(kw_only=True)
    regular: bool = True
    """Whether each frame so far came once, and just where `start` puts it."""
    overtaken: int = 0
    """How many frames of earlier groups have come since its last."""

    @property
    def frames(self) -> NDArray[np.int64]:
        return np.concatenate([run.frames for run in self.runs])

    @property
    def positions(self) -> NDArray[np.int64]:
        return np.concatenate([run.positions for run in self.runs])


class Assembler:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.reach = 2 * layout.span + _SLACK
        """A frame further than this from the start of its group comes too late."""
        self.open: dict[int, FoundGroup] = {}
        self.closed: deque[FoundGroup] = deque()
        self._last_closed: FoundGroup | None = None

    @property
    def first_open(self) -> FoundGroup | None:
        return self.open[min(self.open)] if self.open else None

    @property
    def current(self) -> FoundGroup | None:
        """The group that the stream has got to. Later ones may be strays."""
        return self.first_open or self._last_closed

    @property
    def sealed(self) -> bool:
        return self._last_closed is not None and self._last_closed.label.last

    def add(self, run: Run, floor: int) -> None:
        """Take in frames; unlabelled ones before them may lie as early as `floor`."""
        number, first = run.label.number, int(run.positions[0])
        self.expire(first)
        if self.sealed or (self._last_closed and number <= self._last_closed.label.number):
            return
        layout = self.layout.group(run.label)
        if number not in self.open:
            start, count = first - int(layout.frames[run.frames[0]]), len(layout.frames)
            seen = np.zeros(count, np.uint8)
            self.open[number] = FoundGroup(run.label, seen, start, max(start, floor), unseen=count)
        group = self.open[number]
        if group.label != run.label:
            return
        group.runs.append(run)
        earliest, latest, fresh = note_frames(run.frames, run.positions, layout.frames, group.seen)
        group.unseen -= fresh
        group.regular &= earliest == latest == group.start and fresh == len(run.frames)
        group.end, group.overtaken = max(group.end, latest + layout.size), 0
        complete = not group.unseen
        for other in list(self.open.values()):
            if other.label.number > number:
                other.overtaken += len(run.frames)
                if other.overtaken > REORDERING:
                    del self.open[other.label.number]  # Misplaced, so not a sign of loss.
            elif other is not group and (
                run.positions[-1] >= other.end + REORDERING * self.layout.stride
                or (complete and first >= other.end - self.layout.stride)
            ):
                self.close_through(other.label.number)
        if group is self.first_open and complete:
            self.close_through(number)

    def expire(self, position: int) -> None:
        while (group := self.first_open) and position > group.floor + self.reach:
            self.close_through(group.label.number)

    def close_through(self, number: float) -> None:
        for key in sorted(key for key in self.open if key <= number):
            group = self.open.pop(key)
            if not self.sealed:
                self._last_closed = group
                self.closed.append(group)

    def origin_of(self, run: Run) -> Origin:
        """Frames that step back are either repeated, or from a container that began the same."""
        if (group := self.current) is None:
            return Origin.THIS
        if group.label.last and run.label.number > group.label.number:
            return Origin.UNSURE
        back = -self.steps(group.runs[-1], run)
        if back < 0 or (run.label.number > 0 and not group.label.last):
            return Origin.THIS
        start = run.positions[0] - self.layout.group(run.label).frames[run.frames[0]]
        extent = group.label.number * self._full_group + len(group.seen)
        # Had it begun much before this one ends, it might as well be a stretch that was repeated.
        overlap, stride = group.end - start, self.layout.stride
        is_clear = overlap < self.layout.records_size + stride
        if (back >= extent * 3 / 4 and is_clear) or abs(overlap) < stride:
            return Origin.ANOTHER
        return Origin.UNSURE if back > extent / 2 else Origin.THIS

    def steps(self, earlier: Run, later: Run) -> int:
        """How many frames on from the end of one run the next one starts."""
        groups = later.label.number - earlier.label.number
        steps = int(later.frames[0] - earlier.frames[-1])
        if groups:
            lower = earlier if groups > 0 else later
            between = self.layout.frame_count(lower.label.length)
            between += (abs(groups) - 1) * self._full_group
            steps += between if groups > 0 else -between
        return steps

    @property
    def _full_group(self) -> int:
        return self.layout.frame_count(self.layout.descriptor.group_size)
