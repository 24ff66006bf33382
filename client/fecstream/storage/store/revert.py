"""Bringing back what the last update or repair replaced."""

import functools
import time
from collections import deque
from dataclasses import replace

import numpy as np

from fecstream.storage.store.changes import Changes
from fecstream.storage.store.history import History
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.past import Past
from fecstream.storage.store.restoring import CopyFolder, Restoration, TreeRestorer, keep_occupants
from fecstream.storage.store.survey import LostPieceError, Survey
from fecstream.storage.store.tree import Tree, version_of
from fecstream.storage.store.update import Update
from fecstream.storage.store.visit import Visit
from fecstream.storage.verdicts.result import Result, verdict_on
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import ROT, Entries

_UNSEEN = "it has changed since the last update, so it is reverted only if you name it"


class Reverting:
    """`named` is one path, relative to the tree. In a folder, one step is undone."""

    def __init__(self, visit: Visit, named: bytes) -> None:
        self._folder, self._manifest, self._tree, self._named = (
            visit.folder,
            visit.manifest,
            visit.tree,
            named,
        )
        self._intent, self._visit, tree = visit.intent, visit, visit.tree
        self._matching = Matching(visit)
        self._was_rot = False
        self._listed = {path: number for number, path in enumerate(tree.entries.paths)}

    def results(self, output: CopyFolder | None) -> list[Result]:
        if spool := self._visit.spool:
            survey = Survey(self._visit, self._matching)
            past = Past(self._folder, survey, self._manifest.entries, spool)
            number, chosen = self._choose(past)
            entries, self._was_rot = past.steps[number].entries, past.steps[number].undid == ROT
            unseen = self._unseen_edits([entries.paths[entry] for entry in chosen])
            left = [
                Result(self._tree.place(path).name, "store", "changed", notes=[_UNSEEN])
                for path in sorted(unseen)
            ]
            if not (chosen := [entry for entry in chosen if entries.paths[entry] not in unseen]):
                return left
            past.fetch(entries, chosen)
            jobs = [
                Restoration(
                    entries,
                    entry,
                    entries.paths[entry],
                    functools.partial(past.content, entries, entry),
                    self._listed.get(entries.paths[entry], -1),
                )
                for entry in chosen
            ]
            if output or self._intent.dry_run:
                return left + self._restore(jobs, output, set())
            self._folder.require_writable()
            history = History(self._folder, self._manifest, spool)
            kept = keep_occupants(history, self._tree, jobs, undid=number)
            results = self._restore(jobs, None, kept)
        pairs = zip(jobs, results, strict=True)
        self._accept([job for job, result in pairs if result.outcome == "repaired"], kept, number)
        history.prune()
        return left + results

    def _unseen_edits(self, paths: list[bytes]) -> set[bytes]:
        """Those that no update has seen as they are. They are replaced only if named, or forced."""
        matching, old, now = self._matching, self._manifest.entries, self._tree.entries
        if self._intent.insists:
            return set()
        edited = {old.paths[entry] for entry in np.flatnonzero(matching.modified).tolist()}
        edited |= {now.paths[entry] for entry in np.flatnonzero(matching.is_new).tolist()}
        return edited.intersection(paths) - {self._named}

    def _choose(self, past: Past) -> tuple[int, list[int]]:
        versions = past.in_turn(self._named)
        for number, entry in versions:
            if self._differs(entries := past.steps[number].entries, entry):
                alike = (other for step, other in versions if step == number)
                return number, sorted(other for other in alike if self._differs(entries, other))
        raise FecError("the store's history has no earlier version of it")

    def _differs(self, entries: Entries, entry: int) -> bool:
        now, there = self._tree.entries, self._listed.get(path := entries.paths[entry])
        if there is None or now.kinds[there] != entries.kinds[entry]:
            return True
        if version_of(now, there).size != version_of(entries, entry).size:
            return True
        self._matching.digest(np.array([there]))
        same_link = now.targets.get(path) == entries.targets.get(path)
        return not same_link or now.content(there) != entries.content(entry)

    def _restore(
        self, jobs: list[Restoration], output: CopyFolder | None, kept: set[int]
    ) -> list[Result]:
        folders = jobs[0].entries
        restorer, results = TreeRestorer(self._tree, self._manifest.entries + folders, output), []
        try:
            for job in jobs:
                name, size = self._tree.place(job.path).name, version_of(folders, job.entry).size
                result = Result(name, "store", "repaired", size=size, notable=True)
                try:
                    result.notes = self._restore_one(restorer, job, kept=job.occupant in kept)
                    result.notes[1:1] = self._about(job)
                    result.outcome = "repairable" if self._intent.dry_run else "repaired"
                except LostPieceError:
                    result.outcome = "lost"
                    result.notes = ["its earlier version can no longer be rebuilt"]
                except (OSError, FecError) as error:
                    result = verdict_on(name, error, "store")
                results.append(result)
        finally:
            restorer.finish()
        return results

    def _about(self, job: Restoration) -> list[str]:
        modified = version_of(job.entries, job.entry).modified
        when = modified and time.strftime(
            "%Y-%m-%d %H:%M", time.localtime(max(0, modified) // 10**9)
        )
        notes = [f"that is dated {when}"] if when else []
        if self._was_rot:
            notes.append("a repair had taken that version for DAMAGED, so check it")
        return notes

    def _restore_one(self, restorer: TreeRestorer, job: Restoration, *, kept: bool) -> list[str]:
        intent = self._intent
        unkept = job.occupant >= 0 and not (kept or intent.output or intent.dry_run)
        if intent.dry_run or unkept:
            deque(job.content(), maxlen=0)
        if intent.dry_run:
            return ["would go back to its earlier version"]
        if unkept and not intent.force:
            raise FecError(
                "the history has no room for its present content, so it was left alone; "
                "`repair --revert -o COPY` writes the earlier version elsewhere"
            )
        place = restorer.restore(job)
        if intent.output:
            return [f"its earlier version was written to {place.name}"]
        dropped = ["the history had no room for what that replaced"] if unkept else []
        return ["went back to its earlier version", *dropped]

    def _accept(self, jobs: list[Restoration], kept: set[int], undid: int) -> None:
        """Update the store for just these, or the next scrub would take them for damaged."""
        if not jobs:
            return
        manifest, old, now = self._manifest, self._manifest.entries, self._tree.entries
        back = jobs[0].entries.select(np.array([job.entry for job in jobs]))
        for number, path in enumerate(back.paths):
            if back.is_file[number]:  # A disk may round the time that it is given.
                back.facts["modified"][number] = self._tree.place(path).version().modified
        paths = set(back.paths)
        others = np.array([path not in paths for path in old.paths], np.bool_)
        listing = Tree(self._tree.root, old.select(np.flatnonzero(others)) + back)
        visit = replace(self._visit, tree=listing)
        intent = replace(self._intent, protects=True, update=True)
        changes = Changes(
            Matching(visit, edited=paths), np.zeros(len(listing.entries), np.bool_), intent
        )
        remembered = ~others
        for entry in np.flatnonzero(remembered).tolist():
            if (there := self._listed.get(old.paths[entry])) in kept and there is not None:
                remembered[entry] = now.content(there) != old.content(entry)
        update = Update(visit, manifest, changes)
        update.run(manifest, remembered, undid)
