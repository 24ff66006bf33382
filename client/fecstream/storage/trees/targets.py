"""What each job works on: a file under all its names, or a set of shards."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from fecstream.storage.kinds.recognition import descriptor_of, index_of, is_store
from fecstream.storage.kinds.set_target import SetTarget
from fecstream.storage.kinds.zarr import Arrays, ChunkFile
from fecstream.storage.names import CONTAINER, MANIFESTS, SHARD, SIDECAR, sidecar_owner
from fecstream.storage.places import Place
from fecstream.storage.steps.summing_up import Concerns
from fecstream.storage.trees import walking
from fecstream.storage.trees.renames import find_renames
from fecstream.storage.trees.shard_sets import ShardSorter, is_unread
from fecstream.storage.trees.walking import Entry, Role
from fecstream.storage.verdicts.result import Concern, Result, failure
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.shards.api import identify

_UNSEEN = FecError("it is gone, but may have moved to a place that could not be read")


@dataclass(frozen=True)
class Target:
    entry: Entry
    former: Place | None = None
    """The name under which it was protected, if it has been renamed since."""
    is_container: bool = False
    """Whether it is one, or holds some."""
    chunk: ChunkFile | None = None
    """What a Zarr array's metadata says that it is."""
    links: tuple["Target", ...] = ()
    """The other names of the same file."""

    @property
    def name(self) -> str:
        return self.entry.place.name

    @property
    def sidecar(self) -> Place | None:
        if self.entry.role in (Role.PROTECTED, Role.GONE):
            return self.entry.place.plus(SIDECAR)
        return self.former and self.former.plus(SIDECAR)


class Selection:
    """The files that some paths stand for, each once. Renamed ones are matched to sidecars."""

    def __init__(self, paths: Sequence[Place], exclude: Sequence[str], threads: int) -> None:
        self.concerns, self._arrays = Concerns(), Arrays()
        self._paths, self._exclude, self._threads = paths, exclude, threads
        self._folders: list[Place] = []

    def to_protect(self) -> Iterator[Target | Result]:
        for found in self._targets(enter_repositories=False):
            if isinstance(found, Result):
                yield found
            elif found.entry.role is Role.REPOSITORY or (
                found.entry.named and walking.is_in_repository(found.entry.place)
            ):
                note = "sidecars would break a repository; protect it with --store"
                yield Result(found.name, "file", "unprotected", notes=[note], notable=True)
            elif found.entry.role is not Role.LINK:
                yield found

    def to_heal(self) -> Iterator[Target | SetTarget | Result]:
        """Files with several names and sets of shards come last, once all their parts are known."""
        shards, checked, stores = ShardSorter(self._folders), set(), dict[str, None]()
        linked: dict[Hashable, list[Target]] = defaultdict(list)
        absent: dict[Place, Result] = {}
        for found in self._targets(enter_repositories=True):
            if isinstance(found, Target) and found.entry.role is Role.NAMESAKE:
                if not found.entry.named:
                    continue  # The verdict on the file beside it says that it is no sidecar.
                owner = found.entry.place.minus(SIDECAR)
                found = Target(Entry(owner, Role.PROTECTED, owner.basename))
            if isinstance(found, Result):
                shards.note_failure(found)
                yield found
                continue
            if (place := found.entry.place).basename in MANIFESTS and is_store(place.sibling("")):
                stores[place.sibling("").name.rstrip("/") or "."] = None
            target = self._recognised(found, shards)
            if not isinstance(target, Target) or target.sidecar or target.is_container:
                checked.add(found.entry.root)
            if isinstance(target, Target) and (content := target.entry.place.shared_content()):
                linked[content].append(target)
            elif isinstance(target, Result) and target.facts.get("absent") and self._names_folders:
                absent[place] = target
            elif target:
                yield target
        for names in linked.values():
            first, *others = sorted(names, key=lambda target: target.sidecar is None)
            yield replace(first, links=tuple(others))
        # In a bucket, a folder goes with its last file, and a mount point may go with its disk.
        if absent.keys() <= {*self._paths} and len(self._paths) <= shards.most_places:
            self._folders[:] = [path for path in self._paths if path in (*self._folders, *absent)]
            self.concerns.add(Concern.PLACE_GONE, (path.name for path in absent))
        else:
            yield from absent.values()
        sets, strays = shards.sets()
        self.concerns.add(Concern.SPLIT_CUT_SHORT, shards.pending)
        yield from sets
        yield from (Target(entry) for entry in strays)
        if not sets:  # Otherwise an empty folder is a disk that lacks its shard.
            unchecked = (folder.name for folder in self._folders if folder not in checked)
            self.concerns.add(Concern.UNCHECKED, unchecked)
        self.concerns.add(Concern.STORE_UNCHECKED, stores)

    @functools.cached_property
    def _names_folders(self) -> bool:
        with contextlib.suppress(OSError, FecError):
            return any(path.is_folder() for path in self._paths)
        return False

    def _recognised(self, target: Target, shards: ShardSorter) -> Target | Result | None:
        """None for a shard, which is judged with its set."""
        entry, place = target.entry, target.entry.place
        if entry.role is Role.LINK:
            note = "a symbolic link, which is followed only if it is named"
            return Result(place.name, "file", "unprotected", notes=[note])
        claimed = entry.named and not target.sidecar
        try:
            descriptor = None if entry.role is Role.GONE else descriptor_of(place, claimed)
            identity = descriptor and identify(descriptor)
        except (OSError, FecError) as error:
            if not place.name.endswith(SHARD):
                return target if target.sidecar else failure(place.name, error)
            descriptor = identity = None  # Its set will try it again.
        if identity or (descriptor is None and place.name.endswith(SHARD)):
            shards.add(entry, identity or None, target.sidecar)
            return None
        target = replace(target, chunk=self._arrays.kind_of(place))
        is_container = bool(descriptor or target.chunk) or claimed or place.name.endswith(CONTAINER)
        return replace(target, is_container=is_container and entry.role is not Role.GONE)

    def _targets(self, enter_repositories: bool) -> Iterator[Target | Result]:
        """Files with no sidecar come last, as a sidecar anywhere may turn out to be theirs."""
        bare: list[Entry] = []
        gone: list[Entry] = []
        is_complete = True
        for found in self._once_each(self._entries(enter_repositories)):
            is_complete &= not (isinstance(found, Result) and is_unread(found))
            if (
                isinstance(found, Entry)
                and not found.named
                and found.role in (Role.BARE, Role.GONE)
            ):
                (bare if found.role is Role.BARE else gone).append(found)
            else:
                yield Target(found) if isinstance(found, Entry) else found

        def protected() -> Iterator[Entry]:
            for folder in self._folders:
                for entry in walking.entries(folder, self._exclude, enter_repositories):
                    if isinstance(entry, Entry) and entry.role is Role.PROTECTED:
                        yield entry

        renames = find_renames(gone, bare, protected, self._threads)
        formers = {entry: former.place for former, entry in renames.items()}
        yield from (Target(entry, formers.pop(entry, None)) for entry in bare)
        yield from (Target(entry, former) for entry, former in formers.items())
        for entry in gone:
            if entry not in renames:
                yield (
                    Target(entry) if is_complete else failure(entry.place.name, _UNSEEN, "sidecar")
                )

    def _entries(self, enter_repositories: bool) -> Iterator[Entry | Result]:
        for path in self._paths:
            try:
                if path.is_folder():
                    self._folders.append(path)
                    if enter_repositories or not walking.is_in_repository(path):
                        yield from walking.entries(path, self._exclude, enter_repositories)
                    else:
                        yield Entry(path, Role.REPOSITORY, path.basename)
                elif not _is_kept_sidecar(path):  # `*` names those too.
                    yield walking.named_entry(path)
            except (OSError, FecError) as error:
                yield failure(path.name, error)

    def _once_each(self, found: Iterable[Entry | Result]) -> Iterator[Entry | Result]:
        seen: set[str] = set()
        for entry in found:
            if isinstance(entry, Entry) and len(self._paths) > 1:
                if (name := entry.place.canonical()) in seen:
                    continue
                seen.add(name)
            yield entry


def _is_kept_sidecar(path: Place) -> bool:
    is_numbered = sidecar_owner(path.name) is not None and not path.name.endswith(SIDECAR)
    return is_numbered and index_of(path) is not None
