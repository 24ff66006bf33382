"""Finding the frames of a stream whose descriptor is known."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.container.labels import LABEL_SIZE, GroupLabel, majority, read_labels
from fecstream_codecs.container.layout import Layout
from fecstream_codecs.container.window import View
from fecstream_codecs.kernels.frames import find_marker, follow_markers

_BATCH = 1024


def tolerance(layout: Layout) -> int:
    """How many of the marker's bits may be wrong: five standard deviations short of chance."""
    bits = 8 * len(layout.marker)
    return int(bits / 2 - 2.5 * bits**0.5)


@dataclass(frozen=True)
class Run:
    """Frames of one group whose labels were read, in rising order."""

    label: GroupLabel
    frames: NDArray[np.int64]
    positions: NDArray[np.int64]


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
        labels = read_labels(majority(copies.reshape(len(positions), -1, LABEL_SIZE)))
        keep = labels.readable & (labels.length <= layout.descriptor.group_size)
        positions, frames = positions[keep], labels.frame[keep]
        groups = np.stack((labels.number, labels.length, labels.last), axis=1)[keep]
        breaks = (groups[1:] != groups[:-1]).any(axis=1) | (frames[1:] <= frames[:-1])
        edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(frames)] if len(frames) else []
        runs = []
        for start, end in itertools.pairwise(edges):
            number, length, last = groups[start].tolist()
            end = start + int(np.searchsorted(frames[start:end], layout.frame_count(length)))
            if end > start:
                label = GroupLabel(number, length, bool(last))
                runs.append(Run(label, frames[start:end], positions[start:end]))
        return runs
