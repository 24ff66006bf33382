"""Finding earlier versions in the history, and putting them together again."""

import contextlib
import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fecstream.storage.places.sources import Version
from fecstream.storage.store.history import missing_steps, open_step, read_step, time_of
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.spool import Spooled
from fecstream.storage.store.survey import LostPieceError, Survey
from fecstream.storage.store.tree import among, below, version_of
from fecstream.storage.store.visit import Visit
from fecstream.storage.store.volumes import Wants
from fecstream_codecs.base.buffers import EMPTY, Bytes
from fecstream_codecs.formats.store.api import (
    CHANGE,
    DIGEST,
    NO_BASE,
    ROT,
    Entries,
    Step,
    UnreadableError,
    apply_patch,
    digest,
)

# The number of a step, and that of a patch in it.
_PatchName = tuple[int, int]


class Earlier(NamedTuple):
    """One entry of a step."""

    step: int
    entries: Entries
    entry: int
    cause: int

    @property
    def path(self) -> bytes:
        return self.entries.paths[self.entry]

    @property
    def is_folder(self) -> bool:
        return bool(self.entries.kinds[self.entry] == stat.S_IFDIR)

    @property
    def by_revert(self) -> bool:
        return self.cause not in (CHANGE, ROT)

    @property
    def recorded(self) -> Version:
        return version_of(self.entries, self.entry)

    @property
    def digests(self) -> list[bytes]:
        pieces = self.entries.pieces(self.entry)
        return list(self.entries.digests[pieces.start : pieces.stop].tolist())

    def is_like(self, entries: Entries, entry: int | None) -> bool:
        """Whether that is the same kind of thing, with the same content."""
        return entry is not None and _essence(self.entries, self.entry) == _essence(entries, entry)


def _essence(entries: Entries, entry: int) -> tuple[object, ...]:
    return entries.kinds[entry], entries.content(entry), entries.targets.get(entries.paths[entry])


class Past:
    """The steps of the history, newest first, or only those that were written `since` then."""

    def __init__(self, visit: Visit, since: int = 0) -> None:
        self.steps: dict[int, Step] = {}
        numbers = visit.folder.steps()
        self.unreadable = missing_steps(numbers, visit.manifest)
        for number in reversed(numbers):
            step = read_step(visit.folder, number)
            if since and (time_of(visit.folder, number, step) or since) < since:
                break
            if step:
                self.steps[number] = step
            else:
                self.unreadable.append(number)

    def versions(self, paths: Iterable[bytes] = (b"",)) -> dict[bytes, list[Earlier]]:
        """Of each path at or below these, the newest first."""
        found, wanted = defaultdict(list), frozenset(paths)
        for number, step in self.steps.items():
            for entry in np.flatnonzero(below(step.entries, wanted)).tolist():
                version = Earlier(number, step.entries, entry, step.causes[entry])
                found[version.path].append(version)
        return found

    def ways(self, now: Entries) -> dict[bytes, _PatchName | None]:
        """For each piece that can be had, the last of the fewest patches that lead to it."""
        patches_on: dict[bytes, list[tuple[bytes, _PatchName]]] = defaultdict(list)
        sought = [np.empty(0, DIGEST)]
        for number, step in self.steps.items():
            sought += step.entries.digests, step.patches["base"]
            for patch, (name, _, base, _) in enumerate(step.patches.tolist()):
                patches_on[base].append((name, (number, patch)))
        reached = [NO_BASE, *now.digests[among(now.digests, np.concatenate(sought))].tolist()]
        ways: dict[bytes, _PatchName | None] = dict.fromkeys(reached)
        for base in reached:
            for name, last in patches_on.pop(base, ()):
                if ways.setdefault(name, last) is last:
                    reached.append(name)
        return ways


class Recall:
    """Gathers what these versions need from the tree and the steps. Without `hold`, only checks."""

    def __init__(
        self, visit: Visit, past: Past, matching: Matching, versions: list[Earlier], *, hold: bool
    ) -> None:
        self._spool, self._steps, self._survey = visit.spool, past.steps, Survey(visit, matching)
        now = visit.manifest.entries
        self._ways = past.ways(now)
        starts = np.flatnonzero(among(now.digests, np.array(list(self._ways), DIGEST)))
        self._starts: dict[tuple[bytes, bytes | None], int] = {}
        for piece in starts.tolist():
            name = now.digests[piece].item()
            self._starts[name, None] = self._starts[name, now.paths[now.owners[piece]]] = piece
        wanted, copied = np.zeros((2, len(now.digests)), np.bool_)
        needed = defaultdict[int, set[int]](set)
        for version in versions:
            for start, patches in filter(
                None, (self._way(version.path, d) for d in version.digests)
            ):
                if start is not None:
                    wanted[start] = True
                    # Another file may be replaced before this one's turn comes.
                    copied[start] |= now.paths[now.owners[start]] != version.path
                for number, patch in patches:
                    needed[number].add(patch)
        self._survey.run(Wants(wanted=wanted, patched=wanted & hold, copied=copied & hold))
        self._read: dict[_PatchName, Spooled] = {}
        for number, chosen in needed.items():
            with contextlib.suppress(UnreadableError), open_step(visit.folder, number) as source:
                lengths = Step.unpack(source).patches["length"][: max(chosen) + 1]
                for patch, data in enumerate(map(source.take, lengths.tolist())):
                    if patch in chosen:
                        self._read[number, patch] = self._spool.put(data) if hold else Spooled(0, 0)

    def _way(self, path: bytes, name: bytes) -> tuple[int | None, list[_PatchName]] | None:
        """A piece of the tree to start from, if any, and the patches to apply to it."""
        if name not in self._ways:
            return None
        patches: list[_PatchName] = []
        while last := self._ways[name]:
            patches.insert(0, last)
            name = self._steps[last[0]].patches["base"][last[1]].item()
        return self._starts.get((name, path), self._starts.get((name, None))), patches

    def has(self, version: Earlier) -> bool:
        """Raises if that cannot be known now, since a file that it rests on cannot be read."""
        for way in (self._way(version.path, name) for name in version.digests):
            if way is None or not all(patch in self._read for patch in way[1]):
                return False
            if way[0] is not None and not self._survey.can_read(way[0]):
                return False
        return True

    def content(self, version: Earlier) -> Iterator[Bytes]:
        for piece, name in zip(version.entries.pieces(version.entry), version.digests, strict=True):
            start, patches = self._way(version.path, name) or (None, [])
            data = EMPTY if start is None else self._survey.read(start)
            for number, patch in patches:
                size = int(self._steps[number].patches["size"][patch])
                data = apply_patch(self._spool.get(self._read[number, patch]), data, size)
            if digest(data) != name or len(data) != version.entries.extent(piece)[1]:
                raise LostPieceError
            yield data
