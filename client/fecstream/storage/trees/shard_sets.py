"""Sorting the shards that a run has come across into sets."""

import functools
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from fecstream.storage.kinds.replacing import superseded
from fecstream.storage.kinds.set_target import SetTarget
from fecstream.storage.kinds.shard_versions import date_of, versions_of
from fecstream.storage.names import set_name, stage_of
from fecstream.storage.places import Place
from fecstream.storage.trees.walking import Entry, Role
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.formats.shards.api import ShardSet


@dataclass
class _Set:
    """Shards that belong together, and files that are only named like them."""

    shards: ShardSet
    digest: bytes | None
    """Of its data, if any of its shards shows that."""
    entries: list[Entry] = field(default_factory=list)
    numbers: set[int] = field(default_factory=set)

    def take(self, other: "_Set") -> None:
        self.entries += other.entries
        self.numbers |= other.numbers
        self.digest = self.digest or other.digest

    @property
    def names(self) -> set[tuple[str, str]]:
        """What it is called on each disk: the subfolder, and the stem."""
        return {
            (e.relative.removesuffix(e.place.basename), _family(e.place)[1]) for e in self.entries
        }

    @property
    def stems(self) -> set[str]:
        return {stem for _, stem in self.names}

    @property
    def folders(self) -> set[str]:
        return {_family(entry.place)[0] for entry in self.entries}

    @functools.cached_property
    def date(self) -> int:
        return date_of(entry.place for entry in self.entries)

    def is_other_than(self, other: "_Set") -> bool:
        return self.shards != other.shards or len({self.digest, other.digest} - {None}) > 1


class ShardSorter:
    """`folders` are those that the user named."""

    def __init__(self, folders: Sequence[Place]) -> None:
        self._folders = folders
        self._sidecars: dict[Place, Place] = {}
        self._failures: list[str] = []
        self._found: list[tuple[Entry, tuple[ShardSet, int] | None]] = []

    def add(
        self, entry: Entry, identity: tuple[ShardSet, int] | None, sidecar: Place | None
    ) -> None:
        """`identity` is None for a file that has only its name to show that it was a shard."""
        if sidecar:
            self._sidecars[entry.place] = sidecar
        self._found.append((entry, identity))

    @property
    def pending(self) -> list[str]:
        """The shards that a replacement of their set has yet to give their names."""
        return [entry.place.name for entry, _ in self._found if stage_of(entry.place.basename)]

    @property
    def most_places(self) -> int:
        """That `split` has dealt any of the sets over."""
        return max((identity[0].places for _, identity in self._found if identity), default=0)

    def note_failure(self, result: Result) -> None:
        """A folder that is there but cannot be read may hold any shard that seems to be missing."""
        if is_unread(result):
            self._failures.append(result.path)

    def sets(self) -> tuple[list[SetTarget], list[Entry]]:
        """And the files named like shards whose sidecars are all that can speak for them."""
        left = superseded([entry.place for entry, _ in self._found])
        counted = [(entry, identity) for entry, identity in self._found if entry.place not in left]
        families = list(map(_merged, _parts([(e, *who) for e, who in counted if who])))
        everyone, strays = [found for family in families for found in family], []
        by_folder = {_family(e.place): found for found in everyone for e in found.entries}
        by_name = {name: found for (_, name), found in by_folder.items()}
        lone: list[SetTarget] = []
        for entry in (entry for entry, identity in counted if identity is None):
            family = _family(entry.place)
            if found := by_folder.get(family) or by_name.get(family[1]):
                found.entries.append(entry)
            elif entry.role in (Role.PROTECTED, Role.GONE):
                strays.append(entry)
            else:
                lone.append(SetTarget((entry.place,), entry.named))
        namesakes = defaultdict(list)
        for found in everyone:
            for name in found.names if not all(entry.named for entry in found.entries) else ():
                namesakes[name].append(found)
        spread = Counter[str]()
        for folders in (found.folders for found in everyone):
            for folder in folders:
                spread[folder] = max(spread[folder], len(folders))
        targets = [
            self._target(
                f, family, [o for n in f.names for o in namesakes[n] if o.is_other_than(f)], spread
            )
            for family in families
            for f in family
        ]
        return targets + lone, strays

    def _target(
        self, found: _Set, family: list[_Set], rivals: list[_Set], spread: Counter[str]
    ) -> SetTarget:
        places = [entry.place for entry in found.entries if entry.role is not Role.GONE]
        copies = (other for other in family if other is not found)
        return SetTarget(
            tuple(places),
            named=all(entry.named for entry in found.entries),
            sidecars={e.place: s for e in found.entries if (s := self._sidecars.get(e.place))},
            donors=tuple(entry.place for other in copies for entry in other.entries),
            folders=tuple(self._folders),
            most_together=max(Counter(entry.root for entry in found.entries).values()),
            places_seen=max(spread[folder] for folder in found.folders),
            relative=found.entries[0].relative.removesuffix(found.entries[0].place.basename),
            unread=tuple(self._failures),
            digest=found.digest,
            date=found.date if rivals else None,
            is_outdated=any(rival.date > found.date for rival in rivals),
        )


def is_unread(result: Result) -> bool:
    return result.outcome == "error" and not result.facts.get("absent")


def _family(place: Place) -> tuple[str, str]:
    """Its folder, and what it would share with the names of its set."""
    return place.sibling("").address, set_name(place.basename)


def _parts(shards: list[tuple[Entry, ShardSet, int]]) -> list[list[_Set]]:
    """For each layout, the shards that have one folder, name and version."""
    # All the data of a short set goes into its layout.
    versions = versions_of(entry.place for entry, of, _ in shards if not of.descriptor.short)
    nearby = {(*_family(place), version.shards): version for place, version in versions.items()}
    parts: dict[ShardSet, dict[Hashable, _Set]] = defaultdict(dict)
    for entry, of, number in shards:
        version = versions.get(entry.place) or nearby.get((*_family(entry.place), of))
        part = _Set(of, version.digest if version else None)
        part = parts[of].setdefault((_family(entry.place), part.digest), part)
        part.take(_Set(of, None, [entry], {number}))
    return [list(family.values()) for family in parts.values()]


def _merged(parts: list[_Set]) -> list[_Set]:
    """Equal data gives equal shards, so parts are one set only if their numbers do not clash.

    Those of one name and subfolder come together first, and then those of one name.
    """

    def share_stem(one: _Set, other: _Set) -> bool:
        return not one.stems.isdisjoint(other.stems)

    def may_be_renamed(one: _Set, other: _Set) -> bool:
        """`split` gave a set's places one name, so there another is a copy's."""
        return one.shards.places < 2 or share_stem(one, other) or "" in one.stems | other.stems

    def share_name(one: _Set, other: _Set) -> bool:
        return not one.names.isdisjoint(other.names)

    # Names say little of a set that was spread by hand, unless it has several versions.
    by_name = parts[0].shards.places > 1 or len({part.digest for part in parts} - {None}) > 1
    for are_related in *[share_name, share_stem] * by_name, may_be_renamed:
        sets: list[_Set] = []
        for part in sorted(parts, key=lambda part: -len(part.numbers)):
            alike = [one for one in sets if are_related(one, part) and not one.is_other_than(part)]
            fitting = [found for found in alike if found.numbers.isdisjoint(part.numbers)]
            # A copy of a single shard, once it is clear that no set lacks it.
            is_spare = len(part.numbers) == 1 and part.shards.total > 2
            is_spare &= are_related is may_be_renamed
            if home := next(iter(fitting or (alike if is_spare else [])), None):
                home.take(part)
            else:
                sets.append(part)
        parts = sets
    return parts
