"""What `protect` does with a store, and what it says."""

import os
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fecstream import files
from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Deed
from fecstream.storage.steps.telling import tell
from fecstream.storage.store.changes import Changes
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.root import find_root
from fecstream.storage.store.tree import Tree, excluded, walk
from fecstream.storage.store.update import Update
from fecstream.storage.store.visit import Visit
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.wording import counted
from fecstream_codecs.formats.store.api import Manifest, UnreadableError, placing

_DEFAULT_OVERHEAD = 0.14


def protect(
    root: Place,
    folder: StoreFolder,
    exclude: Sequence[str],
    intent: Intent,
    visit_of: Callable[[Manifest, Tree], Visit],
) -> Iterator[Result]:
    overhead, update, force = intent.overhead, intent.update, intent.force
    afresh = force and not update
    old = _old_manifest(folder, afresh=afresh)
    excludes = [os.fsencode(pattern) for pattern in exclude if pattern] if exclude else old.excludes
    where = os.fsencode(root.canonical())
    if where != old.root and not force and (whole := find_root(root, old)) != root:
        raise FecError(f"the store protects {whole.name}, and an update takes in all of that")
    draft = replace(old, overhead=overhead or old.overhead, root=where, excludes=excludes)
    if len(old.volumes) and draft.overhead != old.overhead and not (update or force):
        raise FecError(f"its store has an overhead of {old.overhead:.1%}; --update changes that")
    # What is newly excluded must still be read, as its volumes may need it to mend other files.
    common = excludes if afresh or not len(old.entries) else set(excludes) & set(old.excludes)
    tree = walk(root, list(common), old.entries.piece_size)
    unwanted = excluded(tree.entries, [pattern for pattern in excludes if pattern not in common])
    known = Manifest.empty(old.overhead, old.entries.piece_size) if afresh else old
    changes = Changes(Matching(visit := visit_of(known, tree)), unwanted, intent)
    if not force:
        _refuse_great_loss(changes)
    run = Update(visit, draft, changes)
    run.run(old, remembered=np.ones(len(known.entries), np.bool_))
    yield from _tell(visit, changes, run)
    summary = _summary(tree, folder, old, run)
    if not old.generation:  # The store's own disk may not be mounted.
        summary.notes.append("the store is new")
        summary.notable |= update
    if dropped := np.count_nonzero(changes.excluded & known.entries.is_file):
        summary.notes.append(f"{dropped:,} files are now excluded, and no longer protected")
        summary.notable = True
    yield summary


def _old_manifest(folder: StoreFolder, *, afresh: bool) -> Manifest:
    if folder.exists():
        try:
            return folder.read_manifest()
        except UnreadableError:
            if not afresh:
                raise
    # With this in place, a run that is killed leaves a store that the next one can use.
    empty = Manifest.empty(_DEFAULT_OVERHEAD, placing.PIECE_SIZE)
    folder.commit(empty)
    return empty


def _refuse_great_loss(changes: Changes) -> None:
    matching, old = changes.matching, changes.matching.old
    sizes = np.append(matching.tree.entries.facts["size"], 0)[matching.source]
    emptied = (sizes == 0) & (old.facts["size"] > 0)
    differs = changes.replaced | changes.refused
    gone = np.count_nonzero(differs & old.is_file & ((matching.source < 0) | emptied))
    if 2 * gone > (count := np.count_nonzero(old.is_file)):
        raise FecError(
            f"{gone:,} of its {count:,} files are gone or empty, so the store was left as it is; "
            "is it the right folder, and mounted? Only a forced update accepts so great a loss"
        )


def _tell(visit: Visit, changes: Changes, run: Update) -> Iterator[Result]:
    matching, old = changes.matching, changes.matching.old
    tree, damaged = visit.tree, run.damaged
    errors = tree.errors | run.errors
    errors |= {
        old.paths[entry]: error for entry, error in run.survey.errors.items() if damaged[entry]
    }
    for entry in np.flatnonzero(changes.unreadable).tolist():
        errors[old.paths[entry]] = matching.errors[matching.source[entry]]
    for path, error in errors.items():
        if isinstance(error, files.BusyError):
            note = "it is being written, so it is not protected as it is now"
            yield Result(tree.place(path).name, "store", "changed", notes=[note])
        else:
            yield Result(tree.place(path).name, "store", "error", notes=[str(error.strerror)])
    differs = changes.replaced | changes.refused | matching.moved
    for entry in np.flatnonzero((differs | damaged) & (old.kinds != stat.S_IFDIR)).tolist():
        if old.paths[entry] not in errors:
            facts, intent = matching.facts(entry), visit.intent
            if not differs[entry]:
                facts = run.survey.examined(entry, facts)
            if not (changes.refused[entry] or facts.found):
                intent = replace(intent, update=True)
            yield tell(facts, decide(facts, intent), intent, Deed(kept=bool(run.kept[entry])))


def _summary(tree: Tree, folder: StoreFolder, old: Manifest, run: Update) -> Result:
    entries = run.manifest.entries
    count, size = int(np.count_nonzero(entries.is_file)), int(entries.facts["size"].sum())
    notes = [f"{counted(count, 'file')}, {size / 2**20:,.1f} MiB, in the store {folder.place.name}"]
    notes.append(
        "it is up to date" if run.manifest is old else f"coded {run.coded_bytes / 2**20:,.1f} MiB"
    )
    facts = {"files": count, "volumes": len(run.manifest.volumes), "coded_bytes": run.coded_bytes}
    return Result(tree.root.name, "store", "protected", None, size, notes, {}, facts, not count)
