"""Reaching single groups of a stored container, without reading the rest."""

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.formats.container.format.labels import (
    LABEL_SIZE,
    GroupLabel,
    majority,
    read_labels,
)
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, GroupHeader
from fecstream_codecs.formats.container.reading.placement import Doubt, ReceivedGroup, place
from fecstream_codecs.formats.container.reading.search.tracker import track_groups
from fecstream_codecs.formats.stored import Readable

_PROBES = 24


def label_at(source: Readable, layout: Layout, start: int) -> GroupLabel | None:
    """The label of the group that starts exactly here, going by its first frame."""
    position = start + layout.records_size + len(layout.marker)
    if len(coded := source.read(position, len(layout.label_mask))) < len(layout.label_mask):
        return None
    voted = majority((coded ^ layout.label_mask).reshape(1, -1, LABEL_SIZE))
    for label, frames, _ in read_labels(voted, np.array([position])):
        if frames[0] == 0 and label.length <= layout.descriptor.group_size:
            return label
    return None


def plain_header_at(source: Readable, layout: Layout, start: int) -> tuple[GroupHeader, bytes]:
    """The header and digest of the group that starts here, if they lie undamaged in plain sight.

    Otherwise they are noise, so they only count where they agree with a neighbour's.
    """
    size = min(HEADER_SIZE, layout.descriptor.frame_size)
    source.read_into(
        stored := np.empty(size, np.uint8), start + layout.records_size + layout.header_size
    )
    sealed = (stored ^ layout.body_mask[:size]).tobytes().ljust(HEADER_SIZE, b"?")
    return GroupHeader.unpack(sealed), sealed[:16]


def frames_at(
    source: Readable, layout: Layout, start: int, wanting: ReceivedGroup
) -> ReceivedGroup | None:
    """Only the frames that `wanting` doubts, from a group that starts exactly here."""
    label, group = wanting.label, layout.group(wanting.label)
    wanted = np.flatnonzero(wanting.doubts != Doubt.INTACT)
    if not len(wanted):
        return None
    data = np.zeros(group.size, np.uint8)
    for run in np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1):
        first, last = group.frames[run[[0, -1]]].tolist()
        source.read_into(data[first : last + layout.stride], start + first)
    found = _received_group(layout, label, data, start)
    # The frames that were not read are zeros here, so only intact ones count.
    return found and found.only_intact()


def find_group(source: Readable, layout: Layout, number: int, guess: int) -> ReceivedGroup | None:
    """A group that is near `guess`, or wherever the groups there point to."""
    span, stride = layout.span, 1
    for _ in range(_PROBES):
        guess = max(0, min(guess, source.size - span // 2))
        start, stop = max(0, guess - layout.stride), guess + span + layout.stride
        seen = {
            found_group.label.number: (found_group, view)
            for found_group, view in track_groups(layout, [source.read(start, stop - start)], start)
        }
        if not seen:  # A hole, perhaps; look ever further back for something to steer by.
            if guess == 0:
                return None
            guess, stride = guess - stride * span, 2 * stride
            continue
        found_group, view = seen[min(seen, key=lambda other: abs(other - number))]
        if (steps := number - found_group.label.number) == 0:
            if found_group.start < start or found_group.end > stop:
                start, stop = max(0, found_group.start - span // 2), found_group.end + span // 2
                return _received_group(
                    layout, found_group.label, source.read(start, stop - start), start
                )
            return place(layout, found_group, view).received(layout, found_group.label, view)
        full = layout.full_size
        better = (
            found_group.end + (steps - 1) * full if steps > 0 else found_group.start + steps * full
        )
        if abs(better - guess) < layout.stride or (steps > 0 and found_group.label.last):
            return None
        guess = better
    return None


def _received_group(
    layout: Layout, label: GroupLabel, data: Bytes, start: int
) -> ReceivedGroup | None:
    for found_group, view in track_groups(layout, [data], start, label.number):
        if found_group.label == label:
            return place(layout, found_group, view).received(layout, label, view)
    return None
