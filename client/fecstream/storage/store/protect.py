"""What `protect` does with a store, and what it says."""

import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fecstream import files
from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
from fecstream.storage.store.changes import Changes
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.root import find_root
from fecstream.storage.store.tree import Tree, excluded, version_of, walk
from fecstream.storage.store.update import Update
from fecstream.storage.store.volumes import Workers
from fecstream.storage.verdicts.result import Outcome, Result
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.wording import counted
from fecstream_codecs.formats.store.api import Manifest, UnreadableError, placing

_DEFAULT_OVERHEAD = 0.14


def protect(
    root: Place,
    folder: StoreFolder,
    overhead: float | None,
    exclude: Sequence[str],
    workers: Workers,
    *,
    update: bool,
    force: bool,
) -> Iterator[Result]:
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
    matching = Matching(known.entries, tree, Intent(scrubbing=True), workers.threads)
    changes = Changes(matching, unwanted, accept=update)
    if not force:
        _refuse_great_loss(changes)
    run = Update(folder, known, draft, changes)
    run.run(old, workers, remembered=np.ones(len(known.entries), np.bool_))
    yield from _tell(tree, changes, run)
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


def _tell(tree: Tree, changes: Changes, run: Update) -> Iterator[Result]:
    matching, old = changes.matching, changes.matching.old
    errors = tree.errors | run.errors
    for entry in np.flatnonzero(changes.unreadable).tolist():
        errors[old.paths[entry]] = matching.errors[matching.source[entry]]
    for path, error in errors.items():
        if isinstance(error, files.BusyError):
            note = "it is being written, so it is not protected as it is now"
            yield Result(tree.place(path).name, "store", "changed", notes=[note])
        else:
            yield Result(tree.place(path).name, "store", "error", notes=[str(error.strerror)])
    told = changes.replaced | changes.refused | matching.moved | (run.damaged & ~matching.unknown)
    for entry in np.flatnonzero(told & (old.kinds != stat.S_IFDIR)).tolist():
        if old.paths[entry] not in errors:
            outcome, note = _what_became_of(entry, changes, run)
            name, size = tree.place(matching.path_now(entry)).name, version_of(old, entry).size
            yield Result(name, "store", outcome, None, size, [note], notable=outcome != "moved")


def _what_became_of(entry: int, changes: Changes, run: Update) -> tuple[Outcome, str]:
    matching, tree = changes.matching, changes.matching.tree
    if changes.refused[entry]:
        if matching.absent[entry]:
            return (
                "missing",
                "it is gone; `verify` says whether it can be rebuilt, and --update accepts it",
            )
        return "changed", f"{matching.objections[entry]}; --update protects it as it is now"
    if changes.replaced[entry]:
        what = "its deletion" if matching.absent[entry] else "its new content"
        if run.kept[entry]:
            return "protected", f"accepted {what}; `repair --revert` brings back what was there"
        return "protected", f"accepted {what}; what was there could not be kept in the history"
    if run.lost[entry]:
        return "lost", (
            "it is damaged beyond repair, or its parity is gone too, as `verify` will say; the "
            "files around it have less parity until it is put back, touched or deleted"
        )
    if run.damaged[entry]:
        return "protected", "it is damaged; the store keeps its right content for `repair`"
    return "moved", f"to {tree.place(tree.entries.paths[matching.source[entry]]).name}"


def _summary(tree: Tree, folder: StoreFolder, old: Manifest, run: Update) -> Result:
    entries = run.manifest.entries
    count, size = int(np.count_nonzero(entries.is_file)), int(entries.facts["size"].sum())
    notes = [f"{counted(count, 'file')}, {size / 2**20:,.1f} MiB, in the store {folder.place.name}"]
    notes.append(
        "it is up to date" if run.manifest is old else f"coded {run.coded_bytes / 2**20:,.1f} MiB"
    )
    facts = {"files": count, "volumes": len(run.manifest.volumes), "coded_bytes": run.coded_bytes}
    return Result(tree.root.name, "store", "protected", None, size, notes, {}, facts, not count)
