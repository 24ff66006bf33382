"""Reaching single groups of a stored container, without reading the rest."""

import numpy as np

from fecstream.storage.sources import Source
from fecstream_codecs.buffers import Bytes
from fecstream_codecs.container.labels import LABEL_SIZE, GroupLabel, majority, read_runs
from fecstream_codecs.container.layout import Layout
from fecstream_codecs.container.placement import Doubt, Remains, place
from fecstream_codecs.container.tracker import track_groups

_PROBES = 24


def label_at(source: Source, layout: Layout, start: int) -> GroupLabel | None:
    """The label of the group that starts exactly here, going by its first frame."""
    position = start + layout.records_size + len(layout.marker)
    if len(coded := source.read(position, len(layout.label_mask))) < len(layout.label_mask):
        return None
    voted = majority((coded ^ layout.label_mask).reshape(1, -1, LABEL_SIZE))
    for run in read_runs(voted, np.array([position])):
        if run.frames[0] == 0 and run.label.length <= layout.descriptor.group_size:
            return run.label
    return None


def frames_at(source: Source, layout: Layout, start: int, wanting: Remains) -> Remains | None:
    """Only the frames that `wanting` doubts, from a group that starts exactly here."""
    label, group = wanting.label, layout.group(wanting.label)
    wanted = np.flatnonzero(wanting.doubts != Doubt.INTACT)
    if not len(wanted):
        return None
    data = np.zeros(group.size, np.uint8)
    for run in np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1):
        first, last = group.frames[run[[0, -1]]].tolist()
        source.read_into(data[first : last + layout.stride], start + first)
    found = _remains(layout, label, data, start)
    # The frames that were not read are zeros here, so only intact ones count.
    return found and found.only_intact()


def find_group(source: Source, layout: Layout, number: int, guess: int) -> Remains | None:
    """A group that is near `guess`, or wherever the groups there point to."""
    span, stride = layout.span, 1
    for _ in range(_PROBES):
        guess = max(0, min(guess, source.size - span // 2))
        start, stop = max(0, guess - layout.stride), guess + span + layout.stride
        seen = {
            sightings.label.number: (sightings, view)
            for sightings, view in track_groups(layout, [source.read(start, stop - start)], start)
        }
        if not seen:  # A hole, perhaps; look ever further back for something to steer by.
            if guess == 0:
                return None
            guess, stride = guess - stride * span, 2 * stride
            continue
        sightings, view = seen[min(seen, key=lambda other: abs(other - number))]
        if (steps := number - sightings.label.number) == 0:
            if sightings.start < start or sightings.end > stop:
                start, stop = max(0, sightings.start - span // 2), sightings.end + span // 2
                return _remains(layout, sightings.label, source.read(start, stop - start), start)
            return place(layout, sightings, view).remains(layout, sightings.label, view)
        full = layout.group_size(layout.descriptor.group_size, last=False)
        better = sightings.end + (steps - 1) * full if steps > 0 else sightings.start + steps * full
        if abs(better - guess) < layout.stride or (steps > 0 and sightings.label.last):
            return None
        guess = better
    return None


def _remains(layout: Layout, label: GroupLabel, data: Bytes, start: int) -> Remains | None:
    for sightings, view in track_groups(layout, [data], start):
        if sightings.label == label:
            return place(layout, sightings, view).remains(layout, label, view)
    return None
