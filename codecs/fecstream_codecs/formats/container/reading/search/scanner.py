"""Finding the frames of a stream whose descriptor is known."""

import itertools

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.formats.container.format.labels import (
    LABEL_SIZE,
    GroupLabel,
    Run,
    majority,
    read_labels,
)
from fecstream_codecs.formats.container.format.layout import GroupLayout, Layout
from fecstream_codecs.formats.container.reading.search.window import View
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

    def resume_after(self, marker_end: int) -> None:
        self.position, self.in_step = marker_end, True

    def follow(self, view: View, ended: bool) -> list[Run] | None:
        """The frames that come in rhythm. None means that telling needs more input."""
        layout = self._layout
        at = self.position - len(layout.marker) - view.start
        if len(found := self._in_rhythm(view, at)) > 1:
            return self._runs(view, found[1:])
        furthest = at + layout.stride + layout.records_size
        if furthest + layout.header_size > len(view.data) and not ended:
            return None
        self.in_step = False
        return []

    def crawl(self, view: View, limit: int, ended: bool) -> list[Run] | None:
        """The first frame before `limit`, if any, and those in rhythm. None means no progress."""
        layout, start = self._layout, self.position - view.start
        stop = min(len(view.data) - layout.header_size + 1, limit - view.start)
        if start < stop:
            found = find_marker(view.data, start, stop, layout.marker, self._tolerance)
            if found < stop:
                return self._runs(view, self._in_rhythm(view, found))
            self.position = view.start + stop
            return []
        if ended and self.position < limit:  # No header fits in what is left.
            self.position = limit
            return []
        return None

    def _in_rhythm(self, view: View, at: int) -> NDArray[np.int64]:
        """The position of the marker at this offset in the view, and of those that follow it."""
        layout, found, count = self._layout, np.empty(_BATCH, np.int64), 0
        found[0], stop = at, len(view.data) - layout.header_size + 1
        if at + layout.stride < stop:
            rhythm = layout.stride, layout.records_size
            count = follow_markers(
                view.data, at, stop, layout.marker, self._tolerance, *rhythm, found[1:]
            )
        return found[: 1 + count] + view.start

    def _runs(self, view: View, positions: NDArray[np.int64]) -> list[Run]:
        layout = self._layout
        self.position, self.in_step = int(positions[-1]) + len(layout.marker), True
        copies = view.rows(positions + len(layout.marker), layout.label_mask)
        runs: list[Run] = []
        labels = majority(copies.reshape(len(positions), -1, LABEL_SIZE))
        for label, frames, places in read_labels(labels, positions):
            if label.length <= layout.descriptor.group_size:
                runs += _split_at_slips(layout.group(label), label, frames, places)
        return runs


def _split_at_slips(
    group: GroupLayout, label: GroupLabel, frames: NDArray[np.int64], positions: NDArray[np.int64]
) -> list[Run]:
    if frames[-1] >= (count := len(group.frames)):
        frames, positions = frames[frames < count], positions[frames < count]
    if not len(frames):
        return []
    starts = positions - group.frames[frames]
    slips = (starts[1:] != starts[:-1]).nonzero()[0].tolist()
    edges = itertools.pairwise([0, *(slip + 1 for slip in slips), len(frames)])
    return [
        Run(label, frames[i:stop], positions[i:stop], start := int(starts[i]), start + group.size)
        for i, stop in edges
    ]
