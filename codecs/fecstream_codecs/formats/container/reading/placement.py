"""Where each frame of a group lies in the input, and how far it can be believed."""

import enum
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, aligned, padded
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


class Candidates(NamedTuple):
    frames: NDArray[np.int64]
    positions: NDArray[np.int64]
    doubts: NDArray[np.int64]


@dataclass(frozen=True)
class Placement:
    positions: NDArray[np.int64]
    doubts: NDArray[np.int64]
    census: list[int]
    """How many frames have each Doubt."""
    untouched: bool
    """Whether every frame and record is intact and in its place."""
    labelled: Candidates | None = None
    """Every frame whose label was read, chosen or not. None if it is untouched or only worn."""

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

    def sightings(
        self, layout: Layout, received: "ReceivedGroup", view: View, follows: Collection[int]
    ) -> "Sightings":
        """The frames of `received`, and then those that were passed over, or that are cut short."""
        chosen = Sightings.of(received, self.positions, follows)
        if self.labelled is None:
            return chosen
        frames, positions, doubts = self.labelled
        is_chosen = (self.positions[frames] == positions) & (doubts != Doubt.MISSING)
        labelled = np.zeros(len(self.doubts), np.bool_)
        labelled[frames[is_chosen]] = True
        chosen = chosen._replace(labelled=labelled)
        if not (rest := ~is_chosen & (positions >= view.start)).any():
            return chosen
        size = int(positions[rest].max()) + layout.stride - view.start
        whole = View(padded(view.data, max(size, len(view.data))), view.start)
        bodies = whole.rows(positions[rest] + layout.header_size, layout.body_mask)
        others = frames[rest], positions[rest], doubts[rest], rest[rest], bodies
        return Sightings(*chosen[:2], *map(np.concatenate, zip(chosen[2:], others, strict=True)))


class Sightings(NamedTuple):
    """All that may be a frame of a group with this label. A frame can be here more than once."""

    label: GroupLabel
    follows: Collection[int]
    """Each place where the group before may end."""
    frames: NDArray[np.int64]
    positions: NDArray[np.int64]
    doubts: Doubts
    labelled: NDArray[np.bool_]
    """Whether its label was read. The others are known only by their places."""
    bodies: Bytes

    @staticmethod
    def of(
        received: "ReceivedGroup", positions: NDArray[np.int64], follows: Collection[int] = ()
    ) -> "Sightings":
        label, doubts = received.label, received.doubts
        frames, labelled = np.arange(len(doubts)), doubts == Doubt.INTACT
        return Sightings(label, follows, frames, positions, doubts, labelled, received.bodies)

    def outside(self, start: int, last: int) -> "ReceivedGroup":
        """The group, if the frames that start from one position to the other only fill a hole."""
        in_hole = (self.positions >= start) & (self.positions <= last)
        doubts = np.where(in_hole, Doubt.MISSING, self.doubts)
        order = np.lexsort((doubts, self.frames))
        best = order[np.unique(self.frames[order], return_index=True)[1]]
        bodies = self.bodies[best] * ~in_hole[best, None]
        return ReceivedGroup(self.label, bodies, doubts[best], _census(doubts[best]))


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

    def completed(self, frames: NDArray[np.int64], right: Bytes) -> "ReceivedGroup":
        """With these frames as they are known to be from elsewhere."""
        bodies, doubts = self.bodies.copy(), self.doubts.copy()
        bodies[frames], doubts[frames] = right, Doubt.INTACT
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
            if self.census[level] and can_erase(sum(self.census[level:]), frame_size, parity_size):
                yield self.erasing(level)
        yield self.erasing(Doubt.MISSING) if self.census[Doubt.MISSING] else None

    def erasing(self, level: Doubt) -> Bytes:
        return np.repeat((self.doubts >= level) * np.uint8(0xFF), self.bodies.shape[1])


def can_erase(frames: int, frame_size: int, parity_size: int) -> bool:
    """Whether the parity may bear it. The last of the frames may be mostly padding."""
    return (frames - 1) * frame_size < parity_size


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
    return _place_frames(layout, found_group, view)


def fills(group: FoundGroup, view: View) -> bool:
    """Whether each frame came once and in its place, and the view holds just that group."""
    return group.regular and not group.unseen and (view.start, view.end) == (group.start, group.end)


def _place_frames(layout: Layout, found_group: FoundGroup, view: View) -> Placement:
    """The likeliest position of each frame, and its Doubt."""
    offsets = layout.group(found_group.label).frames
    frames, positions = found_group.frames, found_group.positions
    labelled = len(frames)
    if found_group.unseen:
        # A frame with no readable label may be in step with the frame before it or the one after.
        order = np.argsort(frames, kind="stable")
        origins = (positions - offsets[frames])[order]
        unseen = np.flatnonzero(found_group.seen == 0)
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
    seen = Candidates(frames[:labelled], positions[:labelled], doubts[:labelled])
    return Placement(placed[0], placed[1], _census(placed[1]), False, seen)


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
