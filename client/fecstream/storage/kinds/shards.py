"""Writing, joining, verifying and repairing sets of shards."""

import contextlib
import errno
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

from fecstream import files
from fecstream.storage.names import SHARD, shard_name, shard_stem
from fecstream.storage.places import Place
from fecstream.storage.places.sources import Source
from fecstream.storage.targets import siblings
from fecstream.storage.verdicts.result import Result, outcome_of
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError, FormatError, UncorrectableError
from fecstream_codecs.formats.container.identity import read_descriptor
from fecstream_codecs.formats.pieces import Piece
from fecstream_codecs.formats.shards.joiner import Joiner, Shard, ambiguous
from fecstream_codecs.formats.shards.shard import ShardSet, identify, row_size
from fecstream_codecs.formats.shards.splitter import split_stream

_READ_IN_ALL = 32 * 1024 * 1024


def write_shards(
    chunks: Iterable[Buffer],
    k: int,
    m: int,
    folder: Place,
    stem: str,
    force: bool,
    threads: int,
    like: os.stat_result | None = None,
) -> list[str]:
    row_size(k, m)  # Refuses impossible numbers before anything is created.
    if "/" in stem:
        raise FecError("the shards' name cannot hold a /; the folder is given apart")
    places = [folder.child(shard_name(stem, number, k + m)) for number in range(k + m)]
    folder.make_folder()
    if older := sorted({s.name for s in siblings(places[0])} - {place.name for place in places}):
        # Left there, they could outvote the new set, and `join` would give the old data.
        problem = (
            f"is from a set of another size; remove that set's {len(older)} spare shards first"
        )
        raise FileExistsError(errno.EEXIST, problem, older[0])
    with contextlib.ExitStack() as stack:
        outs = [stack.enter_context(place.create(force, like)) for place in places]
        for parts in split_stream(chunks, k, m, threads):
            for out, part in zip(outs, parts, strict=True):
                files.write_all(out, part)
                files.start_writeback(out)
        for out in outs:  # A full disk must show before any shard replaces an older one.
            os.fsync(out.fileno())
    return [place.name for place in places]


@dataclass
class _Member:
    place: Place
    source: Source
    shard: Shard


class Gathering:
    """The largest set among some files. Use it as a context manager, and read it once."""

    def __init__(self, places: Sequence[Place], threads: int, strict: bool = True) -> None:
        self._notes: list[str] = []
        self._unrecognised: dict[str, Source] = {}
        with contextlib.ExitStack() as stack:
            sets = self._sort(places, stack)
            self._set = _largest(sets)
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
                    self._unrecognised[place.address] = source
                self._notes.append(f"{place.name} is not a shard")
            except OSError as error:  # A disk that is gone is what shards are for.
                self._notes.append(files.describe(error))
            except FormatError as error:
                self._notes.append(f"{place.name}: {error}")
        if not sets:
            raise FormatError("; ".join(self._notes) or "no shards were given")
        return sets

    def _member(self, place: Place, source: Source, number: int) -> _Member:
        def chunks() -> Iterator[Buffer]:
            try:
                yield from source.chunks(size=step)
            except OSError as error:
                self._notes.append(files.describe(error))

        # Whole groups, which then need no copying, as many as all the shards can afford.
        layout = self._set.layout(number)
        group = layout.group_size(layout.descriptor.group_size, last=False)
        step = group * max(1, min(files.CHUNK, _READ_IN_ALL // self._set.total) // group)
        step = max(step, 64 * 1024)
        return _Member(place, source, Shard(self._set, number, source.size, chunks()))

    def includes(self, path: Path) -> bool:
        known = (member.source.status for member in self._members)
        return path.exists() and any(s and os.path.samestat(s, path.stat()) for s in known)

    def pieces(self) -> Iterator[Piece]:
        """The data, up to the first loss. Then, after reading on, UncorrectableError."""
        for stripe in self._joiner.stripes():
            if not self._joiner.report.lost:
                yield from map(Piece, stripe.data)
        if self._joiner.report.lost:
            raise UncorrectableError(self._joiner.report)

    def verify(self) -> Result:
        for _ in self._joiner.stripes():
            pass
        return self.result(written=False)

    @property
    def _ours(self) -> list[_Member]:
        return [member for member in self._members if not member.shard.foreign]

    @property
    def _damaged(self) -> list[_Member]:
        return [member for member in self._ours if member.shard.damage.ranges]

    @property
    def _missing(self) -> list[int]:
        present = {member.shard.number for member in self._ours}
        return [number for number in range(self._set.total) if number not in present]

    def result(self, written: bool) -> Result:
        """Once the stripes have been read."""
        report, (k, m, _), missing = self._joiner.report, self._set, self._missing
        damaged = [member.place.name for member in self._damaged]
        foreign = self._strangers + [m.place.name for m in self._members if m.shard.foreign]
        if damaged and report.status == "clean":  # Only their metadata is.
            report.groups.update(clean=-1, repaired=1)
        notes = [f"damaged: {', '.join(damaged)}"] if damaged else []
        if len(missing) > m:
            notes.append(f"it takes {k} of the {k + m} shards, and {k + m - len(missing)} are here")
        elif missing:
            notes.append(f"missing: shard {', '.join(map(str, missing))}")
        if foreign:
            notes.append(f"ignored, as shards of another file: {', '.join(foreign)}")
        facts = {
            "k": k,
            "m": m,
            "stream_id": self._set.descriptor.stream_id.hex(),
            "shards": [member.place.name for member in self._ours],
            "damaged_shards": damaged,
            "missing_shards": missing,
            "foreign_shards": foreign,
        }
        damage = {member.place.name: member.shard.damage for member in self._ours}
        outcome, size = outcome_of(report, written), self._joiner.size
        return Result(
            self._name, "shards", outcome, report, size, notes + self._notes, damage, facts
        )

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

    def renew(self, force: bool, threads: int) -> list[str]:
        """After `verify`, rewrite damaged shards and create missing ones. Returns the new names."""
        for member in self._damaged:  # An archive may hold a shard, and that does not make it one.
            if member.shard.surplus and not (force or member.place.name.endswith(SHARD)):
                raise FecError(
                    f"{member.shard.surplus:,} bytes of {member.place.name} lie outside its shard, "
                    f"and its name does not end in {SHARD}; -f drops them"
                )
        again = [self._member(m.place, m.source, m.shard.number).shard for m in self._ours]
        joiner, created = Joiner(self._set, again, threads), []
        with contextlib.ExitStack() as stack:
            drafts: list[tuple[int, contextlib.AbstractContextManager[FileIO]]]
            drafts = [(m.shard.number, m.place.rewrite(m.source)) for m in self._damaged]
            for number in self._missing:
                place, old = self._home(number)
                like = self._model()[0].source.status
                drafts.append((number, place.rewrite(old) if old else place.create(False, like)))
                created.append(place.name)
            outs = [(n, self._set.layout(n), stack.enter_context(draft)) for n, draft in drafts]
            for stripe in joiner.stripes():
                for number, layout, out in outs:
                    files.write_all(out, stripe.group(number, layout))
            if joiner.report.lost:
                raise files.modified_meanwhile(self._name)
        return created

    def _home(self, number: int) -> tuple[Place, Source | None]:
        """Where a missing shard goes, and what is left of it there, if anything."""
        model, stem = self._model()
        stream_id = self._set.descriptor.stream_id.hex()
        for name in (stem, stream_id) if stem is not None else (stream_id,):
            place = model.place.sibling(shard_name(name, number, self._set.total))
            if place.address in self._unrecognised or not place.is_file():
                return place, self._unrecognised.get(place.address)
        raise FileExistsError(errno.EEXIST, "already exists, and is not this shard", place.name)


def _largest(sets: dict[ShardSet, list[tuple[Place, Source, int]]]) -> ShardSet:
    def rank(shards: ShardSet) -> tuple[bool, int]:
        count = len({number for *_, number in sets[shards]})
        return count >= shards.k, count

    best, *others = sorted(sets, key=rank, reverse=True)
    if others and rank(best) == rank(others[0]) and rank(best)[0]:
        raise ambiguous()
    return best


def heal_shards(places: Sequence[Place], write: bool, force: bool, threads: int) -> Result:
    with Gathering(places, threads, strict=False) as gathering:
        result = gathering.verify()
        if write and result.outcome == "repairable":
            created, result.outcome = gathering.renew(force, threads), "repaired"
            result.notes += [f"created {', '.join(created)}"] if created else []
        return result
