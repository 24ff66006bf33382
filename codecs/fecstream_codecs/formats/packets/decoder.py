"""Packets back into messages, from however many senders."""

import itertools
from collections import Counter
from collections.abc import Iterable

import numpy as np

from fecstream_codecs.base.buffers import EMPTY, Buffer, as_bytes
from fecstream_codecs.base.guard import Guard, guarded
from fecstream_codecs.base.report import MESSAGE_OUTCOMES, PACKET_OUTCOMES, UNKNOWN_END, Report
from fecstream_codecs.base.witness import Witness
from fecstream_codecs.formats.packets import block, layout
from fecstream_codecs.formats.packets.assembly import Delivery
from fecstream_codecs.formats.packets.continuity import Continuity
from fecstream_codecs.formats.packets.layout import Datagrams, Kind, Label
from fecstream_codecs.formats.packets.window import PacketWindow
from fecstream_codecs.kernels.packets import REFUSED

MAX_HELD = 128 * 1024 * 1024
"""The most bytes of packets that a decoder keeps."""
GRACE = 0.02
"""How long to put off `poll` in real time: overdue parity may be from a sender that was held up."""
_MOST_ACTIVE, _MOST_REMEMBERED = 8, 1024
# A sender that has been silent for this long is the first to make room for another.
_SILENT = 2.0
BATCH = 256
"""About how many packets to take at once."""


class PacketDecoder:
    """Turns the packets of a `PacketEncoder` back into messages, and rebuilds those dropped.

    It needs no settings but the sender's `key`. It can join late, follows a sender that restarts,
    and never raises because of what arrives: `report` has the counts and names what was lost.
    Unless `ordered`, messages do not wait for the gaps before them, and may come up to a second
    past the delay. A stream of bytes stops at its first loss, unless `salvage` puts zeros there.

    It reads no clock. `now` is in seconds, and `deadline` says when to call `poll`.

    >>> sender, receiver = fecstream.PacketEncoder(), fecstream.PacketDecoder()
    >>> packets = sender.feed(b"one", 0.0) + sender.feed(b"two", 0.0) + sender.finish()
    >>> [message for packet in packets[1:] for message in receiver.feed(packet, 0.0)]
    [b'one', b'two']
    >>> receiver.report.messages["repaired"]
    1
    """

    def __init__(
        self, key: bytes | None = None, ordered: bool = True, *, salvage: bool = False
    ) -> None:
        self._verifier = None if key is None else layout.Authenticator(key)
        self._ordered = ordered
        block.load_kernels()
        self._framer = layout.Framer()
        self.report = _empty_report("messages")
        self.continuity = Continuity(self.report, salvage)
        self.refused: bytes | None = None
        """The latest packet that was not understood, to find out why."""
        self._has_refused = False
        self._active: dict[int, PacketWindow] = {}
        self._resting: dict[int, PacketWindow] = {}
        """Streams that hold no packets. They are remembered so that a replay gives nothing."""
        self._out: list[Delivery] = []
        self._unchecked, self._guard, self._witness = 0, Guard(), Witness()

    @property
    def deadline(self) -> float | None:
        """When a gap is to be given up, or None if nothing waits for a timer."""
        deadlines = [window.deadline for window in self._active.values()]
        return min((time for time in deadlines if time is not None), default=None)

    @guarded
    def feed(self, packet: Buffer, now: float) -> list[bytes]:
        """The messages that this packet lets through."""
        data = np.frombuffer(packet, np.uint8) if type(packet) is bytes else as_bytes(packet)
        return self._parts(self._take(Datagrams(data, [len(data)]), now))

    @guarded
    def feed_many(self, packets: Iterable[Buffer], now: float) -> list[bytes]:
        """The same for packets that came together, which is several times faster."""
        source = (packet if type(packet) is bytes else as_bytes(packet).data for packet in packets)
        parity, now = False, float(now)
        while batch := list(itertools.islice(source, BATCH)):
            parity = self._take_batch(Datagrams.join(batch), now) == Kind.PARITY
        return self._parts(self._deliveries(now, expire=not parity))

    @guarded
    def poll(self, now: float) -> list[bytes]:
        """The messages that have waited long enough for a gap before them."""
        return self._parts(self._take(Datagrams(EMPTY, []), now))

    @guarded
    def finish(self) -> list[bytes]:
        """All that still waits. What is missing by now is lost."""
        return self._parts(self.take_rest(), last=True)

    @guarded
    def take(self, packets: Datagrams, now: float) -> list[Delivery]:
        """`feed_many` and `poll`, for callers that tell streams, losses and ends apart."""
        return self._take(packets, now)

    @guarded
    def take_rest(self) -> list[Delivery]:
        self._guard.begin()
        for window in [*self._resting.values(), *self._active.values()]:
            window.finish()
        if not (self._active or self._resting):
            self.report.verified = False
            if self._has_refused:  # With no message to go on from, it is lost as bytes are.
                self.report.unit = "bytes"
                self.report.lose(0, UNKNOWN_END)
        return self._deliveries(0, expire=False)

    def take_report(self) -> Report:
        """What was found since this was last called. `report` then starts afresh.

        Missing packets that may yet prove late stay behind, so that no count is ever taken back.
        """
        findings = Report(**vars(self.report))
        vars(self.report).update(vars(_empty_report(findings.unit)))
        self.report.packets["missing"] = overdue = self._overdue()
        findings.packets["missing"] -= overdue
        return findings

    def senders(self) -> dict[Label, float]:
        """The streams that are under way, with the time of each one's latest packet."""
        return {window.label: window.heard for window in self._active.values() if not window.ended}

    @property
    def waiting(self) -> int:
        """How many data packets are known to be sent, and are neither delivered nor given up."""
        return sum(window.waiting for window in self._active.values())

    @property
    def is_settled(self) -> bool:
        """Whether no packet is awaited, and none that counts as missing may yet prove late."""
        return not (self.waiting or self._overdue())

    @property
    def held(self) -> int:
        return sum(window.held for window in self._active.values())

    def _overdue(self) -> int:
        return sum(len(window.overdue) for window in self._active.values())

    def _take(self, packets: Datagrams, now: float) -> list[Delivery]:
        now = float(now)
        kind = self._take_batch(packets, now) if packets.sizes else None
        return self._deliveries(now, expire=kind != Kind.PARITY)

    def _take_batch(self, packets: Datagrams, now: float) -> int | None:
        """Returns the kind of the last packet."""
        self._guard.begin()
        batch = self._framer.read(self._verifier.verify(packets) if self._verifier else packets)
        touched: dict[PacketWindow, None] = {}
        stop, kind, refused = 0, None, None
        for label, run in itertools.groupby(batch.labels):
            start, stop = stop, stop + len(list(run))
            kind, stream = layout.split_kind(label)
            window = self._active.get(stream)
            if window is None and label != REFUSED:
                for other in touched:  # One of them may have to make room.
                    other.advance(now)
                touched.clear()
                window = self._activate(stream, batch.sequences[start], now)
            if window is None:
                self.report.packets["refused"] += stop - start
                refused, kind = start, None
            else:
                window.take(kind, batch, start, stop, now)
                touched[window] = None
        for window in touched:
            window.advance(now)
        if refused is not None:
            self.refused, self._has_refused = bytes(packets.views()[refused]), True
        self._unchecked += stop
        if self._unchecked >= BATCH:
            self._unchecked = 0
            while self.held > MAX_HELD:
                self._rest(max(self._active, key=lambda stream: self._active[stream].held))
        return kind

    def _activate(self, stream: int, sequence: int, now: float) -> PacketWindow | None:
        if (window := self._resting.pop(stream, None)) is None:
            label = Label.unpack(stream)
            if label is None or label.keyed != bool(self._verifier):
                return None
            if not self._active:
                self.report.unit = "bytes" if label.byte_stream else "messages"
            window = PacketWindow(
                label, sequence, self._ordered, self._framer, self.report, self._out
            )
            window.heard = now
        if len(self._active) == _MOST_ACTIVE:
            # A crowd of strangers displaces its own members, and not a stream that is under way.
            def claim(stream: int) -> tuple[bool, int]:
                other = self._active[stream]
                return not other.ended and now - other.heard < _SILENT, other.activity

            self._rest(min(self._active, key=claim))
        self._active[stream] = window
        return window

    def _rest(self, stream: int) -> None:
        self._resting[stream] = window = self._active.pop(stream)
        window.let_go()
        if len(self._resting) > _MOST_REMEMBERED:
            self._resting.pop(next(iter(self._resting))).finish()

    def _parts(self, deliveries: list[Delivery], last: bool = False) -> list[bytes]:
        if not (deliveries or last):
            return []
        self._witness.follow_link(self.report, last, self._overdue)
        return [part for delivery in self.continuity.check(deliveries) for part in delivery.parts]

    def _deliveries(self, now: float, expire: bool) -> list[Delivery]:
        """Gaps do not `expire` just after parity, since more of it is on its heels."""
        self._guard.begin()
        for window in self._active.values() if expire else ():
            window.expire(now)
        deliveries = self._out.copy()
        self._out.clear()
        return deliveries


def _empty_report(unit: str) -> Report:
    messages, packets = (Counter(dict.fromkeys(o, 0)) for o in (MESSAGE_OUTCOMES, PACKET_OUTCOMES))
    return Report(messages=messages, packets=packets, unit=unit)
