"""From damaged shards, in any order and among strangers, to verified stripes.

Each shard's groups are read on any thread. Then the shards vote on which file the stripe is of, it
is assembled on any thread, and a container's gate says whether it follows the stripe before.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from fecstream_codecs.base.buffers import Buffer, as_bytes, ceil_div
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import MAX_CAVEATS, UNKNOWN_END, Caveat, Report
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, GroupHeader
from fecstream_codecs.formats.container.reading.gate import Gate, Links
from fecstream_codecs.formats.container.reading.group import DecodedGroup
from fecstream_codecs.formats.container.reading.placement import Doubt
from fecstream_codecs.formats.container.reading.search.assembler import FoundGroup
from fecstream_codecs.formats.container.reading.search.tracker import track_groups
from fecstream_codecs.formats.container.reading.search.window import View
from fecstream_codecs.formats.damage import Damage
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.shards.assembly import Assembly
from fecstream_codecs.formats.shards.finding import Finding
from fecstream_codecs.formats.shards.shard import ShardSet, Stripe

_Claim = TypeVar("_Claim", bound=Hashable)


class Shard:
    """One file that claims to be this shard of the set, and what reading it has shown."""

    def __init__(
        self,
        shards: ShardSet,
        number: int,
        size: int | Callable[[], int],
        chunks: Iterable[Buffer],
        is_donor: bool = False,
    ) -> None:
        """A `size` that is not known yet is asked for at the last stripe."""
        self._measure = size if callable(size) else None
        size = 0 if callable(size) else size
        self.is_donor = is_donor
        """Whether it is only there to help, and must not outvote the others."""
        self.number, self.size, self.layout = number, size, shards.layout(number)
        self.damage = Damage(size)
        self.surplus = 0
        """How much longer the file is than it should be."""
        self.foreign = False
        """Whether it turned out to be of another file, which begins as this one does."""
        self._groups = track_groups(self.layout, chunks)
        self._ahead: tuple[FoundGroup, View] | None = None

    def next_number(self, least: int) -> int | None:
        """That of its next group, from this one on."""
        while not self._ahead or self._ahead[0].label.number < least:
            if not (ahead := next(self._groups, None)):
                return None
            self._ahead = ahead
        return self._ahead[0].label.number

    def take(self, number: int) -> tuple[FoundGroup, View] | None:
        """Its part of this stripe. Stripes are taken in order."""
        return self._ahead if self.next_number(number) == number else None

    def home(self, number: int) -> int:
        """Where its part of this stripe belongs."""
        return number * self.layout.full_size

    def note(self, number: int, finding: Finding | None) -> None:
        """The damage in its part of this stripe."""
        home = self.home(number)
        if finding is None:
            self.damage.add(home, self.home(number + 1))
            return
        is_first_slip = finding.start != home and not self.damage.ranges
        for start, end in finding.damaged or [(0, self.layout.records_size)] * is_first_slip:
            self.damage.add(home + start, home + end)
        if finding.label.last and self._measure:
            self.size = self.damage.size = self._measure()
        if finding.label.last and self.size != (
            end := home + self.layout.group(finding.label).size
        ):
            self.damage.size = max(self.size, end)
            self.surplus = self.damage.size - end
            if self.surplus or not self.damage.ranges:
                self.damage.add(min(self.size, end), self.damage.size)


class AmbiguousError(FecError):
    """There are enough shards of each of two files. `members` has one of each."""

    def __init__(self, one: Shard, other: Shard) -> None:
        super().__init__("these are the shards of two files; name those of one")
        self.members = one, other


def largest_set(numbers: Mapping[ShardSet, Collection[int]]) -> tuple[ShardSet, ShardSet | None]:
    """Given the shards that each has: the likeliest, and any other that has enough too."""

    def rank(shards: ShardSet) -> tuple[bool, int]:
        count = len(set(numbers[shards]))
        return count >= shards.k, count

    best, *others = sorted(numbers, key=rank, reverse=True)
    return best, others[0] if others and rank(others[0])[0] else None


class _Poll(NamedTuple):
    """What the shards that are ours say of one stripe."""

    label: GroupLabel
    header: bytes | None
    findings: dict[Shard, Finding]
    is_disputed: bool
    """Whether only mixtures of two versions speak for the header."""
    is_unanimous: bool


@dataclass
class _Assembled:
    poll: _Poll
    stripe: Stripe | None
    report: Report
    shares: dict[int, Buffer] = field(default_factory=dict)
    """Of a lost stripe, the rows of data that their own digests prove."""
    deceivers: list[tuple[Shard, int]] = field(default_factory=list)
    """Each frame that is wrong despite its CRC, by its place in its shard."""


class Joiner:
    """Where two files both have enough shards, `strict` raises instead of choosing."""

    def __init__(
        self, shards: ShardSet, members: Sequence[Shard], threads: int, strict: bool = False
    ) -> None:
        self._set, self._members, self._threads, self._strict = shards, members, threads, strict
        self._full, self._gate = shards.k * shards.share, Gate(Links())
        self._job_size = 3 * shards.total * shards.descriptor.group_size
        self.report, self.size = Report(), 0
        self.digest = b""
        """That of the latest stripe whose header is known. It covers all the data so far."""
        self.is_complete = False
        """Whether it has been read to its end, and nothing is lost."""

    def stripes(self) -> Iterator[Stripe]:
        """Every stripe that is verified; `report` names those left out.

        The digest vouches for the data alone, so `encode` a stripe before you use its parity.
        """
        return (stripe for stripe, _ in self._ruled() if stripe)

    def portions(self) -> Iterator[Portion]:
        """All the data that is proved, at its offsets."""
        end = 0
        for _, parts in self._ruled():
            for offset, data in parts:
                yield Portion(data, offset - end)
                end = offset + len(data)
        yield Portion(gap=self.size - end)

    def count_harm(self) -> None:
        """Some shards are damaged or missing, which the stripes may not have shown."""
        if self.report.status == "clean":
            self.report.groups.update(clean=-1, repaired=1)

    def _ruled(self) -> Iterator[tuple[Stripe | None, list[tuple[int, Buffer]]]]:
        """Each stripe if it is good, and its good data with the offsets."""
        report, number, sealed = self.report, 0, False
        for found in self._assembled():
            label, offset = found.poll.label, found.poll.label.number * self._full
            if label.number > number:
                report.groups["lost"] += label.number - number
                report.lose(number * self._full, offset)
                self._gate.skip()
            number, sealed = label.number + 1, label.last
            for member, start in found.deceivers:
                member.damage.add(start, start + member.layout.stride)
            report.add(found.report)
            header = self._linked_header(found, offset)
            most = self._set.k * max(0, label.length - self._least_length)
            self.size = offset + (header.length if header else most)
            if header and found.stripe:
                is_whole = not any(finding.damaged for finding in found.poll.findings.values())
                is_whole &= found.report.frames["intact"] == found.report.frames.total()
                report.groups["clean" if is_whole else "repaired"] += 1
                yield found.stripe, self._placed(header, dict(enumerate(found.stripe.data)))
                continue
            report.groups["lost"] += 1
            report.truncated = sealed and all(m.size < m.damage.size for m in self._members)
            yield None, (parts := self._placed(header, found.shares) if header else [])
            for start, data in parts:
                report.lose(offset, start)
                offset = start + len(data)
            # If the shards are of two files, not even its length is known to be ours.
            is_in_doubt = sealed and any(member.foreign for member in self._members)
            report.lose(offset, UNKNOWN_END if is_in_doubt else self.size)
        self.is_complete = sealed and not report.lost
        if not sealed:
            report.truncated = True
            report.lose(number * self._full, UNKNOWN_END)

    def _placed(self, header: GroupHeader, shares: dict[int, Buffer]) -> list[tuple[int, Buffer]]:
        share = ceil_div(header.length, self._set.k)
        return [
            (header.offset + row * share, as_bytes(data)[: header.length - row * share])
            for row, data in sorted(shares.items())
            if row * share < header.length
        ]

    def _linked_header(self, found: _Assembled, offset: int) -> GroupHeader | None:
        """The stripe's, if it is the next in our chain of digests. Even a lost one has copies."""
        label, stripe, sealed = found.poll.label, found.stripe, found.poll.header
        header = stripe.header if stripe else GroupHeader.unpack(sealed) if sealed else None
        if header is None or self._set.label_of(header) != label:
            self._gate.skip()
            return None
        self.digest = stripe.digest if stripe else (sealed or b"")[:16]
        layout = self._members[0].layout
        group = DecodedGroup(layout, label, 0, 0, 0.0, Report(), header=header, digest=self.digest)
        ruling = self._gate.judge(group, (offset, offset))
        if ruling.revoked_from is not None:
            self.report.lose(ruling.revoked_from, offset)
        if ruling.saw_other_version or found.poll.is_disputed:
            caveats = *self.report.caveats, Caveat("other_version", offset)
            self.report.caveats = caveats[:MAX_CAVEATS]
        return ruling.group.header

    def _assembled(self) -> Iterator[_Assembled]:
        with OrderedWorkers[_Assembled](self._threads) as workers:
            for number, found in self._findings():
                if poll := self._poll(number, found):
                    yield from workers.submit(
                        functools.partial(self._assemble, poll), self._job_size
                    )
                    if poll.label.last:
                        break
            yield from workers.drain()

    def _findings(self) -> Iterator[tuple[int, dict[Shard, Finding]]]:
        def read(
            number: int, groups: dict[Shard, tuple[FoundGroup, View]]
        ) -> tuple[int, dict[Shard, Finding]]:
            return number, {
                m: Finding.of(self._set, m.number, m.layout, *groups[m]) for m in groups
            }

        number, members = -1, self._members
        with OrderedWorkers[tuple[int, dict[Shard, Finding]]](self._threads) as workers:
            while ahead := [n for m in members if (n := m.next_number(number + 1)) is not None]:
                number = min(ahead)
                groups = {member: group for member in members if (group := member.take(number))}
                yield from workers.submit(
                    functools.partial(read, number, groups), self._job_size // 3
                )
            yield from workers.drain()

    def _poll(self, number: int, found: dict[Shard, Finding]) -> _Poll | None:
        """Files that begin alike share a stream id, and part ways at some stripe's header."""
        if not (voters := {m: finding for m, finding in found.items() if not m.foreign}):
            return None
        header = self._vote({m: f.header for m, f in voters.items() if f.header})
        likeliest = {finding.likeliest for finding in voters.values()} - {None}
        if is_disputed := header is None and len(likeliest) == 1:
            header = likeliest.pop()
        labels = {m: (f.reading(header) or f).label for m, f in found.items()}
        label = self._vote({m: labels[m] for m in voters if not m.foreign})
        assert label is not None
        backers = {
            m for m, f in found.items() if header and (f.header == header or f.reading(header))
        }
        ours = {}
        for member in self._members:
            # Two files never agree again. So a shard that does had a hole, filled from the other.
            member.foreign &= not (member in backers and labels[member] == label)
            finding = None if member.foreign else found.get(member)
            member.note(number, finding)
            # With no header to go by, a mixture of versions could pass for either.
            if finding and (header or not finding.readings) and label.length >= self._least_length:
                ours[member] = finding
        return _Poll(label, header, ours, is_disputed, len(backers) == len(self._members))

    @property
    def _least_length(self) -> int:
        return self._set.lead - HEADER_SIZE

    def _vote(self, claims: dict[Shard, _Claim]) -> _Claim | None:
        backers: dict[_Claim, set[int]] = defaultdict(set)
        for member, claim in claims.items():
            backers[claim].add(member.number)
        if not backers:
            return None
        own = {claim for member, claim in claims.items() if not member.is_donor}
        first, *others = sorted(backers, key=lambda claim: (claim not in own, -len(backers[claim])))
        if self._strict and others and len(backers[others[0]]) >= self._set.k:
            one_of = {claim: member for member, claim in claims.items()}
            raise AmbiguousError(one_of[first], one_of[others[0]])
        for member, claim in claims.items():
            member.foreign = claim != first
        return first

    def _assemble(self, poll: _Poll) -> _Assembled:
        findings, label = list(poll.findings.values()), poll.label
        if not findings:
            return _Assembled(poll, None, Report(load=1.0))
        assembly = Assembly(self._set, label, poll.header, findings)
        result = _Assembled(poll, assembly.stripe, assembly.report)
        if assembly.stripe and self._set.version == 1:
            assembly.stripe.encode()
            for member, finding in poll.findings.items():
                starts = member.home(label.number) + member.layout.group(label).frames
                wrong = starts[assembly.deceptive_frames(finding)].tolist()
                result.deceivers += [(member, start) for start in wrong]
        elif not assembly.stripe and poll.is_unanimous and not poll.is_disputed:
            proved = ((n, group) for n, group in assembly.proved.items() if n < self._set.k)
            result.shares = {n: as_bytes(group.data)[HEADER_SIZE:] for n, group in proved}
        census, lies = np.sum([f.census for f in findings], axis=0).tolist(), len(result.deceivers)
        absent = self._set.total - len({finding.number for finding in findings})
        result.report.frames = Counter(
            intact=census[Doubt.INTACT] - lies,
            damaged=sum(census[Doubt.NOISY : Doubt.MISSING]) + lies,
            missing=census[Doubt.MISSING] + absent * sum(findings[0].census),
        )
        return result
