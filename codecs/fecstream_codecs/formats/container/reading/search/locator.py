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
        self.members = Members()

    @property
    def saw_record(self) -> bool:
        """Even one that could not be read."""
        return self._finder.saw_head

    @property
    def tracker(self) -> Tracker | None:
        return None if self._state is State.SEARCHING else self._tracker

    def enter_midway(self, body: bytes, position: int, number: int) -> Tracker:
        """Before any input: it begins in this container, with the group that has this number."""
        self._unclaimed_from, self.members.released.ends = position, {position}
        self._begin(Record(position, VERSION, body), number)
        if isinstance(refusal := self.members.latest.layout, FormatError):
            raise refusal
        self.members.latest.first = -1
        self._finder = RecordFinder(position)
        return self._tracker

    def layout_at_start(self, data: Bytes) -> Layout | None:
        """Before any input: that of the container which starts this, if its record is whole."""
        if (plain := peek_record(data)) is None:
            return None
        self._record = Record(0, plain[0].version, plain[1])
        layout = self._layout_of(self._record)
        return layout if isinstance(layout, Layout) else None

    def catch_up(self, group: FoundGroup) -> None:
        """All groups up to this one were undamaged, and were read without us."""
        if self._state is State.SEARCHING:  # Even the first, of the container at the start.
            self._begin(self._record)
        self._tracker.resume(group.runs[0])
        self.members.add_decoded(group)

    def step_from(self, position: int, groups: int) -> int | None:
        """How far it is to the end of this group, or of so many if none has begun."""
        if self._state is not State.FOLLOWING or (run := self._tracker.flywheel.latest) is None:
            return None
        if run.end == position and not run.label.last:
            return groups * self._tracker.layout.full_size
        return run.end - position if run.end > position else None

    def is_between_groups(self, position: int) -> bool:
        """Whether a regular group ends here, and nothing else is under way."""
        if self._state is not State.FOLLOWING or self.members.are_waiting:
            return False
        assembler = self._tracker.assembler
        if not self._tracker.in_step or assembler.open or assembler.closed:
            return False
        group = assembler.last_closed
        return group is not None and group.end == position and group.regular and not group.variants

    def advance(self, view: View, ended: bool) -> Iterator[Member | FoundGroup]:
        """Read as far as the input goes. Yields each member once it is sure, then its groups."""
        progress = True
        while progress:
            progress = self._step(view, ended)
            if self._state is not State.SEARCHING and self._tracker.assembler.closed:
                for group in self._tracker.ready_groups(view, ended):
                    self.members.add(group)
            if self.members.are_waiting:
                yield from self.members.release(self._horizon())
        if ended and self._state is not State.SEARCHING:
            self._end(view, view.end)

    def is_at_rest(self, view: View) -> bool:
        """Whether the latest member waits, though its input looks like that of a live stream."""
        member = self.members.latest
        if self._state is not State.FOLLOWING or member.status is not Status.PLACED:
            return False
        return self._tracker.in_step and (not member.sealed or view.end in member.ends)

    def needed_from(self) -> int:
        if self._state is State.SEARCHING:
            needed = max(self._unclaimed_from, self._finder.position - LOOKBACK)
        else:
            needed = self._tracker.needed_from()
        waiting = self.members.needed_from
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
        flywheel = self._tracker.flywheel
        if not progress and ended and flywheel.held_from < math.inf:
            self._tracker.settle()
            progress = True
        if self._state is State.INTERRUPTED and flywheel.interrupted_at == math.inf:
            self._state, self._tracker.assembler.boundary = State.FOLLOWING, None
        if flywheel.restart is not None:
            interrupted_first = flywheel.interrupted_at < flywheel.restart
            again = self._record._replace(position=flywheel.restart)
            self._pass_on_to(self._interruption if interrupted_first else again, view)
        elif self._state is State.INTERRUPTED and self._is_over(view, ended):
            self._pass_on_to(self._interruption, view)
        else:
            return progress
        return True

    def _search(self, view: View, ended: bool) -> bool:
        if (record := self._finder.search(view, ended)) is None:
            return False
        refused_before = isinstance(self.members.latest.layout, FormatError)
        if not (refused_before and record[1:] == self._record[1:]):
            self._begin(record)
        return True

    def _follow(self, view: View, ended: bool) -> bool:
        """Out of step, either this container's frames or another's record may come first."""
        tracker = self._tracker
        if tracker.scanner.in_step:
            return tracker.advance(view, view.end, ended)
        if self._record_ahead is None and (end := _end_of_own_records(tracker, view)):
            # Decoding them would only show what comparing has, and takes far longer.
            self._finder.skip_to(end)
            return tracker.advance(view, end + 1, ended)
        if self._record_ahead is None or self._record_ahead.position < tracker.last_marker_end:
            self._finder.skip_to(max(tracker.last_marker_end, view.start))
            self._record_ahead = self._finder.search(view, ended)
        record = self._record_ahead
        if record is None or tracker.scanner.position < record.position:
            return tracker.advance(view, (record or self._finder).position, ended)
        self._record_ahead = None
        if record[1:] != self._record[1:]:
            self._state, self._interruption = State.INTERRUPTED, record
            tracker.flywheel.interrupted_at = tracker.assembler.boundary = record.position
        return True

    def _wait_for_frames(self, view: View, ended: bool) -> bool:
        if self._tracker.scanner.position < (limit := self._deadline()):
            return self._tracker.advance(view, limit, ended)
        held = self._tracker.flywheel.held_from < math.inf
        self._tracker.settle()
        return held

    def _deadline(self) -> int:
        """How far to look for this container's frames after another's record."""
        tracker, interrupted_at = self._tracker, self._interruption.position
        assembler, flywheel = tracker.assembler, tracker.flywheel
        if assembler.sealed or not (tracker.has_frames or flywheel.held_from < math.inf):
            return interrupted_at
        if assembler.last_closed is None:  # It may itself be what fills a hole.
            return interrupted_at + flywheel.patience
        return tracker.last_marker_end + assembler.reach

    def _is_over(self, view: View, ended: bool) -> bool:
        limit = min(self._deadline(), view.end) if ended else self._deadline()
        tracker = self._tracker
        return tracker.scanner.position >= limit and tracker.flywheel.held_from == math.inf

    def _pass_on_to(self, record: Record, view: View) -> None:
        self._end(view, record.position)
        self._begin(record)

    def _end(self, view: View, boundary: int) -> None:
        self._tracker.finish(boundary)
        for group in self._tracker.ready_groups(view, ended=True):
            self.members.add(group)
        self._state, self._unclaimed_from = State.SEARCHING, self._tracker.last_marker_end

    def _begin(self, record: Record, number: int = 0) -> None:
        self._record, self._record_ahead = record, None
        self._finder = RecordFinder(record.position + len(MARKER))
        starts = self.members.latest.ends
        self.members.sight(layout := self._layout_of(record), record.position)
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
        latest, horizon = self.members.latest, self._tracker.undecided_from - LONGEST_HOLE
        if latest.status is not Status.SIGHTED:
            return horizon
        return -math.inf if self._tracker.has_frames else min(horizon, latest.first)


def _end_of_own_records(tracker: Tracker, view: View) -> int | None:
    """If the scanner stands before the container's opening records, and they are untouched."""
    start, records = tracker.scanner.position, tracker.layout.records
    if tracker.has_frames or start < view.start:
        return None
    found = view.clipped(start, start + len(records)).data
    return start + len(records) if found.tobytes() == records.tobytes() else None
