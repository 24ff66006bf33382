"""Verifying and repairing a tree, or part of one, with its store."""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from fecstream import files
from fecstream.storage.steps import telling
from fecstream.storage.steps.acting import refuse_if_in_use
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Action, Deed, Depth, FileFacts
from fecstream.storage.store import upkeep
from fecstream.storage.store.drafts import Drafts
from fecstream.storage.store.history import History
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.restoring import Restoration, TreeRestorer
from fecstream.storage.store.survey import Survey
from fecstream.storage.store.tree import among, below, is_empty_of
from fecstream.storage.store.visit import Visit
from fecstream.storage.store.volumes import Wants
from fecstream.storage.verdicts.result import Concern, Result, failure, verdict_on
from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import CHANGE, DIGEST, ROT, UNSETTLED

_NOT_LISTED = (
    f"{os.strerror(errno.ENOENT)}; if an update has accepted its deletion, "
    "`repair --revert` may bring it back"
)
_NOT_THERE = (
    "none of the store's files is there; is it the right folder, and mounted? If so, `repair -f` "
    "restores all that the parity can rebuild"
)


def maybe_swapped(matching: Matching, survey: Survey) -> Numbers:
    """The files that seem unchanged, and have another's piece in place of one of their own."""
    pieces, old = np.array(list(survey.flaws), np.int64), matching.old
    found = np.array([flaw.found for flaw in survey.flaws.values()], DIGEST)
    is_other = old.having(pieces[among(found, old.digests)])
    is_at_home = (matching.source == matching.namesake) & ~matching.absent
    return np.flatnonzero(is_other & is_at_home & ~matching.modified)


class Healing:
    """`named` are the paths that the user gave, relative to the tree."""

    def __init__(self, visit: Visit, named: list[bytes], matching: Matching | None = None) -> None:
        self._visit, self._named, self._tree, self._intent = visit, named, visit.tree, visit.intent
        self._old, self._listed = visit.manifest.entries, below(visit.tree.entries, named)
        self._matching = matching or Matching(visit)
        self._drafts = Drafts(visit.tree, self._old)
        self.restored: list[int] = []

    def results(self) -> Iterator[Result]:
        with contextlib.closing(self._drafts):
            yield from self._results()

    def _results(self) -> Iterator[Result]:
        visit, matching, is_whole = self._visit, self._matching, b"" in self._named
        found = (matching.source >= 0) | (matching.namesake >= 0) | matching.unknown
        if is_empty_of(self._old, found) and not self._intent.insists:
            yield failure(self._tree.root.name, FecError(_NOT_THERE), "store")
            return
        chosen, survey = self._survey(is_whole=is_whole)
        if len(doubted := maybe_swapped(matching, survey)):
            self._matching = Matching(visit, doubted=doubted)
            if (self._matching.modified != matching.modified).any():
                chosen, survey = self._survey(is_whole=is_whole)
            else:
                self._matching = matching
        if is_whole and not self._old.is_file.any():
            visit.concerns.add(Concern.EMPTY_STORE, [self._tree.root.name])
        visit.concerns.add(Concern.BARRED, matching.names_of(matching.barred & chosen))
        yield from upkeep.heal_manifest(visit)
        yield from upkeep.heal_volumes(visit, self._matching, survey, is_whole=is_whole)
        if is_whole:
            yield from upkeep.heal_history(visit, visit.folder.steps())
        yield from self.verdicts(chosen, survey)
        yield from self.strangers()
        yield from self._unlisted()

    def _survey(self, *, is_whole: bool) -> tuple[Mask, Survey]:
        matching, intent = self._matching, self._intent
        at_new_name = matching.moved | (matching.source == matching.namesake)
        at_new_name &= np.append(self._listed, False)[matching.source]
        matching.find_twins()
        chosen = (below(self._old, self._named) | at_new_name) & ~matching.unknown
        patched = chosen & intent.writes & (~matching.modified | intent.insists)
        patched &= ~(matching.absent & intent.scrubbing)
        # Another file's bytes may be replaced before this one's turn comes.
        is_lent = (matching.source != matching.namesake) & (~matching.absent | matching.twinned)
        is_gone = matching.absent & ~matching.moved & self._old.is_file
        drafted = self._drafts.begin(patched & is_gone & (intent.output is None))
        wants = Wants(wanted=chosen, patched=patched, copied=patched & is_lent | drafted)
        survey = Survey(self._visit, matching, self._drafts)
        whole = range(len(self._visit.manifest.volumes) if is_whole else 0)
        survey.run(wants.of(self._old.owners), whole=whole, renew=upkeep.mends_store(intent))
        return chosen, survey

    def verdicts(self, chosen: Mask, survey: Survey) -> Iterator[Result]:
        old, matching, intent, jobs = self._old, self._matching, self._intent, []
        odd = old.having(np.array(list(survey.flaws), np.int64)) | matching.modified
        odd |= matching.resized | matching.absent | (old.facts["modified"] == UNSETTLED)
        odd[list(survey.errors)] = True
        named, has_edits = set(self._named), bool(matching.modified.any())
        for entry in np.flatnonzero(chosen & (odd | old.is_file) & ~self._implied()).tolist():
            name, is_named = self._tree.name_of(matching.path_now(entry)), old.paths[entry] in named
            if not (odd[entry] or is_named):
                yield telling.intact(
                    name, int(old.facts["size"][entry]), float(survey.loads[entry])
                )
                continue
            try:
                facts = replace(
                    self._facts(entry, survey), named=is_named, shares_with_edits=has_edits
                )
            except OSError as error:
                yield verdict_on(name, error, "store")
                continue
            if (decision := decide(facts, intent)).action is Action.REWRITE:
                content, path = functools.partial(survey.content, entry), matching.path_now(entry)
                cause = CHANGE if matching.modified[entry] else ROT
                job = Restoration(old, entry, path, content, int(matching.namesake[entry]), cause)
                draft = functools.partial(self._drafts.finish, entry, survey.read)
                jobs.append((replace(job, draft=draft), facts))
            else:
                yield telling.tell(facts, decision, intent)
        self._drafts.close(but={job.entry for job, _ in jobs})
        yield from self._restore(jobs)

    def _facts(self, entry: int, survey: Survey) -> FileFacts:
        matching, facts = self._matching, self._matching.facts(entry)
        if not facts.is_file:
            return replace(facts, depth=Depth.DECODED)
        is_edited = matching.modified[entry] and not self._intent.insists
        if (error := survey.errors.get(entry)) and not (is_edited and error.errno == errno.EAGAIN):
            raise error
        facts = survey.examined(entry, facts)
        if (
            facts.differs
            and matching.source[entry] == matching.namesake[entry] >= 0
            and not is_edited
        ):
            refuse_if_in_use(place := self._tree.place(matching.path_now(entry)))
            if place.version() != facts.found:
                raise files.modified_meanwhile(place.name)
        return facts

    def _implied(self) -> Mask:
        """The folders that are gone or renamed with what was in them, which speaks for them."""
        old, implied = self._old, self._matching.moved_along()
        gone = np.flatnonzero(self._matching.absent)
        parents = {old.paths[entry].rpartition(b"/")[0] for entry in gone.tolist()}
        for entry in gone[old.kinds[gone] == stat.S_IFDIR].tolist():
            implied[entry] |= old.paths[entry] in parents
        return implied

    def _restore(self, jobs: list[tuple[Restoration, FileFacts]]) -> Iterator[Result]:
        visit, intent, kept = self._visit, self._intent, set[int]()
        with TreeRestorer(visit, self._named) as restorer:
            try:
                if upkeep.mends_store(intent) and not visit.folder.read_only:
                    kept = restorer.keep_occupants([job for job, _ in jobs], regardless=True)
            except OSError as error:  # A full disk must not leave the tree to rot further.
                yield failure(visit.folder.place.name, error, "store")
                jobs = [(job, replace(facts, has_history=False)) for job, facts in jobs]
            for job, facts in jobs:
                if (decision := decide(facts, intent)).action is not Action.REWRITE:
                    yield telling.tell(facts, decision, intent)
                    continue
                try:
                    place = restorer.restore(job)
                except (OSError, FecError) as error:
                    yield replace(verdict_on(facts.name, error, "store"), folder=facts.folder)
                    continue
                finally:
                    self._drafts.drop(job.entry)
                self.restored.append(job.entry)
                replaces = job.occupant >= 0 and upkeep.mends_store(intent)
                is_kept = job.occupant in kept if replaces else None
                deed = Deed(is_written=True, kept=is_kept, output=place.name)
                yield telling.tell(facts, decision, intent, deed)
        if kept:
            History(visit, visit.manifest).prune()

    def strangers(self, but: Collection[bytes] = ()) -> Iterator[Result]:
        """What the manifest does not list, and what could not be listed."""
        tree, matching, now = self._tree, self._matching, self._tree.entries
        new = matching.is_new & self._listed & now.is_file
        new[matching.source[matching.moved]] = False
        for entry in np.flatnonzero(new).tolist():
            name, size = tree.name_of(now.paths[entry]), int(now.facts["size"][entry])
            if now.paths[entry] not in but:
                yield Result(name, "file", "unprotected", size=size)
        for path, error in tree.errors.items():
            if any(_overlap(path, named) for named in self._named):
                yield Result(tree.name_of(path), "store", "error", notes=[str(error.strerror)])

    def _unlisted(self) -> Iterator[Result]:
        tree, now = self._tree, self._tree.entries
        unlisted = set(self._named) - {b""}
        for path in sorted(unlisted and unlisted.difference(self._old.paths, now.paths)):
            if not any(_overlap(path, unread) for unread in tree.errors):
                place = tree.place(path)
                if os.path.lexists(place.address):
                    yield Result(place.name, "file", "unprotected", notes=["it is excluded"])
                else:
                    yield Result(place.name, "store", "error", notes=[_NOT_LISTED])


def _overlap(one: bytes, other: bytes) -> bool:
    """Whether either is the other, or lies below it."""
    shorter, longer = sorted((one, other), key=len)
    return not shorter or (longer + b"/").startswith(shorter + b"/")
