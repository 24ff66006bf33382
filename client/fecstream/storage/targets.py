"""From the paths that a user names to the things that can be verified, each on its own."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fecstream import files
from fecstream.storage.names import CONTAINER, SHARD, SIDECAR, shard_stem
from fecstream.storage.places import Place
from fecstream.storage.verdicts.result import Kind, Result, failure
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.container.descriptor import MARKER, Descriptor
from fecstream_codecs.formats.container.identity import read_descriptor
from fecstream_codecs.formats.shards.shard import ShardSet, identify

# How far to look for a record, where the user has not named the file.
_GLANCE = 2 * 1024 * 1024


@dataclass(frozen=True)
class Target:
    kind: Kind
    places: tuple[Place, ...]
    named: bool = True
    """Whether the user named it, or it was only found in a folder."""


def files_below(folder: Place) -> Iterator[list[Place] | Result]:
    """The files of each folder of a tree, and a result for each that cannot be listed."""
    folders = [folder]
    while folders:
        folder = folders.pop()
        try:
            listing = folder.listing()
        except OSError as error:
            yield failure(folder.name, error)
            continue
        folders += map(folder.child, reversed(listing.folders))
        yield [folder.child(n) for n in listing.files if not n.startswith(files.DRAFT_PREFIX)]


def siblings(shard: Place) -> list[Place]:
    """The files beside a shard that are named as the others of its set would be."""
    stem = shard.basename.rsplit(".", 2)[0]
    folder = shard.sibling("")
    names = folder.listing().files if folder.is_folder() else []
    return [folder.child(n) for n in names if n.endswith(SHARD) and n.rsplit(".", 2)[0] == stem]


def to_protect(paths: Iterable[Place]) -> Iterator[Target | Result]:
    paths = list(paths)
    given = {path.address for path in paths}
    for path in paths:
        try:
            is_folder = path.is_folder()
        except OSError as error:
            yield failure(path.name, error)
            continue
        if not is_folder:
            # `protect *` names the sidecars of last time too.
            if not (path.name.endswith(SIDECAR) and path.minus(SIDECAR).address in given):
                yield Target("file", (path,))
            continue
        for found in files_below(path):
            if isinstance(found, Result):
                yield found
            else:
                wanted = (place for place in found if not place.name.endswith(SIDECAR))
                yield from (Target("file", (place,), False) for place in wanted)


def to_heal(paths: Iterable[Place]) -> Iterator[Target | Result]:
    """Sets of shards come last, since their members may be anywhere among the paths."""
    sorter, seen = _Sorter(), set()
    for path in paths:
        try:
            found = sorter.below(path) if path.is_folder() else sorter.named(path)
        except (OSError, FecError) as error:
            yield failure(path.name, error)
            continue
        for target in found:
            if isinstance(target, Target) and target.named:
                if target.places[0].address in seen:  # A file and its sidecar are one target.
                    continue
                seen.add(target.places[0].address)
            yield target
    yield from sorter.shard_sets()


class _Sorter:
    def __init__(self) -> None:
        self._sets: dict[ShardSet, list[tuple[Place, int, bool]]] = defaultdict(list)
        self._unreadable: list[Target] = []  # Named like shards, with nothing to show for it.

    def named(self, path: Place) -> list[Target]:
        if path.plus(SIDECAR).is_file():
            return [Target("sidecar", (path,))]
        if path.name.endswith(SIDECAR) and path.is_file():
            return [Target("sidecar", (path.minus(SIDECAR),))]
        return self._by_content(path, named=True)

    def below(self, folder: Place) -> Iterator[Target | Result]:
        for found in files_below(folder):
            if isinstance(found, Result):
                yield found
                continue
            present = {place.address for place in found}
            for place in found:
                if place.plus(SIDECAR).address in present:
                    yield Target("sidecar", (place,), False)
                elif not place.name.endswith(SIDECAR):
                    try:
                        yield from self._by_content(place, named=False)
                    except (OSError, FecError) as error:
                        yield failure(place.name, error)
                elif place.minus(SIDECAR).address not in present:
                    yield Target("sidecar", (place.minus(SIDECAR),), False)

    def _by_content(self, place: Place, named: bool) -> list[Target]:
        descriptor = _descriptor(place, named)
        if identity := descriptor and identify(descriptor):
            self._sets[identity[0]].append((place, identity[1], named))
        elif descriptor is None and place.name.endswith(SHARD):
            self._unreadable.append(Target("shards", (place,), named))
        elif descriptor or named or place.name.endswith(CONTAINER):
            return [Target("container", (place,), named)]
        else:
            return [Target("file", (place,), named)]
        return []

    def shard_sets(self) -> Iterator[Target]:
        for members in self._sets.values():
            places = [place for place, *_ in members]
            stems = {shard_stem(place.name, number) for place, number, _ in members}
            for unreadable in list(self._unreadable):
                if unreadable.places[0].name.rsplit(".", 2)[0] in stems:
                    places += unreadable.places
                    self._unreadable.remove(unreadable)
            # Beside another set, a single shard is a stray even if it is named.
            named = len(self._sets) == 1 and any(named for *_, named in members)
            yield Target("shards", tuple(places), named)
        yield from self._unreadable


def _descriptor(place: Place, named: bool) -> Descriptor | None:
    with place.open() as source:
        if place.name.endswith(SHARD):
            return read_descriptor(source)
        # An archive may hold a container, and that does not make it one.
        claims = place.name.endswith(CONTAINER) or named
        if claims or source.read(0, len(MARKER)).tobytes() == MARKER.tobytes():
            return read_descriptor(source, _GLANCE)
        return None
