"""Bringing back what an update or a repair replaced."""

import functools
import stat
from collections import defaultdict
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
from fecstream.storage.store.restoring import Restoration, TreeRestorer, keep_occupants
from fecstream.storage.store.survey import Survey
from fecstream.storage.store.tree import Tree, below, folders_above, version_of
from fecstream.storage.store.update import Update
from fecstream.storage.store.visit import Visit
from fecstream.storage.verdicts.result import Result, failure, verdict_on
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import CHANGE, ROT, Entries

_UNREADABLE = "step {} of the history is gone or cannot be read"
_NO_VERSION = "the store's history has no earlier version of it"
_WAY_BACK = "; to undo a revert, find its step with `history`, and name that with --to"
_NO_ROOM = (
    "the history has no room for its present content, so it was left alone; "
    "`repair --revert -o COPY` writes the earlier version elsewhere"
)


class Reverting:
    """`named` are paths relative to the tree. Each goes back one step, and all go in one pass.

    A path's versions form a stack. A revert's own step is never chosen, but says how far down
    the stack the path has come. So with the updates 1 and 2, and the revert 3 that undid 2, the
    next revert looks at 2 again. If that is not all back, it finishes it, and otherwise takes 1.
    """

    def __init__(self, visit: Visit, named: list[bytes]) -> None:
        self._visit, self._named, self._tree, self._intent = visit, named, visit.tree, visit.intent
        self._old, self._now = visit.manifest.entries, visit.tree.entries
        self._matching, self._past = Matching(visit), Past(visit)
        self._versions = self._past.versions(named)
        wanted = {*self._versions, *(up for path in self._versions for up in folders_above(path))}
        self._recorded, self._listed = (
            {path: number for number, path in enumerate(entries.paths) if path in wanted}
            for entries in (self._old, self._now)
        )
        self._unseen = self._matching.is_new.copy()
        self._unseen[self._matching.namesake[self._matching.modified]] = True

    def results(self) -> Iterator[Result]:
        groups, named = defaultdict(list), set(self._named)
        for path in self._versions:
            groups[next(up for up in (path, *folders_above(path), b"") if up in named)].append(path)
        chosen: list[Earlier] = []
        for top in self._named:
            versions, obstacle = self._choose(top, groups[top])
            chosen += versions
            if obstacle:
                yield failure(self._tree.name_of(top), FecError(obstacle), "store")
            elif not versions:
                note = f"there is nothing of it to bring back from step {self._intent.to_step} on"
                yield Result(self._tree.name_of(top), "store", "clean", notes=[note])
        # What was a file then had nothing below it.
        files = {version.path for version in chosen if not version.is_folder}
        chosen = [version for version in chosen if files.isdisjoint(folders_above(version.path))]
        if chosen:
            yield from self._revert(sorted(chosen, key=lambda v: (v.is_folder, v.path)))

    def _choose(self, top: bytes, paths: list[bytes]) -> tuple[list[Earlier], str | None]:
        """The versions to bring back at and below one named path, and what keeps others away."""
        unreadable, to = self._past.unreadable, self._intent.to_step
        if to is None:
            found = [v for path in paths if (v := self._next_back(path, with_rot=path == top))]
            step = max((version.step for version in found), default=0)
            if unreadable and unreadable[0] > step:
                way_on = "`history` lists the others, and --to names one"
                return [], f"{_UNREADABLE.format(unreadable[0])}, so nothing was reverted; {way_on}"
            if not found:
                return [], _NO_VERSION + (_WAY_BACK if self._was_reverted(paths) else "")
            return [version for version in found if version.step == step], None
        if to not in self._past.steps and to not in unreadable:
            return [], f"the store's history has no step {to}; `history` lists those that it has"
        if top and not paths and not (top in self._old.paths or top in self._now.paths):
            return [], _NO_VERSION
        stop = min((number for number in unreadable if number >= to), default=None)
        found = []
        for path in paths:
            since = (v for v in reversed(self._versions[path]) if to <= v.step < (stop or ROT))
            found += [v for v in since if v.cause != ROT or v.step == to][:1]
        is_settled = stop is None or any(v.path == top and not v.is_folder for v in found)
        obstacle = f"{_UNREADABLE.format(stop)}, so what it and later steps replaced stays as it is"
        found = [v for v in found if self._intent.output or not self._is_in_force(v)]
        return found, None if is_settled else obstacle

    def _was_reverted(self, paths: list[bytes]) -> bool:
        return any(version.by_revert for path in paths for version in self._versions[path])

    def _next_back(self, path: bytes, *, with_rot: bool) -> Earlier | None:
        versions, limit = self._versions[path], ROT
        for version, before in zip(versions, [*versions[1:], None], strict=True):
            if version.step > limit or (version.cause == ROT and not with_rot):
                continue
            if version.by_revert:
                limit = version.cause
            elif not (self._is_in_force(version) or self._ended_revert(version, before)):
                return version
        return None

    def _ended_revert(self, version: Earlier, before: Earlier | None) -> bool:
        """Whether its step is an update's that only accepted what a killed revert had written."""
        if not (before and before.by_revert and version.is_like(before.entries, before.entry)):
            return False
        sought = [other for other in self._versions[version.path] if other.step >= before.cause]
        return self._is_in_force(sought[-1])

    def _is_in_force(self, version: Earlier) -> bool:
        """Whether it is what the store protects, and what the tree has."""
        entry = self._recorded.get(version.path)
        if entry is None or not version.is_like(self._old, entry) or self._matching.absent[entry]:
            return False
        return not self._matching.modified[entry] or self._is_back(version)

    def _is_back(self, version: Earlier) -> bool:
        there, size = self._listed.get(version.path), version.recorded.size
        if there is None or version_of(self._now, there).size != size:
            return False
        self._matching.digest(np.array([there]))
        return version.is_like(self._now, there) and there not in self._matching.errors

    def _job(self, version: Earlier, recall: Recall) -> Restoration:
        now, there = self._now, self._listed.get(version.path, -1)
        above = (self._listed[up] for up in folders_above(version.path) if up in self._listed)
        in_the_way = [entry for entry in above if now.kinds[entry] != stat.S_IFDIR]
        if there >= 0 and now.kinds[there] != version.entries.kinds[version.entry]:
            in_the_way, there = np.flatnonzero(below(now, [version.path])).tolist(), -1
        content, cause = functools.partial(recall.content, version), self._intent.to_step
        job = Restoration(version.entries, version.entry, version.path, content, there)
        return replace(job, cause=cause or version.step, in_the_way=tuple(in_the_way))

    def _revert(self, chosen: list[Earlier]) -> Iterator[Result]:
        intent, named, jobs = self._intent, set(self._named), []
        back = {version.path for version in chosen if not intent.output and self._is_back(version)}
        survey, sought = (
            Survey(self._visit, self._matching),
            [v for v in chosen if v.path not in back],
        )
        recall = Recall(self._visit, self._past, survey, sought, hold=True)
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
            yield from self._restore(
                jobs, {version.path for version in chosen if not version.is_folder}
            )

    def _restore(
        self, jobs: list[tuple[Restoration, EarlierFacts]], due: set[bytes]
    ) -> list[Result]:
        """A folder is called repaired only if all the files that are `due` in it are back."""
        visit, intent, results, done = self._visit, self._intent, [], []
        history, kept = History(visit, visit.manifest), set[int]()
        if not intent.output:
            visit.folder.require_writable()
            pending = [job for job, facts in jobs if not facts.is_back]
            kept = keep_occupants(visit, history, pending, regardless=intent.force)
        folders = [self._past.steps[step].entries for step in {facts.step for _, facts in jobs}]
        with TreeRestorer(visit, self._named, folders) as restorer:
            lacking: set[bytes] | None = None
            for job, facts in jobs:
                if job.entries.kinds[job.entry] == stat.S_IFDIR:
                    lacking = (
                        {up for path in due for up in folders_above(path)}
                        if lacking is None
                        else lacking
                    )
                    if job.path in lacking:
                        continue
                is_kept = facts.is_back or bool(intent.output) or kept.issuperset(job.replaced)
                try:
                    if not (is_kept or intent.force):
                        restorer.refuse_if_disturbed(job)
                        raise FecError(_NO_ROOM)
                    place = restorer.restore(job) if not facts.is_back else None
                except (OSError, FecError) as error:
                    results.append(verdict_on(facts.name, error, "store"))
                    continue
                deed = Deed(is_written=True, kept=is_kept, output=place.name if place else None)
                results.append(tell(facts, decide(facts, intent), intent, deed))
                done.append(job)
                due.discard(job.path)
        if done and intent.writes and not intent.output:
            try:
                self._accept(done, kept, restorer)
            except (OSError, FecError) as error:
                results.append(failure(visit.folder.place.name, error, "store"))
                results[-1].notes.append("to finish, run the same revert again")
        return results

    def _accept(self, jobs: list[Restoration], kept: set[int], restorer: TreeRestorer) -> None:
        """Update the store for just these, or the next scrub would take them for edited."""
        old, now, causes = self._old, self._now, {job.path: job.cause for job in jobs}
        made = {e.paths[n]: (e, n) for e, n in restorer.made.values() if e.paths[n] not in causes}
        back = _selection([(job.entries, job.entry) for job in jobs] + list(made.values()))
        causes = dict.fromkeys(made, CHANGE) | causes
        for number in np.flatnonzero(back.is_file).tolist():  # A disk may round the time.
            back.facts["modified"][number] = self._tree.place(back.paths[number]).version().modified
        causes |= {now.paths[entry]: job.cause for job in jobs for entry in job.in_the_way}
        others = np.array([path not in causes for path in old.paths], np.bool_)
        listing = Tree(self._tree.root, old.select(np.flatnonzero(others)) + back)
        visit = replace(self._visit, tree=listing)
        visit = replace(visit, intent=replace(visit.intent, protects=True, update=True))
        changes = Changes(
            Matching(visit, causes), np.zeros(len(listing.entries), np.bool_), visit.intent
        )
        # Only a version that was edited after its last update is not in the history yet.
        unsaved = {}
        for entry in np.flatnonzero(~others).tolist():
            path, there = old.paths[entry], int(self._matching.namesake[entry])
            earlier = (v for v in self._versions.get(path, ()) if v.by_revert)
            is_saved = there in kept and now.content(there) == old.content(entry)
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
