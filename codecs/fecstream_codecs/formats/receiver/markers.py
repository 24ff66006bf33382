"""The two ways of marking frames: a word before each, and the sync bytes of DVB."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.framing.sync import Sync, chance_of_match
from fecstream_codecs.kernels.markers import distances
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.stage import Stage

_SYNC, _PACKET, _CODED_PACKET, _GROUP, _BRANCHES, _COMPARED = 0x47, 188, 204, 8, 12, 4
# The next likeliest place of a packet in its group of eight must be so many bits worse.
_SURE_PHASE = 6
_TELLING_HALF = 16


class Slots(NamedTuple):
    """Decoded bytes: a row for each stretch from one marker to the next, and `margin` each side."""

    rows: Received
    margin: int


class Split(NamedTuple):
    """A row for each frame."""

    bodies: Received
    own: Bytes
    """The wrong bits in its marker."""
    following: Bytes
    """Those in the next one."""


class Marker(ABC):
    period: int
    """The bytes from one marker to the next."""
    span: int
    """How many periods a frame is spread over."""
    reach: int
    """The bytes that a search looks at for each place."""
    history: int
    """How many frames before one that was found are worth a try."""

    def __init__(self, sync: Sync) -> None:
        self.width, self.errors = sync.width, sync.errors
        self.has_usual_errors = sync.has_usual_errors
        self.loose = max(self.errors, self.width // 4)
        """The most wrong bits with which a marker is still there, if something else says so."""
        self.chances = np.array([chance_of_match(self.width, e) for e in range(self.width + 1)])

    @abstractmethod
    def find(self, rows: Bytes) -> tuple[Bytes, Bytes]:
        """At each bit of the rows, how many bits differ from the marker, and from its inverse."""

    @abstractmethod
    def split(self, slots: Slots) -> Split: ...

    def check_data(self, data: Bytes, start: int) -> None:  # noqa: B027
        """Refuse data, from offset `start` on, that a receiver could not find again."""


def _distances(rows: Bytes, marker: Bytes) -> Bytes:
    out = np.empty((len(rows), 8 * (rows.shape[1] - len(marker))), np.uint8)
    word = int.from_bytes(marker.tobytes(), "big", signed=len(marker) == 8)
    distances(np.ascontiguousarray(rows), word, 8 * len(marker), out)
    return out


class FixedMarker(Marker):
    span, history = 1, 2

    def __init__(self, sync: Sync, size: int, trailer: int, bursty: bool) -> None:
        """If errors are `bursty`, as Viterbi's are, one perfect half excuses more in the other."""
        super().__init__(sync)
        self._by_halves = bursty and sync.has_usual_errors and sync.width >= 2 * _TELLING_HALF
        self.word, self.reach = sync.marker, len(sync.marker)
        self.body = slice(self.reach, self.reach + size)
        """The coded frame, counted from the start of its marker."""
        self.period = self.body.stop + trailer

    def find(self, rows: Bytes) -> tuple[Bytes, Bytes]:
        half = self.reach // 2
        front = _distances(rows[:, : half - self.reach], self.word[:half])
        back = _distances(rows[:, half:], self.word[half:])
        return self._total(front, back), self._total(8 * half - front, self.width - 8 * half - back)

    def _total(self, front: Bytes, back: Bytes) -> Bytes:
        total = front + back
        if self._by_halves:
            excused = (np.minimum(front, back) == 0) & (total <= self.loose)
            total[excused] = np.minimum(total[excused], self.errors)
        return np.asarray(total)

    def split(self, slots: Slots) -> Split:
        start, end = slots.margin, slots.margin + self.period
        bodies = slots.rows.map(lambda rows: np.ascontiguousarray(rows[:, start:][:, self.body]))
        own, following = (self.wrong_bits(slots.rows.data[:, at:]) for at in (start, end))
        return Split(bodies, own, following)

    def wrong_bits(self, rows: Bytes) -> Bytes:
        """In the marker that each row starts with."""
        return np.asarray(
            np.bitwise_count(rows[:, : self.reach] ^ self.word).sum(axis=1, dtype=int)
        )

    def places_in(self, stretch: Bytes) -> list[int]:
        """The whole bytes at which it starts."""
        if len(stretch) < self.reach:
            return []
        wrong = self.wrong_bits(sliding_window_view(stretch, self.reach))
        return list(map(int, np.flatnonzero(wrong <= self.errors)))


class DvbMarker(Marker):
    """Each packet starts with 0x47, or every eighth with its inverse, which the interleaver leaves
    in place. The packet's other bytes follow over twelve periods.
    """

    period, span, history = _CODED_PACKET, _BRANCHES, _GROUP
    reach = (_COMPARED - 1) * _CODED_PACKET + 1

    def __init__(self, sync: Sync, scrambler: Stage) -> None:
        super().__init__(sync)
        self.chances = np.minimum(1, (1 + _COMPARED) * self.chances)
        self._masks = scrambler.encode(np.zeros(_GROUP * _PACKET, np.uint8)).reshape(_GROUP, -1)
        places = np.arange(_GROUP)[:, None] + np.arange(_BRANCHES)
        self._patterns = _SYNC ^ self._masks[places % _GROUP, 0]

    def find(self, rows: Bytes) -> tuple[Bytes, Bytes]:
        each, stride = _distances(rows, np.array([_SYNC], np.uint8)), 8 * self.period
        places = 8 * (rows.shape[1] - self.reach)
        bytes_ = np.array([each[:, i * stride :][:, :places] for i in range(_COMPARED)])
        return _with_one_inverted(bytes_), _with_one_inverted(8 - bytes_)

    def split(self, slots: Slots) -> Split:
        periods, count = self._periods(slots), len(slots.rows) - self.span + 1
        bodies = np.empty((count, self.period), np.uint8)
        for branch in range(_BRANCHES):
            bodies[:, branch::_BRANCHES] = periods[branch : branch + count, branch::_BRANCHES]
        wrong = np.bitwise_count(self._sync_bytes(slots) ^ np.uint8(_SYNC)).T
        own, following = (_with_one_inverted(wrong[at : at + _COMPARED]) for at in (0, _COMPARED))
        return Split(Received(bodies), own, following)

    def have_own_byte(self, slots: Slots) -> Bytes:
        """Whether each packet starts with a perfect sync byte: the one that the next ones imply."""
        seen = self._sync_bytes(slots)
        phases = np.bitwise_count(seen[:, None, 1:] ^ self._patterns[:, 1:]).sum(axis=2).argmin(1)
        return np.asarray(seen[:, 0] == self._patterns[phases, 0])

    def phases(
        self, slots: Slots, packets: Bytes, failed: Bytes, before: int | None
    ) -> list[int | None]:
        """Each packet's place in its group of eight, if that is sure.

        `before` is that of the packet before the first. Two good packets in a row share most of
        their span, so nothing can have gone missing between them. A phase that a packet's own
        corrected sync byte denies is not passed on.
        """
        wrong = np.bitwise_count(self._sync_bytes(slots)[:, None] ^ self._patterns).sum(axis=2)
        least, second = np.sort(wrong, axis=1)[:, :2].T
        seen = np.where(second - least >= _SURE_PHASE, wrong.argmin(axis=1), -1).tolist()
        phases: list[int | None] = []
        are_first = (packets[:, 0] != _SYNC).tolist()
        for phase, lost, is_first in zip(seen, failed.tolist(), are_first, strict=True):
            if before is not None:
                phase = (before + 1) % _GROUP
            before = None if lost or phase < 0 or is_first != (phase == 0) else phase
            phases.append(before)
        return phases

    def descrambled(self, packets: Bytes, phases: list[int | None]) -> tuple[Bytes, Bytes]:
        """The packets, and whether each has failed: for want of a phase, or of its sync byte."""
        packets = packets ^ self._masks[[phase or 0 for phase in phases]]
        return packets, (packets[:, 0] != _SYNC) | [phase is None for phase in phases]

    def check_data(self, data: Bytes, start: int) -> None:
        first = -start % _PACKET
        if len(wrong := np.flatnonzero(data[first::_PACKET] != _SYNC)):
            raise FormatError(
                f"byte {start + first + _PACKET * int(wrong[0]):,} is not 0x47, so this is not "
                f"a transport stream of {_PACKET}-byte packets"
            )

    def _periods(self, slots: Slots) -> Bytes:
        return slots.rows.data[:, slots.margin : slots.margin + self.period]

    def _sync_bytes(self, slots: Slots) -> Bytes:
        return sliding_window_view(self._periods(slots)[:, 0], self.span)


def _with_one_inverted(wrong: Bytes) -> Bytes:
    """The wrong bits in some sync bytes, along the first axis, of which one may be the inverse."""
    worst = wrong.max(axis=0)
    return np.asarray(wrong.sum(axis=0, dtype=np.uint8) - worst + np.minimum(worst, 8 - worst))
