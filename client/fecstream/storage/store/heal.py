"""Verifying and repairing a tree, or part of one, with its store."""

import errno
import functools
import os
import stat
from collections.abc import Iterator

import numpy as np

from fecstream.storage.rules import Intent
from fecstream.storage.store import upkeep, verdicts
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.history import History, Spool
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.restoring import CopyFolder, Restoration, TreeRestorer, keep_occupants
from fecstream.storage.store.survey import Survey
from fecstream.storage.store.tree import Tree, below, is_empty_of, version_of
from fecstream.storage.store.volumes import Wants, Workers
from fecstream.storage.verdicts.result import Result, failure
from fecstream_codecs.base.buffers import Mask
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.wording import counted
from fecstream_codecs.formats.store.api import ROT, UNSETTLED, Manifest

_NOT_LISTED = (
    f"{os.strerror(errno.ENOENT)}; if an update has accepted its deletion, "
    "`repair --revert` may bring it back"
)


class Healing:
    """`named` are the paths that the user gave, relative to the tree."""

    def __init__(
        self,
        folder: StoreFolder,
        manifest: Manifest,
        tree: Tree,
        named: list[bytes],
        intent: Intent,
        workers: Workers,
    ) -> None:
        self._folder, self._manifest, self._tree, self._named = folder, manifest, tree, named
        self._intent, self._workers, self._old = intent, workers, manifest.entries
        self._matching = matching = Matching(self._old, tree, intent, workers.threads)
        self._listed = below(tree.entries, named)
        at_new_name = matching.moved | (matching.source == matching.namesake)
        at_new_name &= np.append(self._listed, False)[matching.source]
        matching.find_twins()
        self._chosen = (below(self._old, named) | at_new_name) & ~matching.unknown

    def results(self) -> Iterator[Result]:
        folder = self._folder
        manifest = self._manifest
        intent = self._intent
        matching = self._matching
        found = (matching.source >= 0) | (matching.namesake >= 0) | matching.unknown
        if is_empty_of(self._old, found) and not intent.insists:
            problem = "none of the store's files is there; is it the right folder, and mounted?"
            yield failure(self._tree.root.name, FecError(problem), "store")
            return
        whole, owners = b"" in self._named, self._old.owners
        patched = self._chosen & intent.writes & (~matching.modified | intent.insists)
        # Another file's bytes may be replaced before this one's turn comes.
        copied = (
            patched & (matching.source != matching.namesake) & (~matching.absent | matching.twinned)
        )
        with Spool() as spool:
            survey = Survey(folder, manifest, matching, spool)
            wants = Wants(wanted=self._chosen, patched=patched, copied=copied).of(owners)
            survey.run(wants, self._workers, whole=whole, renew=upkeep.mends_store(intent))
            yield from upkeep.heal_manifest(folder, manifest, intent)
            yield from upkeep.volume_verdicts(folder, manifest, survey, intent)
            if whole:
                yield from upkeep.heal_history(folder, intent)
            to_restore: list[tuple[Restoration, Result]] = []
            for entry, result in self._verdicts(survey):
                if self._wants_restoring(entry, result):
                    content = functools.partial(survey.content, entry)
                    occupant = int(matching.namesake[entry])
                    job = Restoration(self._old, entry, matching.path_now(entry), content, occupant)
                    to_restore.append((job, result))
                else:
                    yield result
            yield from self._restore(to_restore, History(folder, manifest, spool))
        yield from self._strangers()

    def _verdicts(self, survey: Survey) -> Iterator[tuple[int, Result]]:
        old, matching = self._old, self._matching
        judge = verdicts.Judge(matching, survey, insists=self._intent.insists)
        odd = old.having(np.array(list(survey.flaws), np.int64)) | matching.modified
        odd |= matching.resized | matching.absent | (old.facts["modified"] == UNSETTLED)
        odd[list(survey.errors)] = True
        prefix, implied = self._tree.root.child("").name, self._implied_folders()
        for entry in np.flatnonzero(self._chosen & (odd | old.is_file) & ~implied).tolist():
            if not odd[entry]:
                name, size = prefix + os.fsdecode(old.paths[entry]), int(old.facts["size"][entry])
                yield entry, verdicts.intact(name, size, float(survey.loads[entry]))
            elif result := judge(entry):
                yield entry, result

    def _implied_folders(self) -> Mask:
        """Those that are gone or renamed with what was in them, which speaks for them."""
        old, implied = self._old, self._matching.moved_along()
        gone = np.flatnonzero(self._matching.absent)
        parents = {old.paths[entry].rpartition(b"/")[0] for entry in gone.tolist()}
        for entry in gone[old.kinds[gone] == stat.S_IFDIR].tolist():
            implied[entry] |= old.paths[entry] in parents
        return implied

    def _wants_restoring(self, entry: int, result: Result) -> bool:
        intent = self._intent
        if intent.output and result.outcome in ("clean", "moved"):
            return intent.write and self._old.paths[entry] in self._named
        restores_missing = result.outcome == "missing" and not intent.scrubbing
        return intent.write and (result.outcome == "repairable" or restores_missing)

    def _restore(
        self, jobs: list[tuple[Restoration, Result]], history: History
    ) -> Iterator[Result]:
        intent, tree, kept = self._intent, self._tree, set[int]()
        in_place = intent.writes and not intent.output
        if in_place and not self._folder.read_only:
            try:
                for were_edited, mark in (False, ROT), (True, 0):
                    alike = [j for j, _ in jobs if self._matching.modified[j.entry] == were_edited]
                    kept |= keep_occupants(history, tree, alike, mark)
            except OSError as error:  # A full disk must not leave the tree to rot further.
                yield failure(self._folder.place.name, error, "store")
        output = (
            CopyFolder(intent.output, self._named, force=intent.force) if intent.output else None
        )
        restorer = TreeRestorer(tree, self._old, output)
        try:
            for restoration, result in jobs:
                try:
                    yield self._restore_one(restorer, restoration, result, kept)
                except (OSError, FecError) as error:
                    yield verdicts.trouble(result.path, error)
        finally:
            restorer.finish()
        if kept:
            history.prune()

    def _restore_one(
        self, restorer: TreeRestorer, restoration: Restoration, result: Result, kept: set[int]
    ) -> Result:
        intent, occupant = self._intent, restoration.occupant
        replaces, result.notable = occupant >= 0 and not intent.output, True
        size = version_of(self._tree.entries, occupant).size if replaces else 0
        if (dropped := size - result.size) > 0:
            result.facts["dropped_bytes"] = dropped
            result.notes.append(
                f"{'would drop' if intent.dry_run else 'dropped'} {counted(dropped, 'byte')}"
            )
        if intent.dry_run:
            result.notes.append("would be restored")
            return result
        place = restorer.restore(restoration)
        if occupant < 0:
            result.notes = [] if intent.output else ["it was gone, and is back"]
            result.report = result.report if result.damage else None
        if intent.output:
            result.notes.append(f"written to {place.name}")
        elif replaces and occupant not in kept:
            result.notes.append("the history could not keep what it replaced")
        if result.outcome not in ("clean", "moved"):
            result.outcome = "repaired"
        return result

    def _strangers(self) -> Iterator[Result]:
        """What the manifest does not list, and what could not be listed."""
        tree, matching, now = self._tree, self._matching, self._tree.entries
        new = matching.is_new & self._listed & now.is_file
        new[matching.source[matching.moved]] = False
        for entry in np.flatnonzero(new).tolist():
            name, size = tree.place(now.paths[entry]).name, version_of(now, entry).size
            yield Result(name, "file", "unprotected", size=size)
        for path, error in tree.errors.items():
            if any(_overlap(path, named) for named in self._named):
                yield Result(tree.place(path).name, "store", "error", notes=[str(error.strerror)])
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
