"""One sender's packets at a receiver: put in order, mended, and given up when it is time.

Sequence numbers run `floor` ≤ `next` ≤ `frontier`. Packets from `floor` on are kept, since parity
may need them. Those before `next` are delivered or lost. Those before `frontier` have been sent.
"""

import itertools
from collections import deque

from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.packets import layout
from fecstream_codecs.formats.packets.assembly import ByteAssembler, Delivery, MessageAssembler
from fecstream_codecs.formats.packets.block import SHAPE_BYTES, Block
from fecstream_codecs.formats.packets.layout import Framer, Kind, Label, Mark
from fecstream_codecs.formats.stripe import MAX_ROWS

LONGEST_BLOCK = layout.MAX_DEPTH * MAX_ROWS
# A stream whose first packet to arrive is this far in was under way before we listened.
_LATE = 64
# A packet further ahead than this is believed only when others bear it out.
_FAR, _WITNESSES = 1024, 64
_MOST_BLOCKS = 256
# Finished blocks are remembered for a while, to tell late parity from repeats.
_RECENT_BLOCKS = 4
# Without a delay: how long stragglers may take, after the stream's end or an outage.
_STRAGGLING = 1.0


class Window:
    def __init__(
        self,
        label: Label,
        sequence: int,
        ordered: bool,
        framer: Framer,
        report: Report,
        out: list[Delivery],
    ) -> None:
        """`sequence` is that of the first packet to arrive."""
        self.label, self._framer, self._report = label, framer, report
        kind = ByteAssembler if label.byte_stream else MessageAssembler
        self._assembler = kind(label, report, out, late=sequence >= _LATE)
        self._ordered = ordered
        self._floor = self._next = 0 if sequence < LONGEST_BLOCK else sequence
        self._assembler.skip(self._next)
        self._frontier = sequence
        self._packets: dict[int, bytes] = {}
        self._widest = 1
        self._rebuilt: set[int] = set()
        self._fresh: list[int] = []
        """What came or was rebuilt since the last delivery, if order does not matter."""
        self._open: dict[tuple[int, bytes, int], Block] = {}
        self._recent: dict[tuple[int, bytes, int], Block] = {}
        self._timers: deque[tuple[int, float]] = deque()
        """When to give up on all that is missing before each of some sequence numbers."""
        self._far: list[tuple[int, int, bytes]] = []
        self._mark: tuple[int, int, Mark] | None = None
        self._end_copies = 0
        """A bit for each that came."""
        self.ended = False
        self.heard = 0.0
        self.activity = 0
        """How many packets came since it last let go of its memory."""

    @property
    def deadline(self) -> float | None:
        return self._timers[0][1] if self._timers else None

    @property
    def held(self) -> int:
        """An upper bound on the bytes that it keeps."""
        parity = sum(block.held for block in self._open.values())
        return len(self._packets) * self._widest + parity + getattr(self._assembler, "held", 0)

    def take(self, kind: int, sequences: list[int], packets: list[bytes], now: float) -> None:
        """Packets of one kind. Call `advance` after the last."""
        self.activity += len(packets)
        if self.label.keyed or max(sequences) <= self._frontier + len(packets) + _FAR:
            self._accept(kind, sequences, packets, now)
            self._refuse_far()
        elif len(packets) == 1:
            self._doubt(kind, sequences[0], packets[0], now)
        else:
            for sequence, packet in zip(sequences, packets, strict=True):
                self.take(kind, [sequence], [packet], now)

    def advance(self, now: float) -> None:
        """Rebuild what can be, deliver what is in order, and start the clock on any gap."""
        for block in self._open.values():
            if block.changed and (
                rebuilt := block.rebuild(self._framer, self.label.pack(), self._packets)
            ):
                self._note_rebuilt(rebuilt)
        self._deliver()
        if self._fresh:
            self._deliver_early()
        if self._next < self._frontier:
            self._watch_gap(now)
        self._forget()

    def expire(self, now: float) -> None:
        while self._timers and self._timers[0][1] <= now:
            self._give_up(self._timers.popleft()[0])

    def let_go(self) -> None:
        """Give up on every gap, and keep only the place in the stream."""
        self._give_up(self._frontier)
        self._refuse_far()
        self._drop_before(self._next)
        for block in [*self._open.values(), *self._recent.values()]:
            self._count(block)
        self._packets, self._open, self._recent, self.activity = {}, {}, {}, 0
        self._rebuilt, self._widest = set(), 1
        if isinstance(self._assembler, MessageAssembler):
            self._assembler.let_go()

    def finish(self) -> None:
        """Nothing more will come."""
        if len(self._far) > 1:
            self._believe_far(self.heard)
        self.let_go()
        if not self.ended:
            self._assembler.cut_off()
            self.ended = True
        copies, self._end_copies = self._end_copies, 0
        self._report.packets["missing"] += copies.bit_length() - copies.bit_count()

    def _doubt(self, kind: int, sequence: int, packet: bytes, now: float) -> None:
        """One forged number must not make all the true packets look old."""
        if self._far and abs(sequence - self._far[-1][1]) > LONGEST_BLOCK:
            self._refuse_far()
        self._far.append((kind, sequence, packet))
        outage = now - self.heard >= (self.label.delay or _STRAGGLING)
        if len(self._far) >= (2 if outage else _WITNESSES):
            self._believe_far(now)

    def _believe_far(self, now: float) -> None:
        far, self._far = self._far, []
        for kind, sequence, packet in far:
            self._accept(kind, [sequence], [packet], now)

    def _refuse_far(self) -> None:
        if self._far:
            self._report.packets["refused"] += len(self._far)
            self._far = []

    def _accept(self, kind: int, sequences: list[int], packets: list[bytes], now: float) -> None:
        self.heard = now
        if kind == Kind.DATA:
            return self._add_data(sequences, packets)
        for sequence, packet in zip(sequences, packets, strict=True):
            if kind == Kind.PARITY:
                self._report.packets[self._add_parity(sequence, packet)] += 1
            else:
                self._report.packets[self._add_mark(kind, sequence, Mark.unpack(packet))] += 1
        return None

    def _add_data(self, sequences: list[int], packets: list[bytes]) -> None:
        known, counts, new = (
            self._packets,
            self._report.packets,
            dict(zip(sequences, packets, strict=True)),
        )
        if self.ended:
            new = {}
        elif min(sequences) < self._frontier:
            new = {s: packet for s, packet in new.items() if s >= self._next and s not in known}
            for block in self._open.values():
                block.note_stragglers(new)
        counts["intact"] += len(new)
        counts["repeated"] += len(packets) - len(new)
        if new:
            known.update(new)
            self._frontier = max(self._frontier, max(new) + 1)
            self._widest = max(self._widest, max(map(len, packets)))
            if not self._ordered:
                self._fresh += new

    def _add_parity(self, first: int, packet: bytes) -> str:
        key = first, packet[SHAPE_BYTES], len(packet)
        if not (block := self._open.get(key) or self._recent.get(key)):
            if first < self._floor and self._recent and first < next(iter(self._recent))[0]:
                return "repeated"
            if not (block := Block(first, packet)).valid:
                return "refused"
            self._open_block(key, block)
        return block.add(packet)

    def _open_block(self, key: tuple[int, bytes, int], block: Block) -> None:
        self._open[key] = block
        if block.end > self._next and block.first >= self._floor and not self.ended:
            block.note_missing(
                itertools.filterfalse(self._packets.__contains__, range(block.first, block.end))
            )
        if not self.ended:
            self._frontier = max(self._frontier, block.end)

    def _add_mark(self, kind: int, sequence: int, mark: Mark) -> str:
        if kind == Kind.END:
            if self._end_copies >> mark.copy & 1:
                return "repeated"
            if sequence < self._frontier:
                return "refused"
            self._end_copies |= 1 << mark.copy
        if not self.ended and sequence >= self._frontier:
            self._frontier = sequence
            if kind == Kind.END or not self._mark or self._mark[0] != Kind.END:
                self._mark = kind, sequence, mark
        return "intact"

    def _note_rebuilt(self, rebuilt: dict[int, bytes]) -> None:
        self._packets.update(rebuilt)
        self._widest = max(self._widest, *map(len, rebuilt.values()))
        awaited = [sequence for sequence in rebuilt if sequence >= self._next]
        self._report.packets["missing"] += len(awaited)
        self._rebuilt.update(awaited)
        if not self._ordered:
            self._fresh += awaited

    def _deliver(self) -> None:
        first = self._next
        if first in self._packets:
            run = list(itertools.takewhile(bool, map(self._packets.get, itertools.count(first))))
            self._next += len(run)
            rebuilt = (
                {s for s in self._rebuilt if s < self._next} if self._rebuilt else self._rebuilt
            )
            self._assembler.take(first, run, rebuilt)  # type: ignore[arg-type]
            self._rebuilt -= rebuilt
        if self._mark and self._mark[1] <= self._next:
            (kind, sequence, mark), self._mark = self._mark, None
            if sequence == self._next and kind == Kind.END:
                self._assembler.end(mark)
                self.ended = True
            elif sequence == self._next:
                self._assembler.reach(mark.position)
        while self._timers and self._timers[0][0] <= self._next:
            self._timers.popleft()

    def _deliver_early(self) -> None:
        fresh, self._fresh = self._fresh, []
        if isinstance(self._assembler, MessageAssembler):
            for sequence in fresh:
                self._assembler.take_early(sequence, self._packets, self._rebuilt, self._next)

    def _watch_gap(self, now: float) -> None:
        if self.label.delay is None:
            # With no clock to go by: a later block has closed, and stragglers have had their time.
            behind = (b.first for b in self._open.values() if b.first + _FAR <= self._frontier)
            self._give_up(max(behind, default=0))
        wait = self.label.delay or (_STRAGGLING if self._mark and self._end_copies else None)
        if (
            wait
            and self._next < self._frontier
            and (not self._timers or self._timers[-1][0] < self._frontier)
        ):
            self._timers.append((self._frontier, now + wait))

    def _give_up(self, stop: int) -> None:
        """Deliver what has come before `stop`, and lose the rest."""
        self._deliver()
        if self._next >= stop:
            return
        # After an outage the range can be far longer than the list of what came.
        span = range(self._next, stop)
        places = span if len(span) < len(self._packets) else sorted(self._packets)
        for sequence in [*(s for s in places if s in self._packets and s in span), stop]:
            if sequence > self._next:
                self._assembler.skip(sequence - self._next)
                self._next = sequence
                self._deliver()

    def _forget(self) -> None:
        """Let go of what no parity can need, and stay within bounds whatever has come."""
        longest = min(LONGEST_BLOCK, layout.MAX_BLOCK_BYTES // self._widest)
        if self._frontier - self._floor > 3 * longest:
            self._give_up(self._frontier - 5 * longest // 2)
            self._drop_before(self._frontier - 5 * longest // 2)
        for key, block in list(self._open.items()):
            crowded = len(self._open) > _MOST_BLOCKS
            if block.end <= self._next or crowded:
                block.abandon()
                self._recent[key] = self._open.pop(key)
                if not crowded:
                    self._drop_before(block.end)
                if len(self._recent) > _RECENT_BLOCKS:
                    self._count(self._recent.pop(next(iter(self._recent))))

    def _drop_before(self, floor: int) -> None:
        span = range(self._floor, floor)
        self._floor = max(self._floor, floor)
        if len(span) > 2 * len(self._packets):
            self._packets = {s: packet for s, packet in self._packets.items() if s >= floor}
        else:
            deque(map(self._packets.pop, span, itertools.repeat(None)), 0)

    def _count(self, block: Block) -> None:
        tally = block.tally()
        self._report.packets["missing"] += block.unseen
        self._report.count("rs", tally)
        self._report.load = max(self._report.load, tally.load)
