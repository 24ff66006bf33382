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
        self.scanner = FrameScanner(layout, position)
        self.flywheel = Flywheel(layout, Expected(number, min(starts)), alone)
        self.assembler = Assembler(layout, starts)
        self.last_marker_end = position
        """That of the last frame accepted, or where the search for the first began."""
        self._lookback = max(LOOKBACK, layout.span)

    @property
    def has_frames(self) -> bool:
        return bool(self.assembler.open or self.assembler.last_closed)

    @property
    def in_step(self) -> bool:
        """Whether the input so far ends among frames that are where they should be."""
        return self.scanner.in_step and self.flywheel.held_from == math.inf

    @property
    def undecided_from(self) -> int:
        flywheel = self.flywheel
        return int(min(self.scanner.position, flywheel.held_from, flywheel.interrupted_at))

    def resume(self, run: Run) -> None:
        """Be as a tracker that has just met this frame, and handed on its group."""
        self._add(self.flywheel.accept([run]))
        self.scanner.position, self.scanner.in_step = self.last_marker_end, True
        self.assembler.close_through(run.label.number)
        self.assembler.closed.clear()

    def advance(self, view: View, limit: int, ended: bool) -> bool:
        """Take the next frames, searching up to `limit`. False if that needs more input."""
        scanner, flywheel = self.scanner, self.flywheel
        runs = scanner.follow(view, ended) if scanner.in_step else scanner.crawl(view, limit, ended)
        for run in runs or ():
            self._add(flywheel.take(run))
            if flywheel.restart is not None:
                return True
        if runs is None:
            return False
        self._add(flywheel.pass_by(scanner.position))
        self.assembler.expire(min(scanner.position, flywheel.held_from))
        return True

    def settle(self) -> None:
        """Wait no longer for the old alignment to come back."""
        self._add(self.flywheel.give_up(self.scanner.position))

    def finish(self, boundary: int) -> None:
        """The input ends at `boundary`, or the next container's first sign lies there."""
        self.assembler.boundary = boundary
        self.assembler.close_through(math.inf)

    def ready_groups(self, view: View, ended: bool) -> Iterator[FoundGroup]:
        """Hand on those that will get no more frames, once all their bytes are in."""
        closed = self.assembler.closed
        while closed and (ended or closed[0].end <= view.end):
            yield closed.popleft()

    def needed_from(self) -> int:
        groups = (*self.assembler.closed, *self.assembler.open.values())
        # The scanner measures its next step from the start of the last marker.
        last_marker = self.last_marker_end - len(self.layout.marker)
        behind = max(last_marker, self.undecided_from - self._lookback)
        return min([behind, *(group.floor for group in groups)])

    def _add(self, runs: list[Run]) -> None:
        for run in runs:
            self.assembler.add(run, floor=max(self.last_marker_end, run.first - self._lookback))
            self.last_marker_end = run.last + len(self.layout.marker)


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
        if tracker.assembler.sealed and not tracker.assembler.closed:
            return
        window.forget_before(max(tracker.needed_from(), view.end - 3 * tracker.assembler.reach))
