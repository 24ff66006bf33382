"""Bringing back what an update or a repair replaced."""

import functools
import stat
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Action, Deed, EarlierFacts
from fecstream.storage.steps.telling import tell
from fecstream.storage.store.changes import Changes
from fecstream.storage.store.history import History
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.past import Earlier, Past, Recall
from fecstream.storage.store.restoring import Restoration, TreeRestorer
from fecstream.storage.store.tree import Tree, below, folders_above
from fecstream.storage.store.update import Update
from fecstream.storage.store.versions import VersionStacks, compatible
from fecstream.storage.store.visit import Visit
from fecstream.storage.verdicts.result import Result, failure, verdict_on
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import CHANGE, ROT, Entries

_NO_ROOM = (
    "the history has no room for its present content, so it was left alone; "
    "`repair --revert -o COPY` writes the earlier version elsewhere"
)
_Jobs = list[tuple[Restoration, EarlierFacts]]


class Reverting:
    """`named` are paths relative to the tree. Each goes back one step, and all go in one pass."""

    def __init__(self, visit: Visit, named: list[bytes]) -> None:
        self._visit, self._named, self._tree, self._intent = visit, named, visit.tree, visit.intent
        self._old, self._now = visit.manifest.entries, visit.tree.entries
        self._matching, self._past = Matching(visit), Past(visit)
        self._stacks = VersionStacks(visit, self._past, self._matching, named)
        self._unseen = self._matching.is_new.copy()
        self._unseen[self._matching.namesake[self._matching.modified]] = True
        self._kept, self._done = set[int](), list[Restoration]()
        self._made: list[tuple[Entries, int]] = []

    def results(self) -> Iterator[Result]:
        chosen: list[Earlier] = []
        for top, (versions, obstacle) in self._stacks.choices():
            chosen += versions
            if obstacle:
                yield failure(self._tree.name_of(top), FecError(obstacle), "store")
            elif not versions:
                note = f"there is nothing of it to bring back from step {self._intent.to_step} on"
                yield Result(self._tree.name_of(top), "store", "clean", notes=[note])
        if chosen := compatible(chosen):
            yield from self._revert(sorted(chosen, key=lambda v: (v.is_folder, v.path)))

    def _job(self, version: Earlier, recall: Recall) -> Restoration:
        now, listed = self._now, self._stacks.listed
        there = listed.get(version.path, -1)
        above = (listed[up] for up in folders_above(version.path) if up in listed)
        in_the_way = [entry for entry in above if now.kinds[entry] != stat.S_IFDIR]
        if there >= 0 and now.kinds[there] != version.entries.kinds[version.entry]:
            in_the_way, there = np.flatnonzero(below(now, [version.path])).tolist(), -1
        content, cause = functools.partial(recall.content, version), self._intent.to_step
        job = Restoration(version.entries, version.entry, version.path, content, there)
        return replace(job, cause=cause or version.step, in_the_way=tuple(in_the_way))

    def _revert(self, chosen: list[Earlier]) -> Iterator[Result]:
        intent, named, jobs = self._intent, set(self._named), []
        back = {v.path for v in chosen if not intent.output and self._stacks.is_back(v)}
        sought = [version for version in chosen if version.path not in back]
        recall = Recall(self._visit, self._past, self._matching, sought, hold=True)
        for version in chosen:
            job, name = self._job(version, recall), self._tree.name_of(version.path)
            try:
                facts = EarlierFacts(
                    name=name,
                    kind="store",
                    named=not named.isdisjoint(self._now.paths[entry] for entry in job.replaced),
                    size=version.recorded.size,
                    modified=version.recorded.modified,
                    step=version.step,
                    was_rot=version.cause == ROT,
                    is_back=(is_back := version.path in back),
                    can_be_rebuilt=is_back or recall.has(version),
                    replaces_unseen=not is_back and bool(self._unseen[list(job.replaced)].any()),
                )
            except OSError as error:
                yield verdict_on(name, error, "store")
                continue
            if (decision := decide(facts, intent)).action is Action.REWRITE:
                jobs.append((job, facts))
            else:
                yield tell(facts, decision, intent)
        # Folders and links alone would only look like the tree.
        if len(jobs) == len(chosen) or any(job.entries.is_file[job.entry] for job, _ in jobs):
            due = {version.path for version in chosen if not version.is_folder}
            yield from self._restore(jobs, due) if intent.output else self._in_place(jobs, due)

    def _in_place(self, jobs: _Jobs, due: set[bytes]) -> list[Result]:
        folder = self._visit.folder
        folder.require_writable()
        others, steps = folder.unfinished_revert(), {facts.step for _, facts in jobs}
        folder.note_revert(others | steps)
        results = self._restore(jobs, due)
        try:
            if self._done and self._intent.writes:
                self._accept(self._done)
            folder.note_revert(others - steps)
        except (OSError, FecError) as error:
            results.append(failure(folder.place.name, error, "store"))
            results[-1].notes.append("to finish, run the same revert again")
        return results

    def _restore(self, jobs: _Jobs, due: set[bytes]) -> list[Result]:
        """A folder is called repaired only if all the files that are `due` in it are back."""
        steps = [self._past.steps[step].entries for step in {facts.step for _, facts in jobs}]
        with TreeRestorer(self._visit, self._named, steps) as restorer:
            if not self._intent.output:
                pending = [job for job, facts in jobs if not facts.is_back]
                self._kept = restorer.keep_occupants(pending, regardless=self._intent.force)
            results = [self._restore_one(restorer, *job) for job in jobs if job[0].path in due]
            lacking = due.difference(job.path for job in self._done)
            unfit = due.union(up for path in lacking for up in folders_above(path))
            results += [self._restore_one(restorer, *j) for j in jobs if j[0].path not in unfit]
        self._made = list(restorer.made.values())
        return results

    def _restore_one(self, restorer: TreeRestorer, job: Restoration, facts: EarlierFacts) -> Result:
        intent = self._intent
        is_kept = facts.is_back or bool(intent.output) or self._kept.issuperset(job.replaced)
        try:
            if not (is_kept or intent.force):
                restorer.refuse_if_disturbed(job)
                raise FecError(_NO_ROOM)
            output = None if facts.is_back else restorer.restore(job).name
        except (OSError, FecError) as error:
            return verdict_on(facts.name, error, "store")
        self._done.append(job)
        files = (self._now.paths[e] for e in job.in_the_way if self._now.is_file[e])
        others = [
            self._tree.name_of(path) for path in files if path != job.path and not intent.output
        ]
        deed = Deed(is_written=True, kept=is_kept, output=output, displaced=tuple(others))
        return tell(facts, decide(facts, intent), intent, deed)

    def _accept(self, jobs: list[Restoration]) -> None:
        """Update the store for just these, or the next scrub would take them for edited."""
        old, now, causes = self._old, self._now, {job.path: job.cause for job in jobs}
        made = {e.paths[n]: (e, n) for e, n in self._made if e.paths[n] not in causes}
        back = _selection([(job.entries, job.entry) for job in jobs] + list(made.values()))
        causes = dict.fromkeys(made, CHANGE) | causes
        for number in np.flatnonzero(back.is_file).tolist():  # A disk may round the time.
            back.facts["modified"][number] = self._tree.place(back.paths[number]).version().modified
        causes |= {now.paths[entry]: job.cause for job in jobs for entry in job.in_the_way}
        others = np.array([path not in causes for path in old.paths], np.bool_)
        staying = np.flatnonzero(others & ~self._matching.barred)
        listing = Tree(self._tree.root, old.select(staying) + back)
        visit = replace(self._visit, tree=listing)
        visit = replace(visit, intent=replace(visit.intent, protects=True, update=True))
        unwanted = np.zeros(len(listing.entries), np.bool_)
        changes = Changes(Matching(visit, causes), unwanted, visit.intent)
        # Only a version that was edited after its last update is not in the history yet.
        unsaved = {}
        for entry in np.flatnonzero(~others & changes.replaced).tolist():
            path, there = old.paths[entry], int(self._matching.namesake[entry])
            earlier = (v for v in self._stacks.of_path.get(path, ()) if v.by_revert)
            is_saved = there in self._kept and now.content(there) == old.content(entry)
            if not (is_saved or any(version.is_like(old, entry) for version in earlier)):
                unsaved[entry] = causes[path]
        update = Update(visit, visit.manifest, changes)
        update.run(visit.manifest, unsaved)
        History(visit, update.manifest).prune()


def _selection(chosen: list[tuple[Entries, int]]) -> Entries:
    steps: dict[int, tuple[Entries, list[int]]] = {}
    for entries, entry in chosen:
        steps.setdefault(id(entries), (entries, []))[1].append(entry)
    first, *others = (entries.select(np.array(own)) for entries, own in steps.values())
    return sum(others, first)
