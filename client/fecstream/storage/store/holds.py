"""What a held night leaves for the next, so that a hold does not end by accident."""

from dataclasses import replace

import numpy as np
import xxhash

from fecstream.storage.steps.facts import TreeFacts
from fecstream.storage.store.changes import Changes
from fecstream.storage.store.rota import Hold
from fecstream_codecs.base.buffers import Mask


class HoldMemory:
    """`hold` is the last night's, if that was held. `differs` are the files changed tonight.

    A higher `limit` than the hold began with is the user's way to have it judged afresh.
    """

    def __init__(self, hold: Hold | None, limit: float, changes: Changes, differs: Mask) -> None:
        self._hold, self._limit, self._changes, self._differs = hold, limit, changes, differs
        self._old, self._tree = changes.matching.old, changes.matching.tree
        self.is_lingering = self._among(hold.changed if hold and limit <= hold.limit else [])
        """The entries whose changes began the hold, and are still there."""

    def _marks(self, which: Mask) -> list[str]:
        """Each stands for a path with its protected content, so accepting a change retires it."""
        old, entries = self._old, np.flatnonzero(which).tolist()
        return [xxhash.xxh3_64_hexdigest(old.paths[e] + old.content(e)[1]) for e in entries]

    def _among(self, marks: list[str], candidates: Mask | None = None) -> Mask:
        candidates = self._differs if candidates is None else candidates
        found = np.zeros_like(candidates)
        if known := set(marks):
            found[candidates] = [mark in known for mark in self._marks(candidates)]
        return found

    def _copied_wrongly(self, hold: Hold) -> Mask:
        """Deleted files that were copied back with other content, or not to their ends.

        A copy shows in the new times of its fellows. If they have kept theirs, as on a disk that
        is mounted again, then a file with a new time has been edited since.
        """
        matching, old = self._changes.matching, self._old
        is_back = self._among(hold.gone, old.is_file & ~matching.absent)
        is_copy = 2 * np.count_nonzero(is_back & matching.modified) > max(2, is_back.sum())
        sizes = np.append(self._tree.entries.facts["size"], 0)[matching.namesake]
        return np.asarray(is_back & self._differs & (sizes <= old.facts["size"]) & is_copy)

    def _names(self, which: Mask) -> tuple[str, ...]:
        return tuple(self._tree.name_of(self._old.paths[e]) for e in np.flatnonzero(which).tolist())

    def recalled(self, facts: TreeFacts) -> TreeFacts:
        if (hold := self._hold) is None:
            return facts
        came_back = self._copied_wrongly(hold)
        suspects = *facts.suspects, *self._names(self._among(hold.suspects) | came_back)
        facts = replace(facts, suspects=tuple(dict.fromkeys(suspects)))
        if not self.is_lingering.any():
            return facts
        pieces = np.flatnonzero(self._changes.dropped & self.is_lingering[self._old.owners])
        return replace(
            facts,
            # The files that have been added since must not dilute the change.
            files=min(facts.files, hold.files),
            size=min(facts.size, hold.size),
            lingering=self._names(self.is_lingering),
            lingering_bytes=min(int(self._old.sizes(pieces).sum()), facts.changed_bytes),
        )

    def prolonged(self, facts: TreeFacts) -> Hold:
        """For a night that is held."""
        is_suspect, names = np.zeros_like(self._differs), set(facts.suspects)
        is_suspect[self._differs] = [name in names for name in facts.changed]
        if self._hold and self.is_lingering.any():
            return self._hold._replace(suspects=self._marks(is_suspect))
        is_gone = self._differs & self._changes.matching.absent
        marks = map(self._marks, (self._differs, is_gone, is_suspect))
        return Hold(self._limit, facts.files, facts.size, *marks)
