"""From damaged shards, in any order and among strangers, to verified stripes."""

import functools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import UNKNOWN_END, Report, Tally
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.format.payload import NO_DIGEST
from fecstream_codecs.formats.container.reading.placement import Doubt, place
from fecstream_codecs.formats.container.reading.search.assembler import FoundGroup
from fecstream_codecs.formats.container.reading.search.tracker import track_groups
from fecstream_codecs.formats.container.reading.search.window import View
from fecstream_codecs.formats.damage import Damage
from fecstream_codecs.formats.shards.shard import (
    Finding,
    ShardSet,
    Stripe,
    assemble,
    assemble_without_one,
)


class Shard:
    """One file that claims to be this shard of the set, and what reading it has shown."""

    def __init__(self, shards: ShardSet, number: int, size: int, chunks: Iterable[Buffer]) -> None:
        self.number, self.size, self.layout = number, size, shards.layout(number)
        self.damage = Damage(size)
        self.surplus = 0
        """How much longer the file is than it should be."""
        self.foreign = False
        """Whether it turned out to be of another file, which begins as this one does."""
        self._groups = track_groups(self.layout, chunks)
        self._ahead: tuple[FoundGroup, View] | None = None

    @property
    def next_number(self) -> int | None:
        self._ahead = self._ahead or next(self._groups, None)
        return self._ahead[0].label.number if self._ahead else None

    def home(self, number: int) -> int:
        """Where its part of this stripe belongs."""
        return number * self.layout.full_size

    def note_absence(self, number: int) -> None:
        self.damage.add(self.home(number), self.home(number + 1))

    def take(self, number: int) -> Finding | None:
        """Its part of this stripe. Stripes are taken in order."""
        home = self.home(number)
        while (ahead := self.next_number) is not None and ahead < number:
            self._ahead = None
        if ahead != number or self._ahead is None:
            self.note_absence(number)
            return None
        (found_group, view), self._ahead = self._ahead, None
        placement = place(self.layout, found_group, view)
        group = self.layout.group(found_group.label)
        if not placement.untouched or (found_group.start != home and not self.damage.ranges):
            for start, end in placement.damaged_ranges(self.layout, found_group.label):
                self.damage.add(home + start, home + end)
        if found_group.label.last and self.size != home + group.size:
            self.damage.size = max(self.size, home + group.size)
            self.surplus = self.damage.size - home - group.size
            if self.surplus or not self.damage.ranges:
                self.damage.add(min(self.size, home + group.size), self.damage.size)
        return Finding(self.number, placement.received(self.layout, found_group.label, view))


class AmbiguousError(FecError):
    """There are enough shards of each of two files. `members` has one of each."""

    def __init__(self, one: Shard, other: Shard) -> None:
        super().__init__("these are the shards of two files; name those of one")
        self.members = one, other


@dataclass
class _Assembled:
    number: int
    last: bool
    most: int
    """The most data that it can hold."""
    stripe: Stripe | None
    tally: Tally
    frames: Counter[str]
    deceivers: list[tuple[Shard, int]]
    """Each frame that is wrong despite its CRC, by its place in its shard."""


class Joiner:
    """Where two files both have enough shards, `strict` raises instead of choosing."""

    def __init__(
        self, shards: ShardSet, members: Sequence[Shard], threads: int, strict: bool = False
    ) -> None:
        self._set, self._members, self._threads, self._strict = shards, members, threads, strict
        self._full = shards.k * shards.descriptor.group_size
        self.report, self.size = Report(), 0

    def stripes(self) -> Iterator[Stripe]:
        """Every stripe that is verified; `report` names those left out."""
        report, number, sealed = self.report, 0, False
        previous: bytes | None = NO_DIGEST  # None after a loss.
        for found in self._assembled():
            if found.number > number:
                report.groups["lost"] += found.number - number
                report.lose(number * self._full, found.number * self._full)
                previous = None
            stripe, offset = found.stripe, found.number * self._full
            number, sealed = found.number + 1, found.last
            for member, start in found.deceivers:
                member.damage.add(start, start + member.layout.stride)
            report.count("rs", found.tally)
            report.frames += found.frames
            report.load = max(report.load, found.tally.load)
            if (
                stripe
                and stripe.header.offset == offset
                and previous in (None, stripe.header.previous)
            ):
                whole = found.frames["intact"] == found.frames.total()
                report.groups["clean" if whole else "repaired"] += 1
                previous, self.size = stripe.digest, offset + stripe.header.length
                yield stripe
            else:
                report.groups["lost"] += 1
                report.lose(offset, offset + found.most)
                previous, self.size = None, offset + found.most
                report.truncated = sealed and all(m.size < m.damage.size for m in self._members)
        if not sealed:
            report.truncated = True
            report.lose(number * self._full, UNKNOWN_END)

    def _assembled(self) -> Iterator[_Assembled]:
        size = 3 * self._set.total * self._set.descriptor.group_size
        with OrderedWorkers[_Assembled](self._threads) as workers:
            while (findings := self._next_findings()) is not None:
                yield from workers.submit(functools.partial(self._assemble, findings), size)
                if next(iter(findings.values())).received.label.last:
                    break
            yield from workers.drain()

    def _assemble(self, found: dict[Shard, Finding]) -> _Assembled:
        findings = list(found.values())
        label = findings[0].received.label
        census = np.sum([finding.received.census for finding in findings], axis=0).tolist()
        absent = self._set.total - len({finding.number for finding in findings})
        missing = census[Doubt.MISSING] + absent * len(findings[0].received.doubts)
        frames = Counter(intact=census[0], damaged=sum(census[1:-1]), missing=missing)
        stripe, tally = assemble(self._set, findings)
        if stripe is None:
            stripe, tally = assemble_without_one(self._set, findings) or (None, tally)
        deceivers = []
        if stripe:
            for member, finding in found.items():
                starts = member.home(label.number) + member.layout.group(label).frames
                deceivers += [(member, int(at)) for at in starts[finding.deceptive_frames(stripe)]]
        frames.update(intact=-len(deceivers), damaged=len(deceivers))
        most = self._set.k * label.length
        return _Assembled(label.number, label.last, most, stripe, tally, frames, deceivers)

    def _next_findings(self) -> dict[Shard, Finding] | None:
        numbers = [n for m in self._members if not m.foreign and (n := m.next_number) is not None]
        if not numbers:
            return None
        found = {member: f for member in self._members if (f := member.take(min(numbers)))}
        # Files that begin alike share a stream id, and part ways at some stripe's header or label.
        self._vote({m: f.header for m, f in found.items() if f.header and not m.foreign})
        self._vote({m: f.received.label for m, f in found.items() if not m.foreign})
        # They never agree again. So a shard that does had only a hole, filled from the other file.
        agreed = {(f.header, f.received.label) for m, f in found.items() if not m.foreign}
        for member, finding in found.items():
            if (
                member.foreign
                and finding.header
                and (finding.header, finding.received.label) in agreed
            ):
                member.foreign = False
            elif member.foreign:
                member.note_absence(min(numbers))
        return {member: finding for member, finding in found.items() if not member.foreign}

    def _vote(self, claims: dict[Shard, Hashable]) -> None:
        backers: dict[Hashable, set[int]] = defaultdict(set)
        for member, claim in claims.items():
            backers[claim].add(member.number)
        if len(backers) > 1:
            first, second, *_ = sorted(backers, key=lambda claim: -len(backers[claim]))
            if self._strict and len(backers[second]) >= self._set.k:
                one_of = {claim: member for member, claim in claims.items()}
                raise AmbiguousError(one_of[first], one_of[second])
            for member, claim in claims.items():
                member.foreign = claim != first
