"""Which file of the tree holds each file of the manifest now."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from fecstream.storage import rules
from fecstream.storage.rules import Intent
from fecstream.storage.store.reading import fill_in_digests
from fecstream.storage.store.tree import Tree, below, version_of
from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.formats.store.api import UNSETTLED, Entries

_SECOND = 10**9
UNSETTLED_NOTE = "it was being written, or could not be read, when the store was last updated"


class Matching:
    """Arrays are by the `old` entries. Where they name an entry of the tree, -1 is none.

    The files in `edited` count as modified, whatever their times say.
    """

    def __init__(
        self, old: Entries, tree: Tree, intent: Intent, threads: int, edited: Iterable[bytes] = ()
    ) -> None:
        self.old, self.tree, self._threads = old, tree, threads
        now = tree.entries
        self.namesake = _namesakes(old, now)
        """What has its path."""
        self.unknown = below(old, tree.errors) & (self.namesake < 0)
        """Whether it lies where the tree could not be listed."""
        self.source = self.namesake.copy()
        """Where its content is best read from."""
        there = np.flatnonzero(self.namesake >= 0)
        self.source[there[old.kinds[there] != now.kinds[self.namesake[there]]]] = -1
        self.exact = np.zeros(len(old), np.bool_)
        """Whether digests have shown that the source has just its content."""
        self.is_new = np.ones(len(now), np.bool_)
        """For each entry of the tree, whether its path is."""
        self.is_new[self.namesake[there]] = False
        self.digested = np.zeros(len(now), np.bool_)
        self.errors: dict[int, OSError] = {}
        """Of the tree's files that could not be digested."""
        self.resized = np.zeros(len(old), np.bool_)
        self.objections = self._objections(intent, set(edited))
        """For each file whose size or time suggests an edit, why."""
        self.modified = np.zeros(len(old), np.bool_)
        self.modified[list(self.objections)] = True
        self.strayed: dict[int, bytes] = {}
        """The new paths of files that have moved and also rotted. Those count as namesakes."""
        self.twinned = np.zeros(len(old), np.bool_)
        """Whether it is gone, and its source is another file that had the same content."""
        self._find_moves()
        for entry in np.flatnonzero((self.source != self.namesake) & (self.namesake >= 0)).tolist():
            self.objections.setdefault(entry, "another file has taken its name")
            self.modified[entry] = True

    @property
    def absent(self) -> Mask:
        return np.asarray((self.namesake < 0) & ~self.unknown)

    @property
    def moved(self) -> Mask:
        return np.asarray(self.exact & self.absent)

    def path_now(self, entry: int) -> bytes:
        return self.strayed.get(entry) or self.old.paths[entry]

    def _objections(self, intent: Intent, edited: set[bytes]) -> dict[int, str]:
        old, now, objections = self.old, self.tree.entries, {}
        there = np.flatnonzero((self.source >= 0) & old.is_file)
        before, after = old.facts[there], now.facts[self.source[there]]
        self.resized[there] = before["size"] != after["size"]
        for entry in there[
            self.resized[there] | (before["modified"] != after["modified"])
        ].tolist():
            recorded, found = version_of(old, entry), version_of(now, self.source[entry])
            if recorded.modified is None:
                objections[entry] = UNSETTLED_NOTE
            elif objection := (
                rules.objection_to_rot(recorded, found)
                or self._objection_to_growth(entry, found.size - recorded.size, intent)
            ):
                objections[entry] = objection
        for entry in np.flatnonzero((self.source < 0) & (self.namesake >= 0)).tolist():
            objections[entry] = "another kind of file has taken its name"
        for path, target in old.targets.items():
            if now.targets.get(path, target) != target:
                edited.add(path)
        if edited:
            found_edited = np.flatnonzero(below(old, edited) & (self.source >= 0)).tolist()
            objections |= {e: rules.MODIFIED for e in found_edited if old.paths[e] in edited}
        return objections

    def _objection_to_growth(self, entry: int, growth: int, intent: Intent) -> str | None:
        """A store follows one slip in a file."""
        if growth <= 0:
            return None
        start = Tree(self.tree.root, self.old.select(np.array([entry])))
        fill_in_digests(start, np.array([0]), self._threads)
        if start.entries.content(0) == self.old.content(entry):
            return rules.objection_to_append(growth, intent)
        return rules.objection_to_growth(version_of(self.old, entry).size, growth, places=1)

    def digest(self, entries: Numbers) -> None:
        """Read these files of the tree, unless that has been done."""
        wanted = np.unique(entries[~self.digested[entries]])
        self.errors |= fill_in_digests(self.tree, wanted, self._threads)
        self.digested[wanted] = True

    def compare_modified(self) -> None:
        """Find which of the modified files have only another time."""
        entries = np.flatnonzero(
            self.modified & self.old.is_file & (self.source >= 0) & ~self.exact
        )
        self.digest(self.source[entries])
        for entry in entries.tolist():
            self.exact[entry] = self._is_same(entry, int(self.source[entry]))

    def _is_same(self, entry: int, candidate: int) -> bool:
        same = self.old.content(entry) == self.tree.entries.content(candidate)
        return same and candidate not in self.errors

    def _find_moves(self) -> None:
        old, now = self.old, self.tree.entries
        settled = old.facts["modified"] != UNSETTLED
        differs = self.modified | self.resized
        seekers = np.flatnonzero((self.absent | differs) & old.is_file & settled)
        open_to = self.is_new.copy()
        open_to[self.namesake[differs]] = True
        candidates = np.flatnonzero(open_to & now.is_file)
        # Only a file of the same size under another name is worth reading.
        sizes = Counter(old.facts["size"][seekers].tolist())
        rivals = np.array(
            [sizes[size] for size in now.facts["size"][candidates].tolist()], np.int64
        )
        at_home = seekers[(self.source[seekers] >= 0) & ~self.resized[seekers]]
        candidates = candidates[rivals > np.isin(candidates, self.source[at_home])]
        if not len(candidates):
            return
        self.digest(candidates)
        for entry in at_home[self.digested[self.source[at_home]]].tolist():
            self.exact[entry] = self._is_same(entry, int(self.source[entry]))
        free = set(candidates.tolist()) - set(self.source[self.exact].tolist()) - set(self.errors)
        # Among equal files, the likeliest pairs go first. Empty ones need more than content.
        for clues in "ctn", "ct", "cn", "c", "tn":
            self._pair(seekers[~self.exact[seekers]], free, clues)
        self._adopt_strays(seekers, free)

    def _adopt_strays(self, seekers: Numbers, free: set[int]) -> None:
        """Size and time identify a file if no other has that time, or if its folder has moved."""
        old, now = self.old, self.tree.entries
        times, counts = np.unique(old.facts["modified"], return_counts=True)
        gone = seekers[self.absent[seekers] & ~self.exact[seekers]]
        unique = np.isin(old.facts["modified"][gone], times[counts == 1])
        unique &= old.facts["modified"][gone] % _SECOND != 0
        self._pair(gone[unique & (self.source[gone] < 0)], free, "t")
        renamed = self._renamed_folders()
        for entry, is_unique in zip(gone.tolist(), unique.tolist(), strict=True):
            if (source := self.source[entry]) >= 0:
                path = now.paths[source]
                if is_unique or path in _new_paths(old.paths[entry], renamed):
                    self.strayed[entry], self.namesake[entry] = path, source
                    self.is_new[source] = False

    def _renamed_folders(self) -> dict[bytes, bytes]:
        renamed = {}
        for entry in np.flatnonzero(self.moved).tolist():
            before = self.old.paths[entry].split(b"/")
            after = self.tree.entries.paths[self.source[entry]].split(b"/")
            while len(before) > 1 and after and before.pop() == after.pop():
                renamed[b"/".join(before)] = b"/".join(after)
        return renamed

    def moved_along(self) -> Mask:
        """Folders that were renamed, and the links and folders in them."""
        along = np.zeros(len(self.old), np.bool_)
        if renamed := self._renamed_folders():
            listed = set(self.tree.entries.paths)
            for entry in np.flatnonzero(self.absent & ~self.old.is_file).tolist():
                along[entry] = not listed.isdisjoint(_new_paths(self.old.paths[entry], renamed))
        return along

    def find_twins(self) -> None:
        """A file that is gone costs no parity if a copy or a hard link of it is still there."""
        old, sizes = self.old, self.old.facts["size"]
        gone = np.flatnonzero(self.absent & (self.source < 0) & (sizes > 0))
        there = (self.source >= 0) & (self.exact | ~self.resized) & np.isin(sizes, sizes[gone])
        twins = {old.content(entry): entry for entry in np.flatnonzero(there).tolist()}
        for entry in gone.tolist():
            if (twin := twins.get(old.content(entry))) is not None:
                self.source[entry], self.twinned[entry] = self.source[twin], True

    def _pair(self, seekers: Numbers, free: set[int], clues: str) -> None:
        """Match files that agree in (c)ontent, size and (t)ime, or (n)ame.

        Without the content, a match is only a place to read a damaged copy from.
        """

        def key(entries: Entries, entry: int) -> tuple[object, ...]:
            return (
                "c" in clues and entries.content(entry),
                "t" in clues and version_of(entries, entry),
                "n" in clues and entries.paths[entry].rpartition(b"/")[2],
            )

        exact, waiting = "c" in clues, defaultdict(list)
        for candidate in sorted(free, reverse=True):
            if exact or self.is_new[candidate]:
                waiting[key(self.tree.entries, candidate)].append(candidate)
        occupied = {int(self.source[entry]): entry for entry in seekers.tolist()}
        for entry in seekers.tolist() if waiting else ():
            weak = clues == "c" and not self.old.facts["size"][entry]
            if weak or not (exact or self.namesake[entry] < 0):
                continue
            if found := waiting.get(key(self.old, entry)):
                free.remove(candidate := found.pop())
                displaced = occupied.get(candidate)
                if displaced is not None and self.source[displaced] == candidate:
                    self.source[displaced] = -1
                self.source[entry], self.exact[entry] = candidate, exact


def _new_paths(path: bytes, renamed: dict[bytes, bytes]) -> list[bytes]:
    parts = path.split(b"/")
    cuts = ((b"/".join(parts[:n]), parts[n:]) for n in range(1, len(parts) + 1))
    return [b"/".join([renamed[top], *rest]).lstrip(b"/") for top, rest in cuts if top in renamed]


def _namesakes(old: Entries, now: Entries) -> Numbers:
    if old.paths == now.paths:
        now.paths = old.paths  # A million paths take 100 MB.
        return np.arange(len(old))
    numbers = {path: number for number, path in enumerate(now.paths)} if old.paths else {}
    namesakes = np.fromiter((numbers.get(path, -1) for path in old.paths), np.int64, len(old))
    for path, number in zip(old.paths, namesakes, strict=True):
        if number >= 0:
            now.paths[number] = path
    return namesakes
