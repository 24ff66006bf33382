"""Finding the frames of a stream whose descriptor is known."""

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.formats.container.labels import LABEL_SIZE, Run, majority, read_runs
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.formats.container.window import View
from fecstream_codecs.kernels.frames import find_marker, follow_markers

_BATCH = 1024


def tolerance(layout: Layout) -> int:
    """How many of the marker's bits may be wrong: five standard deviations short of chance."""
    bits = 8 * len(layout.marker)
    return int(bits / 2 - 2.5 * bits**0.5)


class FrameScanner:
    """Steps from marker to marker while they keep their rhythm, and crawls when they do not."""

    def __init__(self, layout: Layout, position: int) -> None:
        self._layout, self._tolerance = layout, tolerance(layout)
        self.position = position
        """Every marker before this is dealt with."""
        self.in_step = False
        """Whether `position` is just past a marker, which the next may follow in rhythm."""

    def follow(self, view: View, ended: bool) -> list[Run] | None:
        """The frames that come in rhythm. None means that telling needs more input."""
        layout, found = self._layout, np.empty(_BATCH, np.int64)
        at = self.position - len(layout.marker) - view.start
        stop = len(view.data) - layout.header_size + 1
        rhythm = layout.stride, layout.records_size
        if count := follow_markers(
            view.data, at, stop, layout.marker, self._tolerance, *rhythm, found
        ):
            return self._runs(view, found[:count] + view.start)
        if at + sum(rhythm) >= stop and not ended:
            return None
        self.in_step = False
        return []

    def crawl(self, view: View, limit: int, ended: bool) -> list[Run] | None:
        """The first frame that starts before `limit`, if any. None means no progress."""
        layout, start = self._layout, self.position - view.start
        stop = min(len(view.data) - layout.header_size + 1, limit - view.start)
        if start < stop:
            found = find_marker(view.data, start, stop, layout.marker, self._tolerance)
            if found < stop:
                return self._runs(view, np.array([view.start + found]))
            self.position = view.start + stop
            return []
        if ended and self.position < limit:  # No header fits in what is left.
            self.position = limit
            return []
        return None

    def _runs(self, view: View, positions: NDArray[np.int64]) -> list[Run]:
        layout = self._layout
        self.position, self.in_step = int(positions[-1]) + len(layout.marker), True
        copies = view.rows(positions + len(layout.marker), layout.label_mask)
        runs = []
        for run in read_runs(majority(copies.reshape(len(positions), -1, LABEL_SIZE)), positions):
            if run.label.length <= layout.descriptor.group_size:
                if run.frames[-1] >= (count := layout.frame_count(run.label.length)):
                    run = Run(run.label, *(part[run.frames < count] for part in run[1:]))
                runs += [run] if len(run.frames) else []
        return runs
