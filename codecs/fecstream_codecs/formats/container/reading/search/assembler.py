"""Sorting one container's frames into groups, and deciding when a group will get no more."""

from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.formats.container.format.labels import GroupLabel, Run
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.search.flywheel import REORDERING

# Insertions may stretch a group to twice its size and this much more.
_SLACK = 256 * 1024
_MOST_LABELS = 3
# Each run is compared with every open group. Reordering alone keeps far fewer open.
_MOST_OPEN = 4 * REORDERING


@dataclass(eq=False)
class FoundGroup:
    """The frames of one group whose labels have been read. Positions are in the whole input."""

    label: GroupLabel
    seen: Bytes
    unseen: int
    floor: int
    """Nothing before this can belong to it."""
    start: int
    """Where it starts: just after the group before if any frame says so, else by its first."""
    end: int
    """Where it would end, going by the frame that came latest for its place."""
    runs: list[Run] = field(default_factory=list)
    regular: bool = True
    """Whether each frame so far came once, and just where `start` puts it."""
    adjoins: bool = False
    """Whether some frame puts it just after the group before."""
    follows: Collection[int] = ()
    """Each place where that one may end."""
    overtaken: int = 0
    """How many frames of earlier groups have come since its last."""
    variants: list["FoundGroup"] = field(default_factory=list)
    """Frames with its number and another label. One lot is from a stream that began the same."""
    resumable: bool = False
    """Whether reading on from its last frame would find all later groups just the same."""

    @staticmethod
    def of(run: Run, layout: Layout, floor: int) -> "FoundGroup":
        """One that `run` is about to be added to."""
        count = layout.frame_count(run.label.length)
        seen = np.zeros(count, np.uint8)
        return FoundGroup(run.label, seen, count, max(run.start, floor), run.start, run.end)

    @staticmethod
    def whole(layout: Layout, label: GroupLabel, start: int) -> "FoundGroup":
        """One whose frames all lie in their places, just after the group before."""
        group = layout.group(label)
        run = Run(label, group.numbers, start + group.frames, start, start + group.size)
        seen = np.ones(len(group.frames), np.uint8)
        return FoundGroup(
            label, seen, 0, start, start, run.end, [run], adjoins=True, resumable=True
        )

    def add(self, run: Run) -> None:
        self.runs.append(run)
        fresh = len(run.frames) - int(np.count_nonzero(self.seen[run.frames]))
        self.seen[run.frames] = 1
        self.unseen -= fresh
        self.regular &= run.start == self.start and fresh == len(run.frames)
        self.end = max(self.end, run.end)

    @property
    def frames(self) -> NDArray[np.int64]:
        return np.concatenate([run.frames for run in self.runs])

    @property
    def positions(self) -> NDArray[np.int64]:
        return np.concatenate([run.positions for run in self.runs])

    @property
    def ends(self) -> set[int]:
        """Each place where some frame says that it ends."""
        return {run.end for run in self.runs}

    @property
    def starts(self) -> list[int]:
        """Each place where some frame says that it starts. What most say comes first."""
        if self.regular:
            return [self.start]
        votes = Counter[int]()
        for run in self.runs:
            votes[run.start] += len(run.frames)
        return [start for start, _ in votes.most_common()]

    @property
    def likeliest_start(self) -> int:
        """Frames that say otherwise have slipped, or fill a hole."""
        return self.start if self.adjoins else self.starts[0]

    def adjoin(self, ends: Collection[int]) -> None:
        """Start at one of these ends of what comes before, if any frame says so."""
        starts, self.follows = [start for start in self.starts if start in ends], ends
        self.start, self.adjoins = starts[0] if starts else self.runs[0].start, bool(starts)


class Assembler:
    def __init__(self, layout: Layout, starts: Collection[int], first: int = 0) -> None:
        """The group with the number `first` would adjoin what came before at one of `starts`."""
        self._layout, self._starts, self._first = layout, starts, first
        self.reach = 2 * layout.span + _SLACK
        """A frame further than this from the start of its group comes too late."""
        self.open: dict[int, FoundGroup] = {}
        self.closed: deque[FoundGroup] = deque()
        self.last_closed: FoundGroup | None = None
        self.is_contradicted = False
        """Whether frames have come too late for that group, which may be the true ones."""
        self._is_in_sequence = True  # Whether each group so far has adjoined the one before.
        self._boundary: int | None = None
        """Where the input ends or another container may begin, if that has been seen."""

    @property
    def first_open(self) -> FoundGroup | None:
        return self.open[min(self.open)] if self.open else None

    @property
    def sealed(self) -> bool:
        return self.last_closed is not None and self.last_closed.label.last

    def set_boundary(self, position: int | None) -> None:
        self._boundary = position

    def take_closed(self, up_to: float) -> Iterator[FoundGroup]:
        """Hand on the groups that will get no more frames, while they end by this position."""
        while self.closed and self.closed[0].end <= up_to:
            yield self.closed.popleft()

    def take_first(self) -> FoundGroup:
        """Hand on the earliest group, even if more of its frames may come."""
        if not self.closed:
            self.close_through(min(self.open))
        return self.closed.popleft()

    def add(self, run: Run, floor: int) -> None:
        """Take in frames; unlabelled ones before them may lie as early as `floor`."""
        number = run.label.number
        self.expire(run.first)
        if (closed := self.last_closed) and (self.sealed or number <= closed.label.number):
            self.is_contradicted |= self._contradicts(closed, run)
            return
        if number < self._first or (group := self._group_for(run, floor)) is None:
            return
        group.add(run)
        self.open[number].overtaken = 0
        for other in list(self.open.values()):
            if other.label.number > number:
                other.overtaken += len(run.frames)
                if other.overtaken > REORDERING:
                    del self.open[other.label.number]  # Misplaced, so not a sign of loss.
            elif other.label.number < number and self._is_past(other, group):
                self.close_through(other.label.number)
        if not group.unseen and number == min(self.open, default=None):
            self.close_through(number)
        if len(self.open) > _MOST_OPEN:
            self.close_through(min(self.open))

    def expire(self, position: float) -> None:
        while (group := self.first_open) and position > group.floor + self.reach:
            self.close_through(group.label.number)

    def close_through(self, number: float) -> None:
        for key in sorted(key for key in self.open if key <= number):
            group = self._best_variant(self.open.pop(key))
            if not self.sealed:
                for variant in (group, *group.variants):
                    variant.adjoin(self._starts)
                group.resumable = self._is_resumable(group)
                self.last_closed, self.is_contradicted = group, False
                self._starts = group.ends
                self._is_in_sequence &= group.adjoins or group.label.number == 0
                self.closed.append(group)

    def _contradicts(self, closed: FoundGroup, late: Run) -> bool:
        """A mere repeat has a label that was seen, and follows groups that were in their places."""
        if late.label == closed.label and self._is_in_sequence:
            return late.start != closed.start and late.start in closed.follows
        return late.label.number == closed.label.number or not self._is_in_sequence

    def _group_for(self, run: Run, floor: int) -> FoundGroup | None:
        if (first := self.open.get(run.label.number)) is None:
            first = self.open[run.label.number] = FoundGroup.of(run, self._layout, floor)
        for group in (first, *first.variants):
            if group.label == run.label:
                return group
        if len(first.variants) + 1 == _MOST_LABELS:
            return None
        first.variants.append(FoundGroup.of(run, self._layout, floor))
        return first.variants[-1]

    def _is_past(self, earlier: FoundGroup, later: FoundGroup) -> bool:
        """Whether the frames of `later` have come too far for any of `earlier` to follow.

        With a's frames 0 to 9, `a7 a8 b0 a9` is only reordered. In `a7 a8 . b0 b1 ... b16`, b is
        16 places past a's end, so a9 is given up.
        """
        stride, latest = self._layout.stride, later.runs[-1]
        end = max(group.end for group in (earlier, *earlier.variants))
        if latest.last >= end + REORDERING * stride:
            return True
        return not later.unseen and (later.regular or latest.first >= end - stride)

    def _best_variant(self, group: FoundGroup) -> FoundGroup:
        """The one that ends where the next thing starts. The gate hears the others too."""
        if not group.variants:
            return group
        following = self.open.get(group.label.number + 1)
        starts = {run.start for run in following.runs} if following else set()

        def fits(variant: FoundGroup) -> bool:
            edges = {self._boundary} if variant.label.last else starts
            return not variant.unseen or not variant.ends.isdisjoint(edges)

        variants, group.variants = [group, *group.variants], []
        best = max(variants, key=lambda one: (fits(one), len(one.seen) - one.unseen))
        best.variants = [one for one in variants if one is not best]
        return best

    def _is_resumable(self, group: FoundGroup) -> bool:
        if group.variants or (group.label.last and len(group.ends) > 1):
            return False
        return all(later.runs[0].first > group.runs[-1].last for later in self.open.values())
