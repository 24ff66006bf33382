"""Reading a set of shards from among some files, and writing those that it lacks."""

import contextlib
import errno
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from fecstream import files
from fecstream.storage.names import shard_name, shard_stem
from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.places.sources import Source
from fecstream.storage.rules import Intent
from fecstream.storage.steps.acting import Draft, Pen
from fecstream.storage.steps.deciding import is_more_than_slips
from fecstream.storage.steps.facts import Action, Deed, Judgement, SetFacts, Stray
from fecstream.storage.steps.telling import tell
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError, FormatError, UncorrectableError, printable
from fecstream_codecs.formats.container.api import begins_with_record, read_descriptor
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.shards.api import AmbiguousError, Joiner, Shard, ShardSet, identify

_READ_IN_ALL = 32 * 1024 * 1024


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
        self.unreachable: list[OSError] = []
        """Failures to read a file that say nothing about what it holds."""
        with contextlib.ExitStack() as stack:
            sets = self._sort([*places, *donors], stack)
            self._set = _largest(sets, strict)
            self._members = [self._member(*entry) for entry in sets.pop(self._set)]
            self._strangers = [place.name for others in sets.values() for place, *_ in others]
            self._joiner = Joiner(self._set, [m.shard for m in self._members], threads, strict)
            self._stack = stack.pop_all()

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
            raise self.unreachable[0]
        if not sets:
            raise FormatError(
                "; ".join(map(files.describe, self._failures)) or "no shards were given"
            )
        return sets

    def _note_failure(self, place: Place, error: OSError) -> None:
        """A dead or absent disk is what shards are for, but a network may come back."""
        self._failures.append(error)
        is_dead_disk = isinstance(place, LocalPlace) and error.errno == errno.EIO
        if not (is_dead_disk or isinstance(error, FileNotFoundError | IsADirectoryError)):
            self.unreachable.append(error)

    def _member(self, place: Place, source: Source, number: int) -> _Member:
        def chunks() -> Iterator[Buffer]:
            try:
                yield from source.chunks(size=step)
            except OSError as error:
                self._note_failure(place, error)

        # Whole groups, which then need no copying, as many as all the shards can afford.
        layout = self._set.layout(number)
        group = layout.full_size
        step = group * max(1, min(files.CHUNK, _READ_IN_ALL // self._set.total) // group)
        step = max(step, 64 * 1024)
        return _Member(place, source, Shard(self._set, number, source.size, chunks()))

    def refuse_as_output(self, output: Place) -> None:
        if any(member.place.is_same_file(output) for member in self._members):
            raise FecError(f"{printable(output.name)} is both one of the shards and the output")

    def portions(self) -> Iterator[Portion]:
        """The data, up to the first loss. Then, after reading on, UncorrectableError."""
        try:
            for stripe in self._joiner.stripes():
                if not self._joiner.report.lost:
                    yield from map(Portion, stripe.data)
        except AmbiguousError as error:
            places = {member.shard: member.place for member in self._members}
            raise _two_files(*(places[shard] for shard in error.members)) from None
        if self._joiner.report.lost:
            raise (
                self.unreachable[0] if self.unreachable else UncorrectableError(self._joiner.report)
            )

    def read_through(self) -> bool:
        """Returns whether all the data is there."""
        for _ in self._joiner.stripes():
            pass
        return not self._joiner.report.lost

    @property
    def _everyone(self) -> list[_Member]:
        return [member for member in self._members if not member.shard.foreign]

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
    def _damaged(self) -> list[_Member]:
        return [member for member in self._ours if member.shard.damage.ranges]

    def facts(self) -> SetFacts:
        """Once the stripes have been read."""
        report, present = self._joiner.report, {member.shard.number for member in self._ours}
        missing = tuple(number for number in range(self._set.total) if number not in present)
        if (self._damaged or missing) and report.status == "clean":  # The stripes do not show it.
            report.groups.update(clean=-1, repaired=1)
        strays = (Stray(m.place.name, m.shard.surplus) for m in self._damaged)
        return SetFacts(
            name=self._name,
            kind="shards",
            size=self._joiner.size,
            differs=report.status != "clean",
            report=report,
            damage={member.place.name: member.shard.damage for member in self._ours},
            layout={"stream_id": self._set.descriptor.stream_id.hex()},
            k=self._set.k,
            m=self._set.m,
            shards=tuple(member.place.name for member in self._ours),
            damaged=tuple(member.place.name for member in self._damaged),
            missing=missing,
            foreign=(*self._strangers, *(m.place.name for m in self._members if m.shard.foreign)),
            strays=tuple(stray for stray in strays if stray.size),
            failures=tuple(self._failures),
            is_unreachable=bool(self.unreachable),
        )

    def joined(self) -> Result:
        return tell(self.facts(), Judgement(Action.LEAVE), Intent(), Deed(is_written=True))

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

    def renew(self, homes: dict[int, Place], spared: Collection[str], pen: Pen) -> None:
        """Rewrite the damaged shards, and create the missing ones at their `homes`."""
        readers = [self._member(m.place, m.source, m.shard.number) for m in self._everyone]
        joiner = Joiner(self._set, [member.shard for member in readers], self._threads)
        drafts: list[tuple[int, Place, Source | None]]
        drafts = [
            (m.shard.number, m.place, m.source) for m in self._damaged if m.place.name not in spared
        ]
        drafts += [(n, home, self._unrecognised.get(home)) for n, home in homes.items()]
        with contextlib.ExitStack() as stack:
            outs = [
                (
                    number,
                    self._set.layout(number),
                    stack.enter_context(self._draft(place, old, pen)),
                )
                for number, place, old in drafts
            ]
            for stripe in joiner.stripes():
                for number, layout, out in outs:
                    if out:
                        files.write_all(out, stripe.group(number, layout))
            if joiner.report.lost:
                raise (
                    self.unreachable[0]
                    if self.unreachable
                    else files.modified_meanwhile(self._name)
                )

    def _draft(self, place: Place, old: Source | None, pen: Pen) -> Draft:
        if folder := pen.intent.output:
            pen = Pen(replace(pen.intent, output=folder.child(place.basename)))
        return pen.successor(place, old, self._model()[0].source.status)

    def name_in(self, folder: Place, number: int, intent: Intent) -> Place:
        """What to call a missing shard. Only what is left of that shard may have the name."""
        stem, stream_id = self._model()[1], self._set.descriptor.stream_id.hex()
        for name in (stem, stream_id) if stem is not None else (stream_id,):
            place = folder.child(shard_name(name, number, self._set.total))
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


def _largest(sets: dict[ShardSet, list[tuple[Place, Source, int]]], strict: bool) -> ShardSet:
    def rank(shards: ShardSet) -> tuple[bool, int]:
        count = len({number for *_, number in sets[shards]})
        return count >= shards.k, count

    best, *others = sorted(sets, key=rank, reverse=True)
    if strict and others and rank(others[0])[0]:
        raise _two_files(sets[best][0][0], sets[others[0]][0][0])
    return best


def _two_files(one: Place, other: Place) -> FecError:
    return FecError(
        printable(
            f"these are shards of two files, such as {one.name} and {other.name}; name those of one"
        )
    )
