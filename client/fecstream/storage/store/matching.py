"""Which file of the tree holds each file of the manifest now."""

import functools
import stat
from collections import Counter
from collections.abc import Collection, Hashable, Iterable

import numpy as np

from fecstream.storage import rules
from fecstream.storage.renames import MOST_ROT, RenameFinder, Trace
from fecstream.storage.steps.deciding import objection_to_rot
from fecstream.storage.steps.facts import Depth, FileFacts, Ground
from fecstream.storage.store import foreign
from fecstream.storage.store.reading import fill_in_digests
from fecstream.storage.store.survey import Survey
from fecstream.storage.store.tree import Tree, below, folders_above, version_of
from fecstream.storage.store.visit import Visit
from fecstream.storage.store.volumes import Wants
from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.formats.store.api import UNSETTLED, Entries


class Matching:
    """Arrays are by the manifest's entries. Where they name an entry of the tree, -1 is none.

    The files in `edited` count as modified, whatever their times say. The entries in `doubted`
    are read, to see if they hold another protected file's content.
    """

    def __init__(
        self, visit: Visit, edited: Collection[bytes] = (), doubted: Iterable[int] = ()
    ) -> None:
        self._visit, self.tree = visit, visit.tree
        self.old = old = visit.manifest.entries
        now = visit.tree.entries
        self.namesake = _namesakes(old, now)
        """What has its path."""
        self.unknown = below(old, visit.tree.errors) & (self.namesake < 0)
        """Whether it lies where the tree could not be listed."""
        self.barred = foreign.barred(old, self.absent)
        """Whether Windows may be why it is not there, in which case an update leaves it be."""
        self.source = self.namesake.copy()
        """Where its content is best read from."""
        there = np.flatnonzero(self.namesake >= 0)
        self.source[there[old.kinds[there] != now.kinds[self.namesake[there]]]] = -1
        self.is_new = np.ones(len(now), np.bool_)
        """For each entry of the tree, whether its path is."""
        self.is_new[self.namesake[there]] = False
        self.digested = np.zeros(len(now), np.bool_)
        self.errors: dict[int, OSError] = {}
        """Of the tree's files that could not be digested."""
        self.exact, self.twinned = np.zeros((2, len(old)), np.bool_)
        """The source has just its content; the source is another file that had the same."""
        self.resized, self.modified = np.zeros((2, len(old)), np.bool_)
        """Its size differs; there is an objection to taking a difference for damage."""
        self.strayed: dict[int, bytes] = {}
        """The new paths of files that have moved and also rotted. Those count as namesakes."""
        self._replaced: dict[int, Ground] = {}
        self._appended: set[int] = set()
        self._weighed: dict[int, FileFacts] = {}
        self._find_edits(set(edited))
        self._find_usurpers(np.fromiter(doubted, np.int64))
        self._find_moves()
        # To copy case twins to Windows leaves the name of one with the content of the other.
        self.barred |= np.isin(self.namesake, self.stand_ins)
        if not self.tree.has_rights:
            foreign.keep_rights(old, now, np.maximum(self.source, self._places_along()))
        is_elsewhere = (self.source != self.namesake) & (self.namesake >= 0)
        self._note_replaced(is_elsewhere & ~self.modified, Ground.OTHER_FILE)
        self._weighed = self.weigh(np.flatnonzero(self.resized & ~self.modified))
        for entry, facts in self._weighed.items():
            self.modified[entry] = objection_to_rot(facts, visit.intent) is not None

    @property
    def absent(self) -> Mask:
        return np.asarray((self.namesake < 0) & ~self.unknown)

    @property
    def moved(self) -> Mask:
        return np.asarray(self.exact & self.absent)

    @property
    def stand_ins(self) -> Numbers:
        """The tree's files that hold barred ones under other names."""
        return np.asarray(
            self.source[self.barred & (self.source >= 0) & (self.exact | ~self.absent)]
        )

    def path_now(self, entry: int) -> bytes:
        return self.strayed.get(entry) or self.old.paths[entry]

    def names_of(self, which: Mask) -> list[str]:
        return [self.tree.name_of(self.old.paths[e]) for e in np.flatnonzero(which).tolist()]

    def facts(self, entry: int) -> FileFacts:
        """As far as they are known without a survey of its volumes."""
        if entry in self._weighed:
            return self._weighed[entry]
        tree, source, namesake = self.tree, int(self.source[entry]), int(self.namesake[entry])
        recorded, exact = version_of(self.old, entry), self.exact[entry]
        found = version_of(tree.entries, namesake) if namesake >= 0 else None
        is_elsewhere = source not in (namesake, -1) and not self.twinned[entry]
        other = tree.name_of(tree.entries.paths[source]) if is_elsewhere else None
        return FileFacts(
            name=tree.name_of(self.path_now(entry)),
            kind="store",
            depth=Depth.COMPARED,
            size=recorded.size,
            recorded=recorded,
            found=found,
            is_file=bool(self.old.is_file[entry]),
            differs=bool(self.modified[entry] or self.resized[entry]),
            surplus=found.size - recorded.size if found else 0,
            replaced=Ground.UNSETTLED if recorded.modified is None else self._replaced.get(entry),
            is_appended=entry in self._appended,
            has_history=not self._visit.folder.read_only,
            places=1,  # A store follows one slip in a file.
            moved_from=tree.name_of(self.old.paths[entry]) if entry in self.strayed else None,
            moved_to=other if exact else None,
            copy_at=None if exact else other,
            folder=self._folder_gone_with(entry) if found is None else None,
        )

    def _folder_gone_with(self, entry: int) -> tuple[str, str | None] | None:
        gone = [up for up in folders_above(self.old.paths[entry]) if up in self._gone_folders]
        if not gone:
            return None
        path, to, now = self.old.paths[entry], None, self.tree.entries
        if self.exact[entry] and (new := now.paths[self.source[entry]]).endswith(
            rest := path[len(gone[-1]) :]
        ):
            to = self.tree.name_of(new.removesuffix(rest))
        return self.tree.name_of(gone[-1]), to

    @functools.cached_property
    def _gone_folders(self) -> set[bytes]:
        gone = np.flatnonzero(self.absent & (self.old.kinds == stat.S_IFDIR))
        return {self.old.paths[entry] for entry in gone.tolist()}

    def _note_replaced(self, which: Mask, reason: Ground) -> None:
        self._replaced = dict.fromkeys(np.flatnonzero(which).tolist(), reason) | self._replaced
        self.modified |= which

    def _find_edits(self, edited: set[bytes]) -> None:
        old, now, intent = self.old, self.tree.entries, self._visit.intent
        self._note_replaced((self.source < 0) & (self.namesake >= 0), Ground.OTHER_KIND)
        edited |= {path for path, to in old.targets.items() if now.targets.get(path, to) != to}
        if edited:
            named = np.fromiter((path in edited for path in old.paths), np.bool_, len(old))
            self._note_replaced(named & (self.source >= 0), Ground.MODIFIED)
        there = np.flatnonzero((self.source >= 0) & old.is_file)
        before, after = old.facts[there], now.facts[self.source[there]]
        self.resized[there] = before["size"] != after["size"]
        for entry in there[
            self.resized[there] | (before["modified"] != after["modified"])
        ].tolist():
            objection = objection_to_rot(facts := self.facts(entry), intent)
            if facts.surplus > 0 and (not objection or objection.reason is Ground.GROWN):
                start = Tree(self.tree.root, old.select(np.array([entry])))
                fill_in_digests(start, np.array([0]), self._visit.threads)
                if start.entries.content(0) == old.content(entry):
                    self._appended.add(entry)
                    objection = objection_to_rot(self.facts(entry), intent)
            self.modified[entry] = objection is not None

    def _find_usurpers(self, doubted: Numbers) -> None:
        old, now, sizes = self.old, self.tree.entries, self.old.facts["size"]
        doubted = doubted[(self.source[doubted] >= 0) & ~(self.modified | self.resized)[doubted]]
        self.digest(self.source[doubted])
        wrong = [e for e in doubted.tolist() if old.content(e) != now.content(self.source[e])]
        known = {
            old.content(entry) for entry in np.flatnonzero(np.isin(sizes, sizes[wrong])).tolist()
        }
        usurped = np.zeros(len(old), np.bool_)
        for entry in wrong:
            if now.content(self.source[entry]) in known:
                usurped[entry] = not self.tree.is_blank(old.paths[entry])
        self._note_replaced(usurped, Ground.OTHER_FILE)

    def weigh(self, entries: Numbers) -> dict[int, FileFacts]:
        """Find how much of these files is what was protected."""
        if not len(entries):
            return {}
        wanted, nothing = np.zeros((2, len(self.old)), np.bool_)
        wanted[entries], survey = True, Survey(self._visit, self)
        survey.run(Wants(wanted=wanted, patched=nothing, copied=nothing).of(self.old.owners))
        known = (entry for entry in entries.tolist() if entry not in survey.errors)
        return {entry: survey.examined(entry, self.facts(entry)) for entry in known}

    def digest(self, entries: Numbers) -> None:
        """Read these files of the tree, unless that has been done."""
        wanted = np.unique(entries[~self.digested[entries]])
        self.errors |= fill_in_digests(self.tree, wanted, self._visit.threads)
        self.digested[wanted] = True

    def compare(self, which: Mask) -> None:
        """Find which of these files are just as they were protected."""
        entries = np.flatnonzero(which & self.old.is_file & (self.source >= 0) & ~self.exact)
        self.digest(self.source[entries])
        for entry, source in zip(entries.tolist(), self.source[entries].tolist(), strict=True):
            same = self.old.content(entry) == self.tree.entries.content(source)
            self.exact[entry] = same and source not in self.errors

    def _find_moves(self) -> None:
        old, now = self.old, self.tree.entries
        differs = self.modified | self.resized
        seeks = (self.absent | differs) & old.is_file & (old.facts["modified"] != UNSETTLED)
        open_to = self.is_new.copy()
        open_to[self.namesake[differs]] = True
        candidates = np.flatnonzero(open_to & now.is_file)
        # Only a file of the same size under another name is worth reading.
        sizes = Counter(old.facts["size"][seeks].tolist())
        rivals = np.array([sizes[n] for n in now.facts["size"][candidates].tolist()], np.int64)
        at_home = seeks & (self.source >= 0) & ~self.resized
        candidates = candidates[rivals > np.isin(candidates, self.source[at_home])]
        if not len(candidates):
            return
        self.digest(candidates)
        self.compare(at_home & self.digested[self.source])
        free = sorted({*candidates.tolist()} - {*self.source[self.exact].tolist(), *self.errors})
        seekers = np.flatnonzero(seeks & ~self.exact).tolist()
        finder = RenameFinder(
            seekers, functools.partial(_trace, old), functools.partial(_trace, now)
        )
        finder.find_intact(free, lambda *_: True)
        self.source[np.isin(self.source, list(finder.pairs.values()))] = -1
        self.source[list(finder.pairs)] = list(finder.pairs.values())
        self.exact[list(finder.pairs)] = True
        finder.gone = [entry for entry in finder.gone if self.namesake[entry] < 0]
        finder.find_rotten([entry for entry in free if self.is_new[entry]], self._have_rotted)

    def _have_rotted(self, pairs: dict[int, int]) -> list[int]:
        """Size and time identify a file if no other has that time, or if its folder has moved.

        Otherwise it takes its content. One that only has its name is still a place to read from.
        """
        old, now, renamed = self.old, self.tree.entries, self.renamed_folders()
        lone = self.lone_times()
        sure = {
            entry
            for entry, found in pairs.items()
            if version_of(old, entry).modified in lone
            or now.paths[found] in _new_paths(old.paths[entry], renamed)
        }
        before = self.source.copy()
        self.source[list(pairs)] = list(pairs.values())
        for entry, facts in self.weigh(np.array(sorted(pairs.keys() - sure), np.int64)).items():
            if not facts.is_lost and (facts.intact or 0) >= facts.size * (1 - MOST_ROT) > 0:
                sure.add(entry)
        for entry, found in pairs.items():
            if entry in sure:
                self.strayed[entry], self.namesake[entry] = now.paths[found], found
                self.is_new[found] = False
            elif _trace(old, entry).name != _trace(now, found).name:
                self.source[entry] = before[entry]
        return sorted(sure)

    def lone_times(self) -> set[int]:
        """Those that identify a file: no other has them, and they are no whole seconds."""
        times, counts = np.unique(self.old.facts["modified"], return_counts=True)
        return set(times[(counts == 1) & (times % rules.SECOND != 0)].tolist())

    def renamed_folders(self) -> dict[bytes, bytes]:
        renamed = {}
        for entry in np.flatnonzero(self.moved).tolist():
            before = self.old.paths[entry].split(b"/")
            after = self.tree.entries.paths[self.source[entry]].split(b"/")
            while len(before) > 1 and after and before.pop() == after.pop():
                renamed[b"/".join(before)] = b"/".join(after)
        return renamed

    def moved_along(self) -> Mask:
        """Folders that were renamed, and the links and folders in them."""
        return self._places_along() >= 0

    def _places_along(self) -> Numbers:
        places = np.full(len(self.old), -1)
        if renamed := self.renamed_folders():
            listed = {path: number for number, path in enumerate(self.tree.entries.paths)}
            for entry in np.flatnonzero(self.absent & ~self.old.is_file).tolist():
                paths = _new_paths(self.old.paths[entry], renamed)
                places[entry] = next((listed[path] for path in paths if path in listed), -1)
        return places

    def find_twins(self) -> None:
        """A file that is gone costs no parity if a copy or a hard link of it is still there."""
        old, sizes = self.old, self.old.facts["size"]
        if self._visit.intent.force:  # It has moved over a file that is about to be put back.
            self.twinned = self.moved & ~np.append(self.is_new, True)[self.source]
            self.exact = self.exact & ~self.twinned
        gone = np.flatnonzero(self.absent & (self.source < 0) & (sizes > 0))
        there = (self.source >= 0) & (self.exact | ~self.resized) & np.isin(sizes, sizes[gone])
        twins = {old.content(entry): entry for entry in np.flatnonzero(there).tolist()}
        for entry in gone.tolist():
            if (twin := twins.get(old.content(entry))) is not None:
                self.source[entry], self.twinned[entry] = self.source[twin], True


def _trace(entries: Entries, entry: int) -> Trace:
    """It takes more than content to tell one empty file from another."""
    (size, modified), name = version_of(entries, entry), entries.paths[entry].rpartition(b"/")[2]
    marks: list[Hashable] = [entries.content(entry)] if size else [modified, name]
    return Trace(size, modified, name, marks)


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
