"""Sorting the shards that a run has come across into sets."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from fecstream.storage.kinds.replacing import superseded
from fecstream.storage.kinds.set_target import SetTarget
from fecstream.storage.names import set_name, stage_of
from fecstream.storage.places import Place
from fecstream.storage.trees.walking import Entry, Role
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.formats.shards.api import ShardSet


@dataclass
class _Set:
    """Shards that belong together, and files that are only named like them."""

    shards: ShardSet
    entries: list[Entry] = field(default_factory=list)
    numbers: set[int] = field(default_factory=set)

    def take(self, other: "_Set") -> None:
        self.entries += other.entries
        self.numbers |= other.numbers


class ShardSorter:
    """`folders` are those that the user named."""

    def __init__(self, folders: Sequence[Place]) -> None:
        self._folders = folders
        self._parts: dict[ShardSet, dict[tuple[str, str], _Set]] = defaultdict(dict)
        self._unreadable: list[Entry] = []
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

    def _sort(self, entry: Entry, identity: tuple[ShardSet, int] | None) -> None:
        if identity is None:
            self._unreadable.append(entry)
            return
        shards, number = identity
        part = self._parts[shards].setdefault(_family(entry.place), _Set(shards))
        part.take(_Set(shards, [entry], {number}))

    def note_failure(self, result: Result) -> None:
        """A folder that is there but cannot be read may hold any shard that seems to be missing."""
        if is_unread(result):
            self._failures.append(result.path)

    def sets(self) -> tuple[list[SetTarget], list[Entry]]:
        """And the files named like shards whose sidecars are all that can speak for them."""
        left = superseded([entry.place for entry, _ in self._found])
        for entry, identity in self._found:
            if entry.place not in left:
                self._sort(entry, identity)
        families = [_merged(list(parts.values())) for parts in self._parts.values()]
        everyone, strays = [found for family in families for found in family], []
        by_folder = {_family(e.place): found for found in everyone for e in found.entries}
        by_name = {name: found for (_, name), found in by_folder.items()}
        lone: list[SetTarget] = []
        for entry in self._unreadable:
            family = _family(entry.place)
            if found := by_folder.get(family) or by_name.get(family[1]):
                found.entries.append(entry)
            elif entry.role in (Role.PROTECTED, Role.GONE):
                strays.append(entry)
            else:
                lone.append(SetTarget((entry.place,), entry.named))
        return [self._target(f, family) for family in families for f in family] + lone, strays

    def _target(self, found: _Set, family: list[_Set]) -> SetTarget:
        places = [entry.place for entry in found.entries if entry.role is not Role.GONE]
        return SetTarget(
            tuple(places),
            named=all(entry.named for entry in found.entries),
            sidecars={e.place: s for e in found.entries if (s := self._sidecars.get(e.place))},
            donors=tuple(e.place for other in family if other is not found for e in other.entries),
            folders=tuple(self._folders),
            most_together=max(Counter(entry.root for entry in found.entries).values()),
            relative=found.entries[0].relative.removesuffix(found.entries[0].place.basename),
            unread=tuple(self._failures),
        )


def is_unread(result: Result) -> bool:
    return result.outcome == "error" and not result.facts.get("absent")


def _family(place: Place) -> tuple[str, str]:
    """Its folder, and what it would share with the names of its set."""
    return place.sibling("").address, set_name(place.basename)


def _merged(parts: list[_Set]) -> list[_Set]:
    """Equal data gives equal shards, so parts are one set only if their numbers do not clash."""
    sets: list[_Set] = []
    for part in sorted(parts, key=lambda part: -len(part.numbers)):
        fitting = [found for found in sets if found.numbers.isdisjoint(part.numbers)]
        is_spare = len(part.numbers) == 1 and part.shards.total > 2  # A copy of a single shard.
        if home := next(iter(fitting or (sets if is_spare else [])), None):
            home.take(part)
        else:
            sets.append(part)
    return sets
