"""Reading a set of shards from among some files."""

import contextlib
import errno
import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from fecstream import files
from fecstream.storage.kinds.shard_versions import date_of, versions_of
from fecstream.storage.names import set_name, shard_name, shard_stem
from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.places.sources import Source
from fecstream.storage.rules import Intent
from fecstream.storage.steps.deciding import is_more_than_slips
from fecstream.storage.steps.facts import SetFacts, Stray
from fecstream.storage.steps.telling import as_joined
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError, FormatError, UncorrectableError, printable
from fecstream_codecs.formats.container.api import begins_with_record, read_descriptor
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.shards.api import (
    AmbiguousError,
    Joiner,
    Shard,
    ShardSet,
    Stripe,
    identify,
    largest_set,
)

_READ_IN_ALL = 32 * 1024 * 1024
# For each byte of the shards. A damaged or forged label could ask for exabytes.
_MOST_ZEROS = 2**14


@dataclass
class _Member:
    place: Place
    source: Source
    shard: Shard


class Gathering:
    """The largest set among some files. Use it as a context manager, and read it once."""

    def __init__(
        self,
        places: Sequence[Place],
        threads: int,
        strict: bool = True,
        donors: Collection[Place] = (),
    ) -> None:
        """`strict` refuses to choose between two whole sets. `donors` are only read from."""
        self._threads, self._donors = threads, donors
        self._failures: list[Exception] = []
        self._unrecognised: dict[Place, Source] = {}
        self.unreachable: dict[Place, OSError] = {}
        """Failures to read a file that say nothing about what it holds."""
        with contextlib.ExitStack() as stack:
            sets = self._sort([*places, *donors], stack)
            self.set = _largest(sets, strict)
            self._members = [self._member(*entry) for entry in sets.pop(self.set)]
            self._strangers = [place for others in sets.values() for place, *_ in others]
            self._digests = self._final_digests(strict)
            self._joiner = Joiner(self.set, [m.shard for m in self._members], threads, strict)
            self._stack = stack.pop_all()

    def _final_digests(self, strict: bool) -> dict[Place, bytes]:
        """Damage could hide from the vote that two versions each have enough shards."""
        members = () if self.set.descriptor.short else self._members
        digests = {
            p: version.digest for p, version in versions_of(m.place for m in members).items()
        }
        versions = defaultdict[bytes, dict[int, Place]](dict)
        for member in (member for member in members if member.place in digests):
            versions[digests[member.place]][member.shard.number] = member.place
        whole = [list(shards.values()) for shards in versions.values() if len(shards) >= self.set.k]
        if strict and len(whole) > 1:
            raise _two_files(whole[0][0], whole[1][0])
        return digests

    def __enter__(self) -> "Gathering":
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def _sort(
        self, places: Sequence[Place], stack: contextlib.ExitStack
    ) -> dict[ShardSet, list[tuple[Place, Source, int]]]:
        sets = defaultdict(list)
        for place in {place.address: place for place in places}.values():
            try:
                source = stack.enter_context(place.open())
                descriptor = read_descriptor(source)
                if identity := descriptor and identify(descriptor):
                    sets[identity[0]].append((place, source, identity[1]))
                    continue
                source.close()
                if descriptor is None:
                    self._unrecognised[place] = source
                self._failures.append(FormatError(f"{place.name} is not a shard"))
            except OSError as error:
                self._note_failure(place, error)
            except FormatError as error:
                self._failures.append(FormatError(f"{place.name}: {error}"))
        if not sets and self.unreachable:
            raise self._obstacle
        if not sets:
            raise FormatError(
                "; ".join(map(files.describe, self._failures)) or "no shards were given"
            )
        return sets

    @property
    def _obstacle(self) -> OSError:
        return next(iter(self.unreachable.values()))

    def _note_failure(self, place: Place, error: OSError) -> None:
        """A dead or absent disk is what shards are for, but a network may come back."""
        self._failures.append(error)
        is_dead_disk = isinstance(place, LocalPlace) and error.errno == errno.EIO
        if not (is_dead_disk or isinstance(error, FileNotFoundError | IsADirectoryError)):
            self.unreachable[place] = error

    def _member(self, place: Place, source: Source, number: int) -> _Member:
        def chunks() -> Iterator[Buffer]:
            try:
                yield from source.chunks(size=step)
            except OSError as error:
                self._note_failure(place, error)

        # Whole groups, which then need no copying, as many as all the shards can afford.
        layout = self.set.layout(number)
        group = layout.full_size
        step = group * max(1, min(files.CHUNK, _READ_IN_ALL // self.set.total) // group)
        step = max(step, 64 * 1024)
        shard = Shard(self.set, number, source.size, chunks(), is_donor=place in self._donors)
        return _Member(place, source, shard)

    def refuse_as_output(self, output: Place) -> None:
        if any(member.place.is_same_file(output) for member in self._members):
            raise FecError(f"{printable(output.name)} is both one of the shards and the output")

    def portions(self, *, salvage: bool = False) -> Iterator[Portion]:
        """The data, up to the first loss. Then, after reading on, UncorrectableError.

        With `salvage`, all that is proved, and gaps for the rest.
        """
        joiner, sources = self._joiner, (member.source for member in self._members)
        try:
            shown = (part for part in joiner.portions() if salvage or not joiner.report.lost)
            yield from check_zeros(shown, sources)
        except AmbiguousError as error:
            places = {member.shard: member.place for member in self._members}
            raise _two_files(*(places[shard] for shard in error.members)) from None
        if self._joiner.report.lost and self.unreachable and not salvage:
            raise self._obstacle
        if self._joiner.report.lost and not salvage:
            raise UncorrectableError(self._joiner.report)

    @property
    def digest(self) -> bytes:
        return self._joiner.digest

    def stripes(self) -> Iterator[Stripe]:
        return self._joiner.stripes()

    def stripes_again(self) -> Iterator[Stripe]:
        """Raises unless they are all still there, and as they were."""
        readers = [self._member(m.place, m.source, m.shard.number) for m in self._members]
        joiner = Joiner(self.set, [member.shard for member in readers], self._threads)
        yield from joiner.stripes()
        if joiner.report.lost or joiner.digest != self._joiner.digest:
            raise self._obstacle if self.unreachable else files.modified_meanwhile(self._name)

    def read_through(self) -> bool:
        """Returns whether all the data is there."""
        for _ in self._joiner.stripes():
            pass
        return not self._joiner.report.lost

    @property
    def _everyone(self) -> list[_Member]:
        """One that ends as another version does is that one's, though the vote may not see it."""
        ours = self._joiner.digest if self._joiner.is_complete else None
        return [
            member
            for member in self._members
            if not member.shard.foreign and ours in (None, self._digests.get(member.place, ours))
        ]

    @property
    def _foreign(self) -> list[Place]:
        ours = {member.place for member in self._everyone}
        return self._strangers + [m.place for m in self._members if m.place not in ours]

    @property
    def _ours(self) -> list[_Member]:
        return [member for member in self._everyone if member.place not in self._donors]

    @property
    def ruined(self) -> list[Place]:
        """The files in which no record survives."""
        return list(self._unrecognised)

    @property
    def sources(self) -> dict[Place, Source]:
        """The files that have turned out to be of the set."""
        return {member.place: member.source for member in self._ours}

    @property
    def numbers(self) -> dict[Place, int]:
        return {member.place: member.shard.number for member in self._ours}

    @property
    def missing(self) -> tuple[int, ...]:
        return tuple(sorted(set(range(self.set.total)).difference(self.numbers.values())))

    def source_at(self, place: Place) -> Source | None:
        """The shard that was read there, or what is left of one."""
        return self.sources.get(place) or self._unrecognised.get(place)

    @property
    def rights(self) -> os.stat_result | None:
        """For a new shard."""
        return self._model()[0].source.status

    @property
    def _damaged(self) -> list[_Member]:
        return [member for member in self._ours if member.shard.damage.ranges]

    def facts(self) -> SetFacts:
        """Once the stripes have been read."""
        report, missing, descriptor = self._joiner.report, self.missing, self.set.descriptor
        if self._damaged or missing:
            self._joiner.count_harm()
        strays = (Stray(m.place.name, m.shard.surplus) for m in self._damaged)
        return SetFacts(
            name=self._name,
            kind="shards",
            size=self._joiner.size,
            differs=report.status != "clean",
            report=report,
            damage={member.place.name: member.shard.damage for member in self._ours},
            layout={"stream_id": descriptor.stream_id.hex(), "format_version": self.set.version}
            | (
                {"pipeline": descriptor.pipeline, "places": self.set.places}
                if self.set.places
                else {}
            ),
            k=self.set.k,
            m=self.set.m,
            shards=tuple(member.place.name for member in self._ours),
            damaged=tuple(member.place.name for member in self._damaged),
            missing=missing,
            foreign=tuple(place.name for place in self._foreign),
            strays=tuple(stray for stray in strays if stray.size),
            failures=tuple(self._failures),
            is_unreachable=bool(self.unreachable),
        )

    def joined(self) -> Result:
        newer = newer_namesakes(self._model()[1], self.sources, self._foreign)
        return as_joined(self.facts(), newer)

    @property
    def _name(self) -> str:
        first, stem = self._model()
        return first.place.name if stem is None else first.place.sibling(f"{stem}.*.shard").name

    def _model(self) -> tuple[_Member, str | None]:
        """A shard to name others after."""
        for member in self._ours:
            if (stem := shard_stem(member.place.basename, member.shard.number)) is not None:
                return member, stem
        return self._ours[0], None

    def name_in(self, folder: Place, number: int, intent: Intent) -> Place:
        """What to call a missing shard. Only what is left of that shard may have the name."""
        stem, stream_id = self._model()[1], self.set.descriptor.stream_id.hex()
        for name in (stem, stream_id) if stem is not None else (stream_id,):
            place = folder.child(shard_name(name, number, self.set.total))
            if not place.is_file() or self._is_ruined_shard(place, intent):
                return place
        raise FileExistsError(errno.EEXIST, "already exists, and is not this shard", place.name)

    def _is_ruined_shard(self, place: Place, intent: Intent) -> bool:
        """With no record left, little but its name and size can say so."""
        if (ruin := self._unrecognised.get(place)) is None:
            return False
        sizes = [member.source.size for member in self._ours]
        is_too_large = is_more_than_slips(max(sizes), ruin.size - max(sizes))
        if ruin.size in sizes or not (intent.scrubbing or is_too_large):
            return True
        with place.open() as source:
            return begins_with_record(source) or source.is_blank()


def check_zeros(portions: Iterable[Portion], shards: Iterable[Source]) -> Iterator[Portion]:
    room = _MOST_ZEROS * (2**20 + sum(source.size for source in shards))
    for portion in portions:
        if (room := room - portion.gap) < 0:
            raise FormatError("these shards claim to have lost far more than they hold")
        yield portion


def newer_namesakes(stem: str | None, ours: Iterable[Place], others: Iterable[Place]) -> list[str]:
    date = date_of(ours)
    return [one.name for one in others if set_name(one.basename) == stem and date_of([one]) > date]


def _largest(sets: dict[ShardSet, list[tuple[Place, Source, int]]], strict: bool) -> ShardSet:
    best, rival = largest_set({key: [n for *_, n in found] for key, found in sets.items()})
    if strict and rival:
        raise _two_files(sets[best][0][0], sets[rival][0][0])
    return best


def _two_files(one: Place, other: Place) -> FecError:
    problem = f"these are shards of two files, such as {one.name} and {other.name}"
    has_own_name = set_name(one.basename) != set_name(other.basename)
    return FecError(
        printable(f"{problem}; name those of one" + ", or give its --name" * has_own_name)
    )
