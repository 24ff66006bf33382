"""Which differences an update accepts, and so what the next manifest lists."""

import functools

import numpy as np

from fecstream.storage.rules import Intent, same_time
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Action
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.tree import below, folders_above
from fecstream_codecs.base.buffers import Mask, Numbers


class Succession:
    """How the next manifest's files follow from the last one's. As it stands, none changes."""

    def __init__(self, matching: Matching) -> None:
        self.matching, old = matching, matching.old
        self.entries, self.sources = old, matching.source
        """For each new entry, that of the tree to read it from."""
        self.successors = np.arange(len(old))
        """For each old entry, the new one that may have some of its pieces."""
        self.origins = np.arange(len(old.digests))
        """For each new piece, the old one that is the same, or -1."""
        self.replaced = np.zeros(len(old), np.bool_)
        """The old entries whose content is no longer wanted under their names."""
        self.suspects = np.empty(0, np.int64)
        """Those that show damage without being read."""

    @functools.cached_property
    def dropped(self) -> Mask:
        """Of the old pieces."""
        dropped = np.ones(len(self.matching.old.digests), np.bool_)
        dropped[self.origins[self.origins >= 0]] = False
        return dropped


class Additions(Succession):
    """All stays as it was, and these entries of the tree are added."""

    def __init__(self, matching: Matching, added: Numbers) -> None:
        super().__init__(matching)
        new = matching.tree.entries.select(added)
        self.entries, self.sources = matching.old + new, np.append(matching.source, added)
        self.origins = np.append(self.origins, np.full(len(new.owners), -1))


class Changes(Succession):
    """Without `update`, new files are added and moves are noted, but no content is given up.

    The tree's entries that are `unwanted` are left out. Masks are by the old entries.
    """

    def __init__(self, matching: Matching, unwanted: Mask, intent: Intent) -> None:
        self.matching, old, now = matching, matching.old, matching.tree.entries
        matching.compare(matching.modified)
        source, namesake = matching.source, matching.namesake
        self.excluded = _at(unwanted, source)
        differs = (matching.modified | matching.absent) & ~matching.barred
        unchanged = ~(differs | matching.unknown | matching.barred)
        plain_move = matching.moved & _at(matching.is_new, source)
        harmless = (matching.exact & (source == namesake)) | plain_move | matching.moved_along()
        self.unreadable = np.isin(source, list(matching.errors)) & ~self.excluded
        self.refused = differs & self.unreadable
        """Files that stay in the manifest as they were, though the tree has something else."""
        for entry in np.flatnonzero(differs & ~(harmless | self.excluded | self.refused)).tolist():
            self.refused[entry] = decide(matching.facts(entry), intent).action is Action.LEAVE
        self.replaced = differs & ~(self.refused | harmless | matching.moved | self.excluded)
        self.moved_over = self._moved_over()
        """Those that have moved to where another was. To bring only that back would remove them."""
        damaged = matching.resized.copy()
        damaged[list(matching.strayed)] = True
        self.suspects = np.flatnonzero(unchanged & damaged & ~self.excluded)

        held = self.refused | matching.unknown | matching.barred
        taken = ~unwanted
        taken[matching.stand_ins] = False
        taken[namesake[held & (namesake >= 0)]] = False
        chosen, carried = np.flatnonzero(taken), np.flatnonzero(held)
        listed = now.select(chosen) if len(chosen) < len(now) else now
        self.entries = (listed + old.select(carried) if len(carried) else listed).copy()
        self.sources = np.append(chosen, np.full(len(carried), -1))
        self.successors = np.full(len(old), -1)
        goes_on = np.flatnonzero(_at(taken, source) & ~held)
        self.successors[goes_on] = np.searchsorted(chosen, source[goes_on])
        self.successors[carried] = len(chosen) + np.arange(len(carried))

        # A difference in size or time that is taken for damage must not be recorded.
        # Nor is a time that a coarser disk has rounded.
        is_rounded = plain_move.copy()
        for entry in np.flatnonzero(plain_move).tolist():
            times = old.facts["modified"][entry], now.facts["modified"][source[entry]]
            is_rounded[entry] = same_time(*map(int, times))
        same = np.flatnonzero((unchanged | is_rounded) & (self.successors >= 0))
        for name in "size", "modified":
            self.entries.facts[name][self.successors[same]] = old.facts[name][same]
        self.origins = self._origins(unchanged | held)

    def _moved_over(self) -> Mask:
        matching, old = self.matching, self.matching.old
        over = matching.moved & ~(self.refused | self.excluded | matching.barred)
        if over.any():
            taken = (old.paths[entry] for entry in np.flatnonzero(self.replaced).tolist())
            over &= _at(below(matching.tree.entries, taken) | ~matching.is_new, matching.source)
        if over.any():
            paths = (old.paths[entry] for entry in np.flatnonzero(over).tolist())
            above = {up for path in paths for up in folders_above(path)}
            along = matching.moved_along()
            folders = above.intersection(old.paths[e] for e in np.flatnonzero(along).tolist())
            over |= along & below(old, folders)
        return np.asarray(over)

    def _origins(self, intact: Mask) -> Numbers:
        old, new, now = self.matching.old, self.entries, self.matching.tree.entries
        origins = np.full(new.first_pieces[-1], -1)
        whole = np.flatnonzero(intact & (self.successors >= 0))
        origins[new.pieces_of(self.successors[whole])] = old.pieces_of(whole)
        for entry in np.flatnonzero(~intact & (self.successors >= 0) & old.is_file).tolist():
            found = now.pieces(self.matching.source[entry])
            pairs = zip(old.pieces(entry), found, new.pieces(self.successors[entry]), strict=False)
            for before, read, after in pairs:
                if old.digests[before] == now.digests[read]:
                    origins[after] = before
        new.digests[origins >= 0] = old.digests[origins[origins >= 0]]
        return origins


def _at(mask: Mask, numbers: Numbers) -> Mask:
    """False where a number is -1."""
    return np.asarray(np.append(mask, False)[numbers])
