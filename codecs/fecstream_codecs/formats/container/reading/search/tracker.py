"""Picking out the groups of one container whose layout is known, without decoding them."""

import math
from collections.abc import Collection, Iterable, Iterator

from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.formats.container.format.labels import Run
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.search.assembler import Assembler, FoundGroup
from fecstream_codecs.formats.container.reading.search.finder import LOOKBACK
from fecstream_codecs.formats.container.reading.search.flywheel import Expected, Flywheel
from fecstream_codecs.formats.container.reading.search.scanner import FrameScanner
from fecstream_codecs.formats.container.reading.search.window import View, Window


class Tracker:
    """The scanner finds frames, the flywheel keeps those that belong, the assembler groups them.

    The search begins at `position`. The group with `number` is expected at one of `starts`.
    """

    def __init__(
        self,
        layout: Layout,
        position: int,
        starts: Collection[int],
        number: int = 0,
        alone: bool = False,
    ) -> None:
        self.layout = layout
        self._scanner = FrameScanner(layout, position)
        self._flywheel = Flywheel(layout, Expected(number, min(starts)), alone)
        self._assembler = Assembler(layout, starts, number)
        self.last_marker_end = position
        """That of the last frame accepted, or where the search for the first began."""
        self._lookback = max(LOOKBACK, layout.span)

    @property
    def has_frames(self) -> bool:
        return bool(self._assembler.open or self._assembler.last_closed)

    @property
    def position(self) -> int:
        """Every marker before this is dealt with."""
        return self._scanner.position

    @property
    def in_rhythm(self) -> bool:
        """Whether the last thing found is a marker, which the next may follow directly."""
        return self._scanner.in_step

    @property
    def holds_frames(self) -> bool:
        """Whether some are out of place, and may yet prove to fill a hole."""
        return self._flywheel.held_from < math.inf

    @property
    def in_step(self) -> bool:
        """Whether the input so far ends among frames that are where they should be."""
        return self.in_rhythm and not self.holds_frames

    @property
    def latest(self) -> Run | None:
        """The last frames that were accepted."""
        return self._flywheel.latest

    @property
    def interrupted_at(self) -> float:
        """Where another container's record lies, if none of our frames has been accepted since."""
        return self._flywheel.interrupted_at

    @property
    def restart(self) -> int | None:
        """Where frames were found that begin another container with the same marker."""
        return self._flywheel.restart

    @property
    def is_done(self) -> bool:
        return self._assembler.sealed and not self._assembler.closed

    def is_contradicted(self, boundary: int) -> bool:
        """Whether frames for the final group were set aside unseen, and may be the true ones."""
        if (group := self._assembler.last_closed) is None or group.label.number == 0:
            return False  # The first group has only one version.
        fits = group.adjoins and boundary in group.ends
        was_dropped = self._flywheel.latest_dropped >= group.label.number
        return self._assembler.is_contradicted or (was_dropped and not fits)

    @property
    def reach(self) -> int:
        return self._assembler.reach

    @property
    def pending(self) -> list[FoundGroup]:
        """The groups that have frames, and have not been handed on, in order."""
        assembler = self._assembler
        return [*assembler.closed, *(assembler.open[number] for number in sorted(assembler.open))]

    @property
    def deadline(self) -> int:
        """How far to look for our frames after another container's record."""
        assembler, interrupted_at = self._assembler, int(self.interrupted_at)
        if assembler.sealed or not (self.has_frames or self.holds_frames):
            return interrupted_at
        if assembler.last_closed is None:  # We may ourselves be what fills a hole.
            return interrupted_at + self._flywheel.patience
        return self.last_marker_end + assembler.reach

    def is_between_groups(self, position: int) -> bool:
        """Whether a regular group ends here, and nothing else is under way."""
        assembler = self._assembler
        if not self.in_step or assembler.open or assembler.closed:
            return False
        group = assembler.last_closed
        return group is not None and group.end == position and group.regular and not group.variants

    @property
    def undecided_from(self) -> int:
        flywheel = self._flywheel
        return int(min(self._scanner.position, flywheel.held_from, flywheel.interrupted_at))

    def resume(self, run: Run) -> None:
        """Be as a tracker that has just met this frame, and handed on its group."""
        self._add(self._flywheel.accept([run]))
        self._scanner.resume_after(self.last_marker_end)
        self._assembler.close_through(run.label.number)
        list(self._assembler.take_closed(math.inf))

    def interrupt(self, position: int) -> None:
        """Another container's record lies here. It is in a hole, if our frames go on."""
        self._flywheel.interrupt(position)
        self._assembler.set_boundary(position)

    def advance(self, view: View, limit: int, ended: bool) -> bool:
        """Take the next frames, searching up to `limit`. False if that needs more input."""
        scanner, flywheel = self._scanner, self._flywheel
        runs = scanner.follow(view, ended) if scanner.in_step else scanner.crawl(view, limit, ended)
        for run in runs or ():
            self._add(flywheel.take(run))
            if flywheel.restart is not None:
                return True
        if runs is None:
            return False
        self._add(flywheel.pass_by(scanner.position))
        self._assembler.expire(min(scanner.position, flywheel.held_from))
        return True

    def settle(self) -> None:
        """Wait no longer for the old alignment to come back."""
        self._add(self._flywheel.give_up(self._scanner.position))

    def finish(self, boundary: int) -> None:
        """The input ends at `boundary`, or the next container's first sign lies there."""
        self._assembler.set_boundary(boundary)
        self._assembler.close_through(math.inf)

    def ready_groups(self, view: View, ended: bool) -> Iterator[FoundGroup]:
        """Hand on those that will get no more frames, once all their bytes are in."""
        return self._assembler.take_closed(math.inf if ended else view.end)

    def take_first(self) -> FoundGroup:
        """Hand on the first of those that are pending, whatever may yet come."""
        return self._assembler.take_first()

    def needed_from(self) -> int:
        groups = (*self._assembler.closed, *self._assembler.open.values())
        # The scanner measures its next step from the start of the last marker.
        last_marker = self.last_marker_end - len(self.layout.marker)
        behind = max(last_marker, self.undecided_from - self._lookback)
        return min([behind, *(group.floor for group in groups)])

    def _add(self, runs: list[Run]) -> None:
        for run in runs:
            self._assembler.add(run, floor=max(self.last_marker_end, run.first - self._lookback))
            self.last_marker_end = run.last + len(self.layout.marker)
        if self.interrupted_at == math.inf:
            self._assembler.set_boundary(None)


def track_groups(
    layout: Layout, chunks: Iterable[Buffer], start: int = 0, number: int = 0
) -> Iterator[tuple[FoundGroup, View]]:
    """Each group that shows a label, in order. The chunks are not reused.

    They begin at `start`, where the group with `number` is expected.
    """
    window, tracker = Window(start), Tracker(layout, start, [start], number, alone=True)
    chunks, ended = iter(chunks), False
    while not ended:
        if (chunk := next(chunks, None)) is None:
            ended = True
        else:
            window.append(as_bytes(chunk))
        view = window.view
        while tracker.advance(view, view.end, ended):
            pass
        if ended:
            tracker.settle()
            tracker.finish(view.end)
        for group in tracker.ready_groups(view, ended):
            yield group, view.clipped(group.floor, group.end)
        if tracker.is_done:
            return
        window.forget_before(max(tracker.needed_from(), view.end - 3 * tracker.reach))
