"""Which version of a group its frames speak for.

A digest proves that a group is somebody's. A sibling, which is a stream with the same first group,
has our marker, and good labels, CRCs and digests of its own. So a result is coded again, and is
compared with every frame that was found, those that decoding set aside too.

Two versions of a group differ at least in their digests, and so in each coded bit that depends on
the digest. Those bits are the group's signature. With the presets it lies at the start of the
first frame and of each parity frame. Here the sibling's end has overwritten a group of A's:

    frame    0 1 2 3 | 4 5 6 ... 30 31 32 33 34 35      data | parity
    signed   A . . . | A A A ...  A  A  B  B  B  B

If A is the true version, four frames have filled a hole. If B is, the hole spans 32 frames, which
is more than the code promises to survive. So A has the better claim.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, padded, round_up
from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, NO_DIGEST
from fecstream_codecs.formats.container.reading.placement import Doubt, Sightings
from fecstream_codecs.formats.container.reading.siblings import longest_hole
from fecstream_codecs.stages.chain import Chain

Flags = NDArray[np.bool_]

# Another version has half of a signature's bits wrong, and noise that can be corrected far fewer.
_FEWEST_BITS, _WRONG_SHARE = 32, 1 / 4
# A burst passes for another version's frame if each end is among about this many bytes.
_WINDOW, _NO_ACCIDENT = 16, 1 / 200
_NO_MISSED_ERROR = 1e-6  # The chance that a short CRC has only failed to see some noise.
_HOLE_EDGES = 2


class Filling(enum.IntEnum):
    """How much damage it takes to explain some frames away."""

    ONE_HOLE = 0  # Of a size that is promised.
    SMALL_HOLES = 1  # Together they are no larger.
    MORE_THAN_PROMISED = 2


@dataclass(frozen=True)
class Side:
    """The frames that speak for one version."""

    positions: NDArray[np.int64]
    ends: frozenset[int]
    """Where the group ends, going by those that put it just after the group before."""


@dataclass(frozen=True)
class Dispute:
    """The frames for one reading of a group, and those for some other version."""

    layout: Layout
    label: GroupLabel
    support: Side
    opposition: Side
    torn: NDArray[np.int64]
    """Where the frames lie in which one version gives way to the other, if noise lets that show."""

    def lead(self, boundary: int | None) -> int:
        """Positive if the reading has the better claim, and 0 if the two are even.

        A version gets a point if it takes less damage to explain the other's frames away, and one
        if it exactly fills the room up to `boundary`, where the next thing starts.
        """
        ours, theirs = self.support, self.opposition
        if not len(ours.positions):
            return -1
        is_likelier = int(np.sign(self._filling(ours) - self._filling(theirs)))
        return is_likelier + (boundary in ours.ends) - (boundary in theirs.ends)

    def _filling(self, side: Side) -> Filling:
        most = longest_hole(self.layout, self.label)
        first, last = side.positions.min(), side.positions.max()
        first = self.torn[self.torn > first - 1.5 * self.layout.stride].min(initial=first)
        if round((last - first) / self.layout.stride) < most:
            return Filling.ONE_HOLE
        return Filling.SMALL_HOLES if len(side.positions) <= most else Filling.MORE_THAN_PROMISED


def dispute_of(
    layout: Layout, label: GroupLabel, payload: Bytes, found: Sequence[Sightings]
) -> Dispute | None:
    """None if no frame speaks for another version. `found` has one item for each label."""
    support, opposition = [], [(other, other.labelled) for other in found if other.label != label]
    has_other_labels = bool(opposition)
    for own in (sightings for sightings in found if sightings.label == label):
        agreeing, differing = _compare(layout, payload, own, has_other_labels)
        # Where labels differ too, they tell the versions apart as a signature does.
        support.append((own, agreeing | (own.labelled & ~differing & has_other_labels)))
        opposition.append((own, differing))
    if not any(chosen.any() for _, chosen in opposition):
        return None
    torn = np.concatenate(
        [one.positions[one.labelled & (one.doubts != Doubt.INTACT)] for one in found]
    )
    torn = torn if len(torn) <= _HOLE_EDGES else torn[:0]
    return Dispute(layout, label, _side(layout, support), _side(layout, opposition), torn)


def _side(layout: Layout, parts: list[tuple[Sightings, Flags]]) -> Side:
    positions, ends = [np.empty(0, np.int64)], set[int]()
    for sightings, chosen in parts:
        group = layout.group(sightings.label)
        positions.append(sightings.positions[chosen])
        starts = np.unique(positions[-1] - group.frames[sightings.frames[chosen]]).tolist()
        ends.update(start + group.size for start in starts if start in sightings.follows)
    return Side(np.concatenate(positions), frozenset(ends))


def _compare(
    layout: Layout, payload: Bytes, found: Sightings, is_known: bool
) -> tuple[Flags, Flags]:
    """Which frames bear this payload's signature, and which are another version's.

    Unless another version `is_known` to be there, chance must not be able to explain the latter.
    """
    size, room = layout.descriptor.frame_size, np.empty(layout.room_size(found.label), np.uint8)
    room[: len(payload)] = payload
    coded = layout.chain.encode_in_place(room, len(payload), len(room)).reshape(-1, size)
    changes = coded if len(found.frames) == len(coded) else coded[found.frames]
    changes ^= found.bodies

    columns, signatures = _signature(layout.chain, size, found.label.length)
    signatures = signatures[found.frames]
    bits = np.bitwise_count(signatures).sum(axis=1)
    wrong = np.bitwise_count(changes[:, columns] & signatures).sum(axis=1)
    is_signed, is_wrong = bits >= _FEWEST_BITS, wrong > bits * _WRONG_SHARE
    agreeing, differing = is_signed & ~is_wrong, np.zeros(len(bits), np.bool_)

    intact = found.doubts == Doubt.INTACT
    if (deceiving := intact & changes.any(axis=1)).any():
        missed = min(1.0, (np.count_nonzero(~intact) + 1) * 2.0**-layout.crc.width)
        are_many = missed ** np.count_nonzero(deceiving) < _NO_MISSED_ERROR
        differing = deceiving & (are_many | (is_signed & is_wrong))
    agreeing = np.where(intact, (bits > 0) & ~deceiving, agreeing)
    is_known, telling = is_known or bool(differing.any()), 0
    for i in np.flatnonzero(found.labelled & is_signed & is_wrong & ~differing).tolist():
        first, *_, last = columns[signatures[i] > 0].tolist()
        # In a torn frame, a hole may simply begin at the signature.
        ends_there = _is_partly_right(changes[i, last + 1 :])
        if found.doubts[i] <= Doubt.NOISY or ends_there:
            differing[i] = True
            before = changes[i, max(0, first - 4) : first]
            telling += bool(changes[i, :2].all() or (changes[i, first] and not before.any()))
            telling += bool(ends_there and changes[i, last - 1 : last + 1].all())
    return agreeing, differing & (is_known or (_WINDOW / layout.stride) ** telling < _NO_ACCIDENT)


def _is_partly_right(changes: Bytes) -> bool:
    """Whether the first bytes have few wrong bits."""
    return len(changes) >= _WINDOW and np.bitwise_count(changes[:_WINDOW]).sum() < _WINDOW


@holding_tables(4)
def _signature(chain: Chain, frame_size: int, length: int) -> tuple[NDArray[np.int64], Bytes]:
    """The bytes of a body that can depend on the digest, and for each frame the bits that do.

    Every stage is linear, or linear plus a constant, so changing any payload's digest shows them.
    """
    payload = np.zeros(HEADER_SIZE + length, np.uint8)
    plain = chain.encode(payload).copy()
    changed = np.zeros_like(plain)
    for digest in np.random.default_rng(0).integers(256, size=(2, len(NO_DIGEST)), dtype=np.uint8):
        payload[: len(digest)] = digest
        changed |= chain.encode(payload) ^ plain
    rows = padded(changed, round_up(len(changed), frame_size)).reshape(-1, frame_size)
    columns = np.flatnonzero(rows.any(axis=0))
    return columns, rows[:, columns]
