"""Examining all that an update would accept: how much it is, and whether it may be a mishap."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np

from fecstream.storage import rules
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Depth, FileFacts, TreeFacts
from fecstream.storage.store import root as roots
from fecstream.storage.store.changes import Changes
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.past import Past
from fecstream.storage.store.tree import below, version_of
from fecstream.storage.store.visit import Visit
from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.formats.store.api import ROT


def may_have_swapped(visit: Visit) -> Numbers:
    """The files that share a size and a time with another, and were touched since the last update.

    Only the time of its inode shows that such a file has taken the other's name.
    """
    old, now = visit.manifest.entries, visit.tree.entries
    if not (visit.tree.touched and len(old)):
        return np.empty(0, np.int64)
    touched = {now.paths[entry] for entry in visit.tree.touched}
    entries = np.flatnonzero([path in touched for path in old.paths] & (old.facts["size"] > 0))
    # Two that only happen to get one key are read for nothing.
    key = old.facts["modified"] + old.facts["size"] * 1_000_003
    keys, counts = np.unique(key, return_counts=True)
    return entries[np.isin(key[entries], keys[counts > 1])]


def _stem(path: bytes) -> tuple[bytes, bytes]:
    folder, _, name = path.rpartition(b"/")
    return folder, name.lstrip(b".").partition(b".")[0]


class Turnover:
    def __init__(self, visit: Visit, changes: Changes) -> None:
        self._visit, self._changes, self._matching = visit, changes, changes.matching
        self._old, self._now = visit.manifest.entries, visit.tree.entries
        matching = changes.matching
        self.differs = (changes.replaced | changes.refused) & self._old.is_file
        sizes, had = np.append(self._now.facts["size"], 0)[matching.source], self._old.facts["size"]
        self._is_gone = self.differs & ((matching.source < 0) | ((sizes == 0) & (had > 0)))
        self.unmounted = self._unmounted()
        retimed = matching.modified & matching.exact & (matching.source == matching.namesake)
        self._retimed, self._sizes = self._count_by_folder(retimed), Counter[bytes | None]()
        if retimed.any():
            self._sizes = self._count_by_folder(self._old.is_file)
        arrived = matching.is_new.copy()
        arrived[matching.namesake[self.differs & (matching.namesake >= 0)]] = True
        arrived &= self._now.is_file
        self._belying = self._belying_history(arrived) | self._belying_move(arrived)
        self.returners = [self._of_returner(e) for e in sorted(self._belying) if matching.is_new[e]]
        """The new files that are not new, and have not come back as they went."""

    def _unmounted(self) -> list[bytes]:
        """Mount points that have lapsed with files, or have lost them all. The root may be one."""
        old, mounts = self._old, self._visit.tree.mounts
        is_absent = self._is_gone & self._matching.absent

        def is_missed(mount: bytes) -> bool:
            gone = is_absent[below(old, [mount]) & old.is_file]
            return bool(gone.any() and (gone.all() or (mount and mount not in mounts)))

        known = [b"", *self._visit.manifest.mounts]
        return list(filter(is_missed, known)) if is_absent.any() else []

    def _count_by_folder(self, which: Mask) -> Counter[bytes | None]:
        """None stands for the whole tree."""
        paths = (self._old.paths[entry] for entry in np.flatnonzero(which).tolist())
        counts = Counter[bytes | None](path.rpartition(b"/")[0] for path in paths)
        counts[None] = counts.total()
        return counts

    def _belying_move(self, arrived: Mask) -> set[int]:
        """The tree's files with other content than the one whose size and exact time they have.

        That is a file which has rotted and also moved, where its old or its new name is in use.
        """
        old, now, matching = self._old, self._now, self._matching
        left = np.flatnonzero(self.differs & ~matching.exact).tolist()
        lone = matching.lone_times() if left else set()
        went = {was: e for e in left if (was := version_of(old, e)).modified in lone}
        found = (
            (e, went.get(version_of(now, e))) for e in np.flatnonzero(arrived).tolist() if went
        )
        pairs = {e: was for e, was in found if was is not None and matching.namesake[was] != e}
        matching.digest(np.array(list(pairs), np.int64))
        return {e for e, was in pairs.items() if now.content(e) != old.content(was)}

    def _belying_history(self, arrived: Mask) -> set[int]:
        """The tree's files with the name, size and time of a file that went, and other content."""
        now, matching = self._now, self._matching
        if not arrived.any() or not self._visit.folder.steps():
            return set()
        numbers = {now.paths[entry]: entry for entry in np.flatnonzero(arrived).tolist()}
        past = Past(self._visit, since=int(now.facts["modified"][arrived].min()) - 2 * rules.SECOND)
        alike = {}
        for path, versions in past.versions(numbers).items():
            size, modified = version_of(now, numbers[path]) if path in numbers else (-1, None)
            went = ((v, v.recorded) for v in versions if v.cause != ROT)
            if same := [
                v for v, was in went if was.size == size and rules.same_time(was.modified, modified)
            ]:
                alike[numbers[path]] = same
        matching.digest(np.array(list(alike), np.int64))
        readable = alike.keys() - matching.errors.keys()
        return {e for e in readable if not any(v.is_like(now, e) for v in alike[e])}

    def _of_returner(self, entry: int) -> FileFacts:
        found, name = version_of(self._now, entry), self._visit.tree.name_of(self._now.paths[entry])
        facts = FileFacts(name=name, kind="store", depth=Depth.COMPARED, recorded=None, found=found)
        return replace(facts, size=found.size, belies_history=True)

    def of_file(self, entry: int) -> FileFacts:
        folder = self._old.paths[entry].rpartition(b"/")[0]
        # One file that is touched and another that is edited prove nothing.
        lost_times = any(max(3, self._sizes[f]) <= 2 * self._retimed[f] for f in (folder, None))
        belies = int(self._matching.namesake[entry]) in self._belying
        facts = self._matching.facts(entry)
        return replace(facts, others_lost_times=lost_times, belies_history=belies)

    def of_tree(self) -> TreeFacts:
        visit, old, matching, differs = self._visit, self._old, self._matching, self.differs
        edited = map(self.of_file, np.flatnonzero(differs & ~matching.absent).tolist())
        examined = itertools.chain(edited, self.returners)
        suspects = (f for f in examined if decide(f, visit.intent).looks_like_rot)
        own_tree = roots.own_tree(visit.tree.root, visit.manifest)
        changed = (visit.tree.name_of(old.paths[e]) for e in np.flatnonzero(differs).tolist())
        return TreeFacts(
            name=visit.tree.root.name,
            kind="store",
            size=int(old.facts["size"].sum()),
            files=int(old.is_file.sum()),
            changed=tuple(changed),
            changed_bytes=self._changed_bytes(),
            gone_files=int(self._is_gone.sum()),
            own_tree=own_tree,
            unlike_files=self._unlike_files() if own_tree else 0,
            unmounted=tuple(map(visit.tree.name_of, self.unmounted)),
            suspects=tuple(facts.name for facts in suspects),
        )

    def _changed_bytes(self) -> int:
        """Whole pieces count, except where one file's small edit would then pass for too much."""
        old, matching, limit = self._old, self._matching, self._visit.intent.max_change
        dropped = np.flatnonzero(self._changes.dropped & self.differs[old.owners])
        size, entries = int(old.sizes(dropped).sum()), np.flatnonzero(self.differs)
        if limit and len(entries) == 1 and size > limit * old.facts["size"].sum():
            for facts in matching.weigh(entries[matching.source[entries] >= 0]).values():
                return facts.size - (facts.intact or 0)
        return size

    def harmless_additions(self, matching: Matching) -> Numbers:
        """The tree's new files that a held night can protect, as they are no part of the mishap.

        So not `a.jpg.locked` if `a.jpg` is gone, nor what lies in a bare mount point.
        """
        old, now = self._old, self._now
        if 2 * self.differs.sum() > old.is_file.sum():
            return np.empty(0, np.int64)
        taken = (matching.source < 0) & (matching.namesake >= 0)
        tops = [*self.unmounted, *(old.paths[entry] for entry in np.flatnonzero(taken).tolist())]
        new = matching.is_new & now.is_file & ~below(now, tops)
        new[[*matching.source[matching.source >= 0], *self._belying]] = False
        stems = {_stem(old.paths[entry]) for entry in np.flatnonzero(self._is_gone).tolist()}
        fresh = (e for e in np.flatnonzero(new).tolist() if _stem(now.paths[e]) not in stems)
        return np.fromiter(fresh, np.int64)

    def _unlike_files(self) -> int:
        """Two cameras can give their files the same names, sizes and times, so some are read."""
        matching, alike = self._matching, np.flatnonzero(self._old.is_file & ~self.differs)
        tried = [entry for entry in roots.sample(alike.tolist()) if matching.source[entry] >= 0]
        matching.digest(matching.source[tried])
        wrong = sum(self._old.content(e) != self._now.content(matching.source[e]) for e in tried)
        return int(self.differs.sum()) + len(alike) * wrong // max(1, len(tried))
