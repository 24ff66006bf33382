"""Which earlier versions a revert is to bring back.

A path's versions form a stack. A revert's own step is never chosen unasked, but says how far down
the stack the path has come. So with the updates 1 and 2, and the revert 3 that undid 2, the next
revert looks at 2 again. If that is not all back, it finishes it, and otherwise it takes 1.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fecstream.storage.store.changes import Changes
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.past import Earlier, Past
from fecstream.storage.store.tree import folders_above, version_of
from fecstream.storage.store.visit import Visit
from fecstream_codecs.formats.store.api import CHANGE, ROT

_UNREADABLE = "step {} of the history is gone or cannot be read"
_NO_VERSION = "the store's history has no earlier version of it"
_Choice = tuple[list[Earlier], str | None]


def compatible(versions: list[Earlier]) -> list[Earlier]:
    """What was a file then had nothing below it."""
    files = {version.path for version in versions if not version.is_folder}
    return [version for version in versions if files.isdisjoint(folders_above(version.path))]


def causes_of(visit: Visit, changes: Changes) -> dict[int, int]:
    """For an update's step. What a revert wrote before it was cut short is still a revert's."""
    matching, steps = changes.matching, visit.folder.unfinished_revert()
    causes = dict.fromkeys(np.flatnonzero(changes.replaced | changes.moved_over).tolist(), CHANGE)
    if steps and causes:
        versions = Past(visit).versions(matching.old.paths[entry] for entry in causes)
        for entry in (entry for entry in causes if matching.namesake[entry] >= 0):
            now = visit.tree.entries, int(matching.namesake[entry])
            sought = (v for v in versions.get(matching.old.paths[entry], ()) if v.step in steps)
            causes[entry] = next((v.step for v in sought if v.is_like(*now)), CHANGE)
    return causes


class VersionStacks:
    """Of the paths at and below those that are `named`."""

    def __init__(self, visit: Visit, past: Past, matching: Matching, named: list[bytes]) -> None:
        self._visit, self._past, self._matching, self._named = visit, past, matching, named
        self._old, self._now = visit.manifest.entries, visit.tree.entries
        self.of_path, self._unfinished = past.versions(named), visit.folder.unfinished_revert()
        wanted = {*named, *self.of_path, *(up for p in self.of_path for up in folders_above(p))}
        self._recorded, self.listed = (
            {path: number for number, path in enumerate(entries.paths) if path in wanted}
            for entries in (self._old, self._now)
        )

    def choices(self) -> Iterator[tuple[bytes, _Choice]]:
        """For each named path, the versions to bring back, and what keeps others away."""
        groups, named, to = defaultdict(list), set(self._named), self._visit.intent.to_step
        for path in self.of_path:
            groups[next(up for up in (path, *folders_above(path), b"") if up in named)].append(path)
        for top in self._named:
            paths = groups[top]
            yield top, self._one_back(top, paths) if to is None else self._before(to, top, paths)

    def _one_back(self, top: bytes, paths: list[bytes]) -> _Choice:
        versions = [version for path in paths for version in self.of_path[path]]
        found = [v for path in paths if (v := self._next_back(path, with_rot=path == top))]
        step = max((version.step for version in found), default=0)
        # A revert that was killed with nothing left to write has yet to say that it is done.
        killed = (v for v in versions if v.step > step and v.step in self._unfinished)
        found += filter(self.is_back, killed)
        step = max((version.step for version in found), default=0)
        if (unreadable := max(self._past.unreadable, default=0)) > step:
            way_on = "`history` lists the others, and --to names one"
            return [], f"{_UNREADABLE.format(unreadable)}, so nothing was reverted; {way_on}"
        if found:
            return [version for version in found if version.step == step], None
        hint = "if it was renamed, `history` shows the name that it had"
        if any(version.by_revert for version in versions):
            hint = "to undo a revert, find its step with `history`, and name that with --to"
        return [], f"{_NO_VERSION}; {hint}"

    def _before(self, step: int, top: bytes, paths: list[bytes]) -> _Choice:
        if step not in self._past.steps and step not in self._past.unreadable:
            return [], f"the store's history has no step {step}; `history` lists those that it has"
        if top and not (paths or top in self._recorded or top in self.listed):
            return [], _NO_VERSION
        stop = min((number for number in self._past.unreadable if number >= step), default=None)
        found = []
        for path in paths:
            since = (v for v in reversed(self.of_path[path]) if step <= v.step < (stop or ROT))
            found += [v for v in since if v.cause != ROT or v.step == step][:1]
        is_settled = stop is None or any(v.path == top and not v.is_folder for v in found)
        obstacle = f"{_UNREADABLE.format(stop)}, so what it and later steps replaced stays as it is"
        found = [
            v for v in compatible(found) if self._visit.intent.output or not self._is_in_force(v)
        ]
        return found, None if is_settled else obstacle

    def _next_back(self, path: bytes, *, with_rot: bool) -> Earlier | None:
        limit = ROT
        for version in self.of_path[path]:
            if version.step > limit or (version.cause == ROT and not with_rot):
                continue
            if version.by_revert:
                limit = version.cause
            elif not self._is_in_force(version):
                return version
        return None

    def _is_in_force(self, version: Earlier) -> bool:
        """Whether it is what the store protects, and what the tree has."""
        entry = self._recorded.get(version.path)
        if (
            entry is None
            or not version.is_like(self._old, entry)
            or version.path not in self.listed
        ):
            return False
        return not self._matching.modified[entry] or self.is_back(version)

    def is_back(self, version: Earlier) -> bool:
        """Whether the tree has it."""
        there = self.listed.get(version.path)
        if there is None or version_of(self._now, there).size != version.recorded.size:
            return False
        self._matching.digest(np.array([there]))
        return version.is_like(self._now, there) and there not in self._matching.errors
