"""Which of the containers that show themselves in the input are really part of it.

A hole at either end of a container may hold other containers, even whole ones. So each waits here
until no other can turn out to lie around it. In the pictures, `a` and `b` are the frames of two
containers, and brackets show where those frames say that their container starts and ends.

    [b b][a a a a]      a starts where b ends: two containers
    [[b b] a a a]       a starts where b does: b fills a hole, and is dropped
    [a a a [b b]]       the same at a's end
  [ [b b] a a a]        a would start before the input: b is kept, at a cut join
"""

import enum
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.search.assembler import FoundGroup

LONGEST_HOLE = 5 * 1024 * 1024
"""More than any preset promises to survive."""
# A marker is found even if a hole begins a byte or two into it, so a sign counts from its end.
_MARKER_SIZE = 8
# Each waiting member keeps its code's tables in memory.
_MOST_WAITING, _MOST_PIPELINES = 512, 4


class Status(enum.Enum):
    SIGHTED = enum.auto()  # A record of it has been read.
    PLACED = enum.auto()  # Its first group has shown where it starts.
    RELEASED = enum.auto()  # It is part of the input, and its groups are decoded as they come.


class Seam(enum.Enum):
    """How a member joins the one before. Those with the same first group share a marker."""

    SOUND = enum.auto()  # It has another marker, or starts just where that one ends.
    LOOSE = enum.auto()  # It has the same marker, so it might be pieced together from repeats.
    OVERLAPPING = enum.auto()  # And it starts among that one's frames, as a repeat would.
    ENCLOSING = enum.auto()  # It lies around that one, which was released too early.


class Join(NamedTuple):
    """How a member's first group lies to the member before."""

    seam: Seam = Seam.SOUND
    skipped: int = 0
    """How many bytes between them belong to no member."""
    start: int | None = None
    """Where its container starts, if any groups that are absent were full."""
    is_cut: bool = False
    """Whether that is before the other's end, so that one of them lacks some bytes."""
    encloses: bool = False
    """Whether it is even before the other's first sign."""
    may_be_filling: bool = False
    """Whether it has the other's marker, or its own first sign is before the other's end."""
    after_contradiction: bool = False
    """Whether the other `is_contradicted`."""


@dataclass(eq=False)
class Member:
    """One container of the input. Positions are in the whole input."""

    layout: Layout | FormatError | None
    """Or why it cannot be read. None stands for the start of the input."""
    first: int
    last: int
    """Where its first and last signs lie."""
    ends: set[int]
    """Each place where a frame says that its latest group ends."""
    sealed: bool = False
    """Whether that group is its last."""
    status: Status = Status.SIGHTED
    is_contradicted: bool = False
    """Whether it ends with frames that came too late for their group, and may be the true ones."""
    join: Join = field(default_factory=Join)
    host: "Member | None" = None
    """An earlier member that has not ended where this one shows itself."""
    groups: deque[FoundGroup] = field(default_factory=deque)
    """Those that wait to be decoded."""

    @property
    def is_fragment(self) -> bool:
        """Whether its last group is absent, or most of its bytes are."""
        if self.join.start is None or not isinstance(self.layout, Layout):
            return False
        present = self.last - self.first + self.layout.stride + 2 * self.layout.records_size
        return not self.sealed or max(self.ends) - self.join.start > 2 * present

    @property
    def has_room(self) -> bool:
        """Whether all of it up to its first sign would fit after the member before."""
        return not self.join.is_cut and (self.join.start or 0) >= 0

    def shares_marker(self, other: "Member") -> bool:
        if isinstance(self.layout, Layout) and isinstance(other.layout, Layout):
            return self.layout.descriptor == other.layout.descriptor
        return False


class Members:
    def __init__(self, start: int = 0) -> None:
        self._released = Member(None, -1, -1, {start}, sealed=True, status=Status.RELEASED)
        """The latest that was."""
        self._waiting: deque[Member] = deque()
        self._pipelines: set[str] = set()
        self._released_starts: deque[int | None] = deque(maxlen=_MOST_WAITING)

    @property
    def latest(self) -> Member:
        return self._waiting[-1] if self._waiting else self._released

    @property
    def are_waiting(self) -> bool:
        """Whether any member or group is."""
        return bool(self._waiting or self._released.groups)

    @property
    def needed_from(self) -> int | None:
        if not self.are_waiting:
            return None
        members = (self._released, *self._waiting)
        return next((member.groups[0].floor for member in members if member.groups), None)

    def sight(self, layout: Layout | FormatError, position: int) -> None:
        sign = position + _MARKER_SIZE
        self._waiting.append(Member(layout, sign, sign, {position}, host=self._host_at(sign)))
        if isinstance(layout, Layout):
            self._pipelines.add(layout.descriptor.pipeline)

    def enter_midway(self) -> None:
        """The member just sighted began before the input did."""
        self.latest.first = -1

    def resume(self, end: int, sealed: bool) -> None:
        """And its latest group, which ends here, is out already."""
        self._released.ends, self._released.sealed = {end}, sealed

    def add(self, group: FoundGroup) -> None:
        """The next group of the latest member."""
        member = self.latest
        self.place(group)
        member.groups.append(group)
        member.last, member.ends, member.sealed = group.runs[-1].last, group.ends, group.label.last

    def add_decoded(self, group: FoundGroup) -> None:
        """The same for one whose data is out already, which releases the member."""
        list(self.release(math.inf))
        self.add(group)
        self._released.groups.clear()

    def place(self, group: FoundGroup) -> None:
        """If this is the latest member's first group, drop the members that it shows as filling."""
        if (member := self.latest).status is not Status.SIGHTED:
            return
        member.first = min(member.first, group.runs[0].first + _MARKER_SIZE)
        member.status = Status.PLACED
        self._waiting.pop()
        if group.label.number == 0:
            # What fills a hole in a host may well say that it starts where the host does.
            host, span = self._host_at(member.first), group.runs[-1].last - member.first
            floor = host.first if host and host.last - host.first > span else -math.inf
            self._claim([start for start in group.starts if start > floor])
        start = _container_start(member.layout, group)
        while self._fills_hole_in(member) and start < self.latest.first:
            if group.label.number and self.latest.has_room:
                break  # It may be the true beginning of this one.
            self._waiting.pop()
        before, member.host = self.latest, self._host_at(member.first)
        self._waiting.append(member)
        group.adjoin(before.ends)
        member.join = _join(before, member, group)._replace(
            after_contradiction=before.is_contradicted
        )

        if not group.label.number and any(at in self._released_starts for at in group.starts):
            member.join = member.join._replace(seam=Seam.ENCLOSING)

    def close(self, is_contradicted: bool) -> None:
        """The latest member gets no more groups."""
        self.latest.is_contradicted = is_contradicted

    def end_at(self, size: int) -> int:
        """The input ends. Returns how many bytes follow its last member."""
        self._claim([size])
        while (host := self.latest.host) and self._fills_hole_in(host) and size <= max(host.ends):
            self._waiting.pop()
        ends = self.latest.ends
        return 0 if size in ends else max(0, size - max(ends))

    def release(self, horizon: float) -> Iterator[Member | FoundGroup]:
        """Each member that shows itself before `horizon`, followed by its groups."""
        while True:
            while self._released.groups:
                yield self._released.groups.popleft()
            if not self._waiting or not (self._waiting[0].first < horizon or self._is_crowded):
                return
            self._released = self._waiting.popleft()
            self._released.status, self._released.host = Status.RELEASED, None
            self._released_starts.append(self._released.join.start)
            if len(self._waiting) <= 1:
                self._pipelines.clear()
            yield self._released

    @property
    def _is_crowded(self) -> bool:
        return len(self._waiting) > _MOST_WAITING or len(self._pipelines) > _MOST_PIPELINES

    def _fills_hole_in(self, host: Member) -> bool:
        """Whether the latest member is some stray frames of this one, or of a sibling's."""
        return bool(self._waiting) and self.latest.is_fragment and self.latest.shares_marker(host)

    def _host_at(self, position: int) -> Member | None:
        hosts = (host for host in (self.latest.host, self.latest) if host and host.sealed)
        return next((host for host in hosts if position < max(host.ends)), None)

    def _claim(self, starts: list[int]) -> None:
        """Something new begins at one of `starts`. Drop the members that only fill holes."""
        if not starts or (self.latest.host is None and self.latest.first < min(starts)):
            return  # As in all undamaged input.
        if before := self._ending_at(starts) or self._ending_before(starts[0]):
            while self._waiting and self.latest is not before:
                self._waiting.pop()

    def _ending_at(self, starts: list[int]) -> Member | None:
        """An exact fit leaves no room for any member between."""
        members = [member for member in (self._released, *self._waiting) if member.sealed]
        return next((one for start in starts for one in members if start in one.ends), None)

    def _ending_before(self, start: int) -> Member | None:
        """The last member that lies neither within what begins at `start` nor within its host."""
        members = (*reversed(self._waiting), self._released)
        if (member := next((one for one in members if one.first < start), None)) is None:
            return None
        host = member.host if member.host in members and start not in member.ends else None
        if host and member.last < max(host.ends) <= start:
            return host
        return member if start >= min(member.ends) else None


def _container_start(layout: Layout | FormatError | None, group: FoundGroup) -> int:
    assert isinstance(layout, Layout)
    return group.likeliest_start - group.label.number * layout.full_size


def _join(before: Member, member: Member, group: FoundGroup) -> Join:
    start, end = _container_start(member.layout, group), max(before.ends)
    if start in before.ends:
        return Join(start=start)
    is_cut = start < end and before.layout is not None
    seam, skipped = Seam.SOUND, 0
    if group.label.number == 0:
        seam, skipped = _seam(before, member, start), max(0, group.start - end)
    may_be_filling = member.first < end or member.shares_marker(before)
    return Join(seam, skipped, start, is_cut, start <= before.first, may_be_filling)


def _seam(before: Member, member: Member, start: int) -> Seam:
    """For a member that does not start just where the one before ends."""
    if before.status is Status.RELEASED and 0 <= start <= before.first:
        return Seam.ENCLOSING
    if not (isinstance(layout := member.layout, Layout) and member.shares_marker(before)):
        return Seam.SOUND
    overlap = max(before.ends) - start
    return Seam.LOOSE if overlap < layout.records_size + layout.stride else Seam.OVERLAPPING
