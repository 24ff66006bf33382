"""One sender's packets at a receiver: put in order, mended, and given up when it is time.

Sequence numbers run `floor` ≤ `next` ≤ `frontier`. Packets from `floor` on are kept, since parity
may need them. Those before `next` are delivered or lost. Those before `frontier` have been sent.
"""

import itertools
import math
from collections import deque

from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.packets import layout
from fecstream_codecs.formats.packets.assembly import ByteAssembler, Delivery, MessageAssembler
from fecstream_codecs.formats.packets.block import Block
from fecstream_codecs.formats.packets.layout import Batch, Datagrams, Framer, Kind, Label, Mark
from fecstream_codecs.formats.packets.overdue import Overdue
from fecstream_codecs.formats.packets.ring import Ring
from fecstream_codecs.formats.stripe import MAX_ROWS

LONGEST_BLOCK = layout.MAX_DEPTH * MAX_ROWS
# A stream whose first packet to arrive is this far in was under way before we listened.
_LATE = 64
# A packet further ahead than this is believed only when others bear it out.
_FAR, _WITNESSES = 1024, 64
_MOST_BLOCKS, _MOST_TIMERS = 256, 1000
# Packets are delivered so many at a time, which a cache holds.
_RUN = 192
# Finished blocks are remembered for a while, to tell slow parity from repeats and from drops:
# at least so many blocks, and more while stragglers may come, up to about so much parity.
_RECENT_BLOCKS, _RECENT_PARITY = 4, 16_384
# How long stragglers may take where no data waits for them: past the delay if order does not
# matter, after the end or an outage of a stream with no delay, and to be counted as late.
_STRAGGLING = 1.0


class PacketWindow:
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
        self._ordered = ordered or label.byte_stream
        self._floor = self._next = 0 if sequence < LONGEST_BLOCK else sequence
        self._assembler.skip(self._next)
        self._frontier = sequence
        self._ring = Ring()
        self._rebuilt: set[int] = set()
        self._fresh: deque[int] = deque()
        """What came or was rebuilt since the last delivery, if order does not matter."""
        self._open: dict[tuple[int, int, int], Block] = {}
        self._recent: dict[tuple[int, int, int], Block] = {}
        self._counted = 0
        """Where the blocks end that are no longer recent."""
        self._patience = max(_STRAGGLING, label.delay or 0)
        self.overdue = Overdue(self._patience)
        self._advised = False
        self._timers: deque[tuple[int, float]] = deque()
        """When to give up on all that is missing before each of some sequence numbers."""
        self._far: list[tuple[int, Batch]] = []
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
    def waiting(self) -> int:
        return self._frontier - self._next

    @property
    def held(self) -> int:
        """An upper bound on the bytes that it keeps."""
        parity = sum(block.held for block in self._open.values())
        ring = self._ring.capacity * self._ring.width
        return ring + parity + self._assembler.held + self.overdue.held

    def take(self, kind: int, batch: Batch, start: int, stop: int, now: float) -> None:
        """Packets of one kind. Call `advance` after the last."""
        if max(batch.sequences[start:stop]) <= self._frontier + stop - start + _FAR:
            self._accept(kind, batch, start, stop, now)
            if self._far and self._far[0][1].sequences[0] <= self._frontier + _FAR:
                self._believe_far(now)
            elif self._far and kind == Kind.DATA:
                self._refuse_far()
        elif stop - start == 1:
            self._doubt(kind, self._framer.read(Datagrams.join([batch.packet(start)])), now)
        else:
            for at in range(start, stop):
                self.take(kind, batch, at, at + 1, now)

    def advance(self, now: float) -> None:
        """Rebuild what can be, deliver what is in order, and start the clock on any gap."""
        for block in self._open.values():
            if block.changed:
                for batch in block.rebuild(self._framer, self.label.pack(), self._ring):
                    self._add_rebuilt(batch)
        self._deliver()
        while self._fresh:
            self._assembler.take_early(self._fresh.popleft(), self._ring, self._rebuilt, self._next)
        if self._next < self._frontier:
            self._watch_gap(now)
        if self._open:
            self._close_blocks(now)

    def expire(self, now: float) -> None:
        self.overdue.age(now)
        while self._timers and self._timers[0][1] <= now:
            self._give_up(self._timers.popleft()[0])

    def let_go(self) -> None:
        """Give up on every gap, and keep only the place in the stream."""
        self._give_up(self._frontier)
        self._refuse_far()
        self._floor = self._next
        for block in [*self._open.values(), *self._recent.values()]:
            self._count(block)
        self._ring, self._open, self._recent, self.activity = Ring(), {}, {}, 0
        self.overdue = Overdue(self._patience)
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

    def _doubt(self, kind: int, packet: Batch, now: float) -> None:
        """One forged number must not make all the true packets look old."""
        if self._far and abs(packet.sequences[0] - self._far[0][1].sequences[0]) > LONGEST_BLOCK:
            self._refuse_far()
        self._far.append((kind, packet))
        outage = now - self.heard >= (self.label.delay or _STRAGGLING)
        if self.label.keyed or len(self._far) >= (2 if outage else _WITNESSES):
            self._believe_far(now)

    def _believe_far(self, now: float) -> None:
        far, self._far = self._far, []
        for kind, packet in far:
            self._accept(kind, packet, 0, 1, now)

    def _refuse_far(self) -> None:
        if self._far:
            self._report.packets["refused"] += len(self._far)
            self._far = []

    def _accept(self, kind: int, batch: Batch, start: int, stop: int, now: float) -> None:
        self.heard, counts = now, self._report.packets
        self.activity += stop - start
        self.overdue.age(now)
        if kind == Kind.DATA:
            new = 0 if self.ended else self._add_data(batch, start, stop)
            counts["intact"] += new
            if new < stop - start:
                if self.overdue.any_lost(sequences := batch.sequences[start:stop]):
                    self._advise()
                late = self.overdue.remove(sequences)
                counts["late"] += late
                counts["missing"] -= late
                counts["repeated"] += stop - start - new - late
        elif kind == Kind.PARITY:
            shapes = [detail >> 16 for detail in batch.details[start:stop]]
            keys = zip(batch.sequences[start:stop], shapes, batch.sizes[start:stop], strict=True)
            for key, run in itertools.groupby(keys):
                self._add_parity(key, batch, start, start := start + len(list(run)))
        else:
            for at in range(start, stop):
                counts[
                    self._add_mark(kind, batch.sequences[at], Mark.unpack(batch.packet(at)))
                ] += 1

    def _advise(self) -> None:
        """What was given up could have been had by waiting."""
        if self.label.delay and not self._advised:
            self._advised = True
            self._report.note("short_delay", self._assembler.position)

    def _add_data(self, batch: Batch, start: int, stop: int) -> int:
        """Returns how many were new."""
        sequences = batch.sequences[start:stop]
        if self._open and min(sequences) < self._frontier:
            for block in self._open.values():
                block.note_stragglers(sequences)
        if not self._ordered:
            self._fresh += sequences
        self._reach(max(sequences) + 1, max(batch.sizes[start:stop]))
        return self._ring.put(batch, start, stop, self._next)

    def _add_rebuilt(self, batch: Batch) -> None:
        self._reach(batch.sequences[-1] + 1, max(batch.sizes))
        self._ring.put(batch, 0, len(batch.sizes), self._next)
        awaited = [sequence for sequence in batch.sequences if sequence >= self._next]
        self._report.packets["missing"] += len(awaited)
        self.overdue.add(awaited, lost=False)
        self._rebuilt.update(awaited)
        if not self._ordered:
            self._fresh += awaited

    def _reach(self, stop: int, size: int) -> None:
        """Make room for packets before `stop`. Over two full blocks back, gaps are given up."""
        self._frontier, ring = max(self._frontier, stop), self._ring
        most = 5 * min(LONGEST_BLOCK, layout.MAX_BLOCK_BYTES // max(size, ring.width)) // 2
        if self._frontier - self._floor > most:
            self._floor = self._frontier - most
            self._give_up(self._floor)
        ring.make_room(self._floor, self._frontier, size, most)

    def _add_parity(self, key: tuple[int, int, int], batch: Batch, start: int, stop: int) -> None:
        """`key` is the block's first sequence number, its shape and the size of its parity."""
        counts = self._report.packets
        if not (block := self._open.get(key) or self._recent.get(key)):
            if key[0] < min(self._floor, self._counted):
                counts["repeated"] += stop - start
                return
            # True blocks do not overlap, so those that are open cannot span more than the ring.
            spanned = sum(other.shape.data for other in self._open.values())
            if not (block := Block(*key)).valid or spanned > 4 * LONGEST_BLOCK:
                counts["refused"] += stop - start
                return
            self._open[key] = block
            if not self.ended:
                self._frontier = max(self._frontier, block.end)
                if block.end > self._next and block.first >= self._floor:
                    block.note_missing(self._ring.absent(block.first, block.end))
        late = block.first < self._next and self.overdue.any_lost(range(block.first, block.end))
        new, refused = block.add(batch, start, stop)
        counts["late" if late else "intact"] += new
        counts["refused"] += refused
        counts["repeated"] += stop - start - new - refused
        if late and new:
            self._advise()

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

    def _deliver(self) -> None:
        while (first := self._next) in self._ring:
            count = self._ring.run_from(first, _RUN) if first + 1 < self._frontier else 1
            self._next += count
            rebuilt = self._rebuilt and self._rebuilt.intersection(range(first, self._next))
            self._assembler.take(self._ring, first, count, rebuilt)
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

    def _watch_gap(self, now: float) -> None:
        if self.label.delay is None:
            # With no clock to go by: a later block has closed, and stragglers have had their time.
            behind = (b.first for b in self._open.values() if b.first + _FAR <= self._frontier)
            self._give_up(max(behind, default=0))
        wait = self.label.delay or (_STRAGGLING if self._mark and self._end_copies else None)
        if not wait or self._next == self._frontier:
            return
        if self.label.delay and not self._ordered:
            wait += _STRAGGLING
        covered, due = self._timers[-1] if self._timers else (0, -math.inf)
        if now + wait - due < wait / _MOST_TIMERS:
            self._timers[-1] = self._frontier, due
        elif covered < self._frontier:
            self._timers.append((self._frontier, now + wait))

    def _give_up(self, stop: int) -> None:
        """Deliver what has come before `stop`, and lose the rest."""
        self._deliver()
        if self._next >= stop:
            return
        for sequence in [*self._ring.present(self._next, stop), stop]:
            if sequence > self._next:
                if self._assembler.skip(sequence - self._next):
                    self.overdue.add(range(self._next, sequence), lost=True)
                self._next = sequence
                self._deliver()

    def _close_blocks(self, now: float) -> None:
        """Let go of blocks that are done with, and of the packets that only they could need."""
        for key, block in list(self._open.items()):
            if block.end <= self._next:
                self._floor = max(self._floor, block.end)
            elif len(self._open) <= _MOST_BLOCKS:
                continue
            block.abandon(now)
            self._recent[key] = self._open.pop(key)
            room = min(_MOST_BLOCKS, _RECENT_PARITY // block.shape.parity)
            while len(self._recent) > _RECENT_BLOCKS:
                oldest = next(iter(self._recent))
                is_young = now - self._recent[oldest].closed < self._patience
                if is_young and len(self._recent) <= room:
                    break
                self._count(self._recent.pop(oldest))

    def _count(self, block: Block) -> None:
        self._counted = max(self._counted, block.end)
        tally = block.tally()
        self._report.packets["missing"] += block.unseen
        self._report.count("rs", tally)
        self._report.load = max(self._report.load, tally.load)
