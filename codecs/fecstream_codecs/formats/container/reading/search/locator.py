"""Finding one container after another in damaged input, and the groups of each."""

import enum
import math
from collections import deque
from collections.abc import Callable, Iterator

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.formats.container.format.descriptor import (
    MARKER,
    VERSION,
    Descriptor,
    peek_record,
)
from fecstream_codecs.formats.container.format.labels import Run
from fecstream_codecs.formats.container.format.layout import Layout, layout_of
from fecstream_codecs.formats.container.reading.search.assembler import FoundGroup
from fecstream_codecs.formats.container.reading.search.finder import LOOKBACK, Record, RecordFinder
from fecstream_codecs.formats.container.reading.search.members import (
    LONGEST_HOLE,
    Member,
    Members,
    Status,
)
from fecstream_codecs.formats.container.reading.search.tracker import Tracker
from fecstream_codecs.formats.container.reading.search.window import View

Admit = Callable[[Descriptor], None]

# Each container's record starts a search of the unclaimed input behind it.
_MOST_SEARCHES = 64


class State(enum.Enum):
    SEARCHING = enum.auto()  # For the record of a container that can be read.
    FOLLOWING = enum.auto()  # The frames of one container.
    INTERRUPTED = enum.auto()  # By another's record, which lies in a hole if these frames go on.


class Locator:
    """`admit` sees each descriptor before anything is built from it, and may raise."""

    _tracker: Tracker
    _record: Record
    """That of the latest container."""
    _interruption: Record

    def __init__(self, admit: Admit | None) -> None:
        self._admit, self._state = admit, State.SEARCHING
        self._finder = RecordFinder(0)
        self._record_ahead: Record | None = None
        self._unclaimed_from = 0  # The next container's frames cannot lie before this.
        self._record_positions: deque[int] = deque(maxlen=_MOST_SEARCHES)
        self._members = Members()

    @property
    def saw_record(self) -> bool:
        """Even one that could not be read."""
        return self._finder.saw_head

    @property
    def pending(self) -> list[FoundGroup]:
        """The latest container's groups that have frames, and may get more."""
        return [] if self._state is State.SEARCHING else self._tracker.pending

    @property
    def layout(self) -> Layout:
        """That of the pending groups."""
        return self._tracker.layout

    @property
    def ends_in_contradiction(self) -> bool:
        return self._members.latest.is_contradicted

    def enter_midway(self, body: bytes, position: int, number: int) -> Layout:
        """Before any input: it begins in this container, with the group that has this number."""
        self._unclaimed_from, self._members = position, Members(position)
        self._begin(Record(position, VERSION, body), number)
        if isinstance(refusal := self._members.latest.layout, FormatError):
            raise refusal
        self._members.enter_midway()
        self._finder = RecordFinder(position)
        return self._tracker.layout

    def resume(self, last_frame: Run, end: int) -> None:
        """After `enter_midway`: that group had this last frame and this end, and is out already."""
        self._tracker.resume(last_frame)
        self._members.resume(end, last_frame.label.last)

    def release_all(self) -> Iterator[Member | FoundGroup]:
        """Without waiting to see whether some only fill holes."""
        return self._members.release(math.inf)

    def release_placed(self) -> Iterator[Member | FoundGroup]:
        """The same, but for a container of which only a record has come."""
        latest = self._members.latest
        return self._members.release(latest.first if latest.status is Status.SIGHTED else math.inf)

    def release_early(self, is_over: bool) -> Iterator[Member | FoundGroup]:
        """The container of the first pending group, and the group too if it is to get no more."""
        if is_over:
            self._members.add(self._tracker.take_first())
        else:
            self._members.place(self._tracker.pending[0])
        return self.release_all()

    def end_at(self, size: int) -> int:
        """The input ends. Returns how many bytes follow a container that has its last group."""
        tail = self._members.end_at(size)
        return tail if self._members.latest.sealed else 0

    def layout_at_start(self, data: Bytes) -> Layout | None:
        """Before any input: that of the container which starts this, if its record is whole."""
        if (plain := peek_record(data)) is None:
            return None
        self._record = Record(0, plain[0].version, plain[1])
        layout = self._layout_of(self._record)
        return layout if isinstance(layout, Layout) else None

    def catch_up(self, group: FoundGroup) -> None:
        """All groups up to this one were in their places, and were read without us."""
        if self._state is State.SEARCHING:  # Even the first, of the container at the start.
            self._begin(self._record)
        self._tracker.resume(group.runs[0])
        self._members.add_decoded(group)

    def step_from(self, position: int, groups: int) -> int | None:
        """How far it is to the end of this group, or of so many if none has begun."""
        if self._state is not State.FOLLOWING or (run := self._tracker.latest) is None:
            return None
        if run.end == position and not run.label.last:
            return groups * self._tracker.layout.full_size
        return run.end - position if run.end > position else None

    def is_between_groups(self, position: int) -> bool:
        """Whether a regular group ends here, and nothing else is under way."""
        is_following = self._state is State.FOLLOWING and not self._members.are_waiting
        return is_following and self._tracker.is_between_groups(position)

    def advance(self, view: View, ended: bool) -> Iterator[Member | FoundGroup]:
        """Read as far as the input goes. Yields each member once it is sure, then its groups."""
        progress = True
        while progress:
            progress = self._step(view, ended)
            if self._state is not State.SEARCHING:
                for group in self._tracker.ready_groups(view, ended):
                    self._members.add(group)
            if self._members.are_waiting:
                yield from self._members.release(self._horizon())
        if ended and self._state is not State.SEARCHING:
            self._end(view, view.end)

    def is_at_rest(self, view: View) -> bool:
        """Whether the latest member waits, though its input looks like that of a live stream."""
        member = self._members.latest
        if self._state is not State.FOLLOWING or member.status is not Status.PLACED:
            return False
        return self._tracker.in_step and (not member.sealed or view.end in member.ends)

    def needed_from(self) -> int:
        if self._state is State.SEARCHING:
            needed = max(self._unclaimed_from, self._finder.position - LOOKBACK)
        else:
            needed = self._tracker.needed_from()
        waiting = self._members.needed_from
        return needed if waiting is None else min(needed, waiting)

    def _step(self, view: View, ended: bool) -> bool:
        """Deal with the next thing in the input. Returns false if that needs more input."""
        match self._state:
            case State.SEARCHING:
                return self._search(view, ended)
            case State.FOLLOWING:
                progress = self._follow(view, ended)
            case State.INTERRUPTED:
                progress = self._wait_for_frames(view, ended)
        tracker = self._tracker
        if not progress and ended and tracker.holds_frames:
            tracker.settle()
            progress = True
        if tracker.interrupted_at == math.inf:
            self._state = State.FOLLOWING
        if tracker.restart is not None:
            interrupted_first = tracker.interrupted_at < tracker.restart
            again = self._record._replace(position=tracker.restart)
            self._pass_on_to(self._interruption if interrupted_first else again, view)
        elif self._state is State.INTERRUPTED and self._is_over(view, ended):
            self._pass_on_to(self._interruption, view)
        else:
            return progress
        return True

    def _search(self, view: View, ended: bool) -> bool:
        if (record := self._finder.search(view, ended)) is None:
            return False
        refused_before = isinstance(self._members.latest.layout, FormatError)
        if not (refused_before and record[1:] == self._record[1:]):
            self._begin(record)
        return True

    def _follow(self, view: View, ended: bool) -> bool:
        """Out of step, either this container's frames or another's record may come first."""
        tracker = self._tracker
        if tracker.in_rhythm:
            return tracker.advance(view, view.end, ended)
        if self._record_ahead is None and (end := _end_of_own_records(tracker, view)):
            # Decoding them would only show what comparing has, and takes far longer.
            self._finder.skip_to(end)
            return tracker.advance(view, end + 1, ended)
        if self._record_ahead is None or self._record_ahead.position < tracker.last_marker_end:
            self._finder.skip_to(max(tracker.last_marker_end, view.start))
            self._record_ahead = self._finder.search(view, ended)
        record = self._record_ahead
        if record is None or tracker.position < record.position:
            return tracker.advance(view, (record or self._finder).position, ended)
        self._record_ahead = None
        if record[1:] != self._record[1:]:
            self._state, self._interruption = State.INTERRUPTED, record
            tracker.interrupt(record.position)
        return True

    def _wait_for_frames(self, view: View, ended: bool) -> bool:
        tracker = self._tracker
        if tracker.position < tracker.deadline:
            return tracker.advance(view, tracker.deadline, ended)
        held = tracker.holds_frames
        tracker.settle()
        return held

    def _is_over(self, view: View, ended: bool) -> bool:
        tracker = self._tracker
        limit = min(tracker.deadline, view.end) if ended else tracker.deadline
        return tracker.position >= limit and not tracker.holds_frames

    def _pass_on_to(self, record: Record, view: View) -> None:
        self._end(view, record.position)
        self._begin(record)

    def _end(self, view: View, boundary: int) -> None:
        self._tracker.finish(boundary)
        for group in self._tracker.ready_groups(view, ended=True):
            self._members.add(group)
        self._members.close(self._tracker.is_contradicted(boundary))
        self._state, self._unclaimed_from = State.SEARCHING, self._tracker.last_marker_end

    def _begin(self, record: Record, number: int = 0) -> None:
        self._record, self._record_ahead = record, None
        self._finder = RecordFinder(record.position + len(MARKER))
        starts = self._members.latest.ends
        self._members.sight(layout := self._layout_of(record), record.position)
        if isinstance(layout, Layout):
            self._record_positions.append(record.position)
            if len(self._record_positions) == _MOST_SEARCHES:
                self._unclaimed_from = max(self._unclaimed_from, min(self._record_positions))
            position = max(self._unclaimed_from, record.position - LOOKBACK)
            self._state, self._tracker = State.FOLLOWING, Tracker(layout, position, starts, number)

    def _layout_of(self, record: Record) -> Layout | FormatError:
        """A record that we cannot use is no error if it only fills a hole."""
        try:
            descriptor = Descriptor.unpack(record.version, record.body)
            if self._admit:
                self._admit(descriptor)
            return layout_of(descriptor)
        except FormatError as error:
            return error

    def _horizon(self) -> float:
        """No container that is yet to be placed can lie around one that shows itself before it."""
        if self._state is State.SEARCHING:
            return self._finder.position - LONGEST_HOLE
        latest, horizon = self._members.latest, self._tracker.undecided_from - LONGEST_HOLE
        if latest.status is not Status.SIGHTED:
            return horizon
        return -math.inf if self._tracker.has_frames else min(horizon, latest.first)


def _end_of_own_records(tracker: Tracker, view: View) -> int | None:
    """If the scanner stands before the container's opening records, and they are untouched."""
    start, records = tracker.position, tracker.layout.records
    if tracker.has_frames or start < view.start:
        return None
    found = view.clipped(start, start + len(records)).data
    return start + len(records) if found.tobytes() == records.tobytes() else None
