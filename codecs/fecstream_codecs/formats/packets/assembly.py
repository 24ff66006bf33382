"""Data packets, once they are in order, back into messages or bytes."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import xxhash

from fecstream_codecs.base.report import UNKNOWN_END, Range, Report
from fecstream_codecs.formats.packets import layout
from fecstream_codecs.formats.packets.layout import FIRST, LAST, SYMBOL_HEAD, WHOLE, Label, Mark
from fecstream_codecs.formats.packets.ring import Ring
from fecstream_codecs.kernels.packets import CRC_SIZE

_PAYLOAD = slice(SYMBOL_HEAD, -CRC_SIZE)
# The most messages that one position, which may be forged, can claim were never sent.
_MOST_UNSENT = 2**20


class Delivery(NamedTuple):
    """The next thing that a stream gives: messages or pieces of its bytes, a loss, or its end."""

    label: Label
    parts: list[bytes]
    position: int
    """The number of the first message, or the offset of the first byte."""
    lost: Range | None = None
    ended: bool = False


class Reassembler(ABC):
    def __init__(self, label: Label, report: Report, out: list[Delivery], late: bool) -> None:
        self._label, self._report, self._out = label, report, out
        self._late = late
        """Whether the stream was under way when we joined it, and has yet to give anything."""
        self.position = 0
        self._skipped = 0
        """The packets given up since the last that was taken."""

    def skip(self, count: int) -> bool:
        """So many packets are given up. Returns whether they count as missing."""
        self._skipped += count
        if not self._late:
            self._report.packets["missing"] += count
        return not self._late

    def reach(self, position: int) -> None:
        """Name what the skipped packets held, now that it is known what follows them."""
        if self._skipped:
            self._lose_until(position)
        self._skipped, self._late = 0, False

    def end(self, mark: Mark) -> None:
        self.reach(mark.position)
        self._out.append(Delivery(self._label, [], self.position, ended=True))

    @property
    def held(self) -> int:
        """The bytes that it keeps."""
        return 0

    def let_go(self) -> None:  # noqa: B027
        """Give up on a message that is partly there."""

    def take_early(self, sequence: int, ring: Ring, rebuilt: set[int], floor: int) -> None:  # noqa: B027
        """Deliver this packet's message out of order, if all of it is there, from `floor` on."""

    def _lose(self, start: int, end: int) -> None:
        if start < end:
            self._report.lose(start, end)
            self._out.append(Delivery(self._label, [], start, (start, end)))

    @abstractmethod
    def take(self, ring: Ring, first: int, count: int, rebuilt: set[int]) -> None:
        """The next packets. `first` and `rebuilt` are sequence numbers."""

    @abstractmethod
    def cut_off(self) -> None:
        """The stream stops without its end."""

    @abstractmethod
    def _lose_until(self, position: int) -> None: ...


class ByteAssembler(Reassembler):
    """Each packet counts as a message."""

    def __init__(self, label: Label, report: Report, out: list[Delivery], late: bool) -> None:
        super().__init__(label, report, out, late)
        self._digest: xxhash.xxh3_128 | None = xxhash.xxh3_128()

    def take(self, ring: Ring, first: int, count: int, rebuilt: set[int]) -> None:
        self.reach(layout.position_of(ring[first]))
        data = ring.payloads(first, count)
        if self._digest is not None:
            self._digest.update(data)
        self._report.messages["clean"] += count - len(rebuilt)
        self._report.messages["repaired"] += len(rebuilt)
        self._out.append(Delivery(self._label, [data], self.position))
        self.position += len(data)

    def end(self, mark: Mark) -> None:
        self.reach(mark.position)
        if self._digest is not None and self._digest.digest() != mark.digest:
            self._lose(0, max(self.position, 1))
        super().end(mark)

    def cut_off(self) -> None:
        self._report.truncated = True
        self._report.messages["lost"] += 0 if self._late else self._skipped
        self._lose(self.position, UNKNOWN_END)

    def _lose_until(self, position: int) -> None:
        # A forged position cannot claim more than the packets could have held.
        size = max(1, min(position - self.position, self._skipped * layout.MAX_PACKET))
        self._report.messages["lost"] += 0 if self._late else self._skipped
        self._lose(self.position, self.position + size)
        self.position, self._digest = self.position + size, None


class MessageAssembler(Reassembler):
    def __init__(self, label: Label, report: Report, out: list[Delivery], late: bool) -> None:
        super().__init__(label, report, out, late)
        self._partial: bytearray | None = None
        self._repaired = False
        self._early: set[int] = set()
        """The last packets of messages that were delivered out of order."""

    @property
    def held(self) -> int:
        return len(self._partial or b"")

    def reach(self, position: int) -> None:
        if position > self.position and not self._skipped:
            self._lose_until(position)
        super().reach(position)

    def take(self, ring: Ring, first: int, count: int, rebuilt: set[int]) -> None:
        if self._skipped or self._late:
            # What is left of a message whose start is gone is lost with it.
            self.reach(layout.position_of(ring[first]) + (ring[first][0] & FIRST != FIRST))
        messages: list[bytes] = []
        position, repaired = self.position, 0
        for sequence in range(first, first + count):
            flags = (symbol := ring[sequence])[0]
            if flags & FIRST == FIRST and (number := layout.position_of(symbol)) != self.position:
                self._deliver(messages, position, repaired)
                self._lose_until(number)
                messages, position, repaired = [], number, 0
            if early := sequence in self._early:
                self._early.remove(sequence)
            if flags == WHOLE:
                message, self._repaired = bytes(symbol[_PAYLOAD]), sequence in rebuilt
            elif (whole := self._add_part(flags, symbol, sequence in rebuilt)) is not None:
                message = whole
            else:
                continue
            self.position += 1
            if not early:
                messages.append(message)
                repaired += self._repaired
        self._deliver(messages, position, repaired)

    def take_early(self, sequence: int, ring: Ring, rebuilt: set[int], floor: int) -> None:
        low = high = sequence
        while True:
            if low < floor or low not in ring or high not in ring:
                return
            starts = ring[low][0] & FIRST == FIRST
            ends = ring[high][0] & LAST == LAST
            if starts and ends:
                break
            low, high = low - (not starts), high + (not ends)
        if high not in self._early:
            self._early.add(high)
            members = range(low, high + 1)
            message = b"".join([ring[member][_PAYLOAD] for member in members])
            number = layout.position_of(ring[low])
            self._deliver([message], number, not rebuilt.isdisjoint(members))

    def cut_off(self) -> None:
        """Nothing says how many messages the last packets held, so each counts as one."""
        self._skipped = self._skipped or int(self._partial is not None)
        self.reach(self.position + self._skipped)
        self._report.verified = False
        self._report.note("unseen_end", self.position)

    def let_go(self) -> None:
        if self._partial is not None:
            self._skipped, self._partial = self._skipped + 1, None

    def _add_part(self, flags: int, symbol: memoryview, rebuilt: bool) -> bytes | None:
        if flags & FIRST == FIRST:
            self._partial, self._repaired = bytearray(), False
        if self._partial is None:
            return None
        self._partial += symbol[_PAYLOAD]
        self._repaired |= rebuilt
        if len(self._partial) > layout.MAX_MESSAGE:
            self._skipped = 1
            self.reach(self.position + 1)
        elif flags & LAST == LAST:
            message, self._partial = bytes(self._partial), None
            return message
        return None

    def _deliver(self, messages: list[bytes], position: int, repaired: int) -> None:
        if messages:
            self._report.messages["clean"] += len(messages) - repaired
            self._report.messages["repaired"] += repaired
            self._out.append(Delivery(self._label, messages, position))

    def _lose_until(self, position: int) -> None:
        self._partial = None
        if not self._late and position > self.position:
            # A missing packet costs one message at most, so the sender passed over any others.
            count = min(position - self.position, self._skipped + _MOST_UNSENT)
            self._report.packets["unsent"] += max(0, count - self._skipped)
            self._report.messages["lost"] += count
            self._lose(self.position, self.position + count)
        self.position = position
