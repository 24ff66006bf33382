"""Where each frame of a group lies in the input, and how far it can be believed."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, aligned
from fecstream_codecs.formats.container.format.batches import is_untouched
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.search.assembler import FoundGroup
from fecstream_codecs.formats.container.reading.search.scanner import tolerance
from fecstream_codecs.formats.container.reading.search.window import View
from fecstream_codecs.kernels.frames import gather

Doubts = NDArray[np.integer[Any]]


class Doubt(enum.IntEnum):
    """How little a frame deserves to be believed. Decoding erases from some level upwards."""

    INTACT = 0
    NOISY = 1  # Its CRC fails, but its marker and the next are where they should be.
    TORN = 2  # One of the two is not: a hole or a slip begins or ends here.
    BURIED = 3  # Neither is.
    MISSING = 4  # The input has no place for it.


@dataclass(frozen=True)
class Placement:
    positions: NDArray[np.int64]
    doubts: NDArray[np.int64]
    census: list[int]
    """How many frames have each Doubt."""
    untouched: bool
    """Whether every frame and record is intact and in its place."""

    def damaged_ranges(self, layout: Layout, label: GroupLabel) -> list[tuple[int, int]]:
        """From the group's start. If no frame is damaged, then its records or its order are."""
        group, doubted = layout.group(label), np.flatnonzero(self.doubts)
        edges = np.append(group.frames, group.size)
        ranges = zip(edges[doubted].tolist(), edges[doubted + 1].tolist(), strict=True)
        return list(ranges) or [(0, layout.records_size)]

    def received(self, layout: Layout, label: GroupLabel, view: View) -> "ReceivedGroup":
        bodies = aligned(len(self.doubts), layout.descriptor.frame_size)
        slots, positions = layout.group(label).numbers, self.positions
        if self.census[Doubt.MISSING]:
            missing = self.doubts == Doubt.MISSING
            bodies[missing], slots, positions = 0, slots[~missing], positions[~missing]
        gather(
            view.data, view.start - layout.header_size, positions, layout.body_mask, bodies, slots
        )
        return ReceivedGroup(label, bodies, self.doubts, self.census)


@dataclass(frozen=True)
class ReceivedGroup:
    """What there is of a group's coded bytes: a row for each frame, zeros for a missing one."""

    label: GroupLabel
    bodies: Bytes
    doubts: Doubts
    census: list[int]

    def merged(self, other: "ReceivedGroup") -> "ReceivedGroup":
        """The less doubted of each frame, from two copies of the group."""
        bodies = np.where((other.doubts < self.doubts)[:, None], other.bodies, self.bodies)
        doubts = np.minimum(self.doubts, other.doubts)
        return ReceivedGroup(self.label, bodies, doubts, _census(doubts))

    def only_intact(self) -> "ReceivedGroup":
        doubts = np.where(self.doubts == Doubt.INTACT, Doubt.INTACT, Doubt.MISSING)
        return ReceivedGroup(self.label, self.bodies, doubts, _census(doubts))

    def erasure_guesses(self, parity_size: int) -> Iterator[Bytes | None]:
        """Erase all doubted frames if the parity can bear it, then fewer, then only the missing.

        An erasure costs a word half of what an error does, but most of a noisy frame is right.
        """
        frame_size = self.bodies.shape[1]
        for level in Doubt.NOISY, Doubt.TORN, Doubt.BURIED:
            if self.census[level] and (sum(self.census[level:]) - 1) * frame_size < parity_size:
                yield self._erasing(level)
        yield self._erasing(Doubt.MISSING) if self.census[Doubt.MISSING] else None

    def _erasing(self, level: Doubt) -> Bytes:
        return np.repeat((self.doubts >= level) * np.uint8(0xFF), self.bodies.shape[1])


def _census(doubts: Doubts) -> list[int]:
    census: list[int] = np.bincount(doubts, minlength=len(Doubt)).tolist()
    return census


def place(
    layout: Layout, found_group: FoundGroup, view: View, known_damaged: bool = False
) -> Placement:
    label, group = found_group.label, layout.group(found_group.label)
    if not known_damaged and fills(found_group, view) and is_untouched(layout, label, view.data):
        count = len(group.frames)
        census = [count] + [0] * Doubt.MISSING
        return Placement(found_group.start + group.frames, np.zeros(count, np.int64), census, True)
    positions, doubts = _place_frames(layout, found_group, view)
    return Placement(positions, doubts, _census(doubts), False)


def fills(group: FoundGroup, view: View) -> bool:
    """Whether each frame came once and in its place, and the view holds just that group."""
    return group.regular and not group.unseen and (view.start, view.end) == (group.start, group.end)


def _place_frames(
    layout: Layout, found_group: FoundGroup, view: View
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The likeliest position of each frame, and its Doubt."""
    offsets = layout.group(found_group.label).frames
    frames, positions = found_group.frames, found_group.positions
    labelled = len(frames)
    if found_group.unseen:
        # A frame with no readable label may be in step with the frame before it or the one after.
        order = np.argsort(frames, kind="stable")
        origins, unseen = (
            (positions - offsets[frames])[order],
            np.flatnonzero(found_group.seen == 0),
        )
        after = np.searchsorted(frames[order], unseen)
        guesses = [origins[side.clip(0, len(order) - 1)] for side in (after - 1, after)]
        guessed = np.concatenate([origin + offsets[unseen] for origin in guesses])
        # Where a labelled frame starts, no other can.
        free = ~np.isin(guessed, positions)
        frames = np.concatenate((frames, np.tile(unseen, 2)[free]))
        positions = np.concatenate((positions, guessed[free]))

    doubts = _judge(layout, offsets, frames, positions, view, labelled)
    # Of a frame's candidates the least doubted is written last, and stays. Among equals that is the
    # one in its place, since another may be a sibling's that fills a hole.
    in_place = positions - offsets[frames] == found_group.likeliest_start
    order = np.argsort(in_place - 2 * doubts, kind="stable")
    placed = np.zeros((2, len(offsets)), np.int64)
    placed[1] = Doubt.MISSING
    placed[:, frames[order]] = positions[order], doubts[order]
    return placed[0], placed[1]


def _judge(
    layout: Layout,
    offsets: NDArray[np.int64],
    frames: NDArray[np.int64],
    positions: NDArray[np.int64],
    view: View,
    labelled: int,
) -> NDArray[np.int64]:
    """The Doubt of each candidate. Only the first `labelled` showed that they are that frame."""
    doubts = np.full(len(frames), Doubt.MISSING, np.int64)
    whole = np.flatnonzero(view.holds(positions[:labelled], layout.stride))
    checked = layout.stride - layout.crc.size
    computed = layout.crc.checksums(view.data, positions[whole] - view.start, checked)
    stored = view.rows(positions[whole] + checked, layout.crc.size)
    doubts[whole[(computed == stored).all(axis=1)]] = Doubt.INTACT

    rest = (doubts != Doubt.INTACT) & view.holds(
        positions + layout.header_size, layout.descriptor.frame_size
    )
    if rest.any():
        frames, positions = frames[rest], positions[rest]
        is_last = frames == len(offsets) - 1
        steps = offsets[np.where(is_last, frames, frames + 1)] - offsets[frames]
        absent = [~_has_marker(layout, view, at) for at in (positions, positions + steps)]
        doubts[rest] = Doubt.NOISY + absent[0].astype(np.int64) + absent[1]
    return doubts


def _has_marker(layout: Layout, view: View, positions: NDArray[np.int64]) -> NDArray[np.bool_]:
    found = view.holds(positions, len(layout.marker))
    distances = np.bitwise_count(view.rows(positions[found], layout.marker)).sum(axis=1)
    found[found] = distances <= tolerance(layout)
    return found
