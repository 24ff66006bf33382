"""What the storage commands do when they are given a store."""

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
from fecstream.storage.store import root as roots
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.heal import Healing
from fecstream.storage.store.protect import protect
from fecstream.storage.store.restoring import CopyFolder
from fecstream.storage.store.revert import Reverting
from fecstream.storage.store.spool import Spool
from fecstream.storage.store.tree import Tree, walk
from fecstream.storage.store.visit import Visit
from fecstream.storage.verdicts.result import WORST_FIRST, Result, failure
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import Manifest, placing

_NAMES_SHOWN = 10
_VisitOf = Callable[[Manifest, Tree], Visit]


@contextlib.contextmanager
def _opened(
    folder: StoreFolder, intent: Intent, threads: int, executor: Executor | None
) -> Iterator[_VisitOf]:
    with folder.locked(), contextlib.closing(Spool()) as spool:
        yield lambda manifest, tree: Visit(folder, manifest, tree, intent, spool, threads, executor)


def protect_tree(
    tree: Place,
    store: Place,
    intent: Intent,
    exclude: Sequence[str],
    threads: int,
    executor: Executor | None,
) -> Iterator[Result]:
    """A result for each file that there is something to say of, and last one for the tree."""
    folder, blamed = StoreFolder(store), tree
    try:
        roots.require_local(tree)
        roots.require_folder(tree)
        blamed = store
        roots.require_apart(tree, store)
        if not folder.exists() and folder.strangers():
            raise FecError("it is not a store, and a new one needs a folder that is empty")
        folder.make()
        with _opened(folder, intent, threads, executor) as visit_of:
            folder.require_writable()
            blamed = tree
            yield from protect(tree, folder, exclude, intent, visit_of)
    except (FecError, OSError) as error:
        yield failure(blamed.name, error, "store")


def heal_tree(
    paths: Sequence[Place], store: Place, intent: Intent, threads: int, executor: Executor | None
) -> Iterator[Result]:
    """Verify, repair or scrub the tree, or files and folders in it."""
    try:
        with _opened(folder := _existing(store), intent, threads, executor) as visit_of:
            yield from _heal(paths, folder, folder.read_manifest(), intent, visit_of)
    except (FecError, OSError) as error:
        yield failure(store.name, error, "store")


def _existing(store: Place) -> StoreFolder:
    if not (folder := StoreFolder(store)).exists():
        raise FecError("there is no store here; `protect DIR --store` makes one")
    return folder


def _heal(
    paths: Sequence[Place],
    folder: StoreFolder,
    manifest: Manifest,
    intent: Intent,
    visit_of: _VisitOf,
) -> Iterator[Result]:
    trees: dict[str, tuple[Place, list[bytes]]] = {}
    for path in paths:
        try:
            roots.require_local(path)
            known = (root for root, _ in trees.values() if roots.relative(path, root) is not None)
            root = next(known, None) or roots.find_root(path, manifest)
            named = trees.setdefault(root.canonical(), (root, []))[1]
            if (relative := roots.relative(path, root) or b"") not in named:
                named.append(relative)
        except (FecError, OSError) as error:
            yield failure(path.name, error, "store")
    if intent.output:
        roots.require_local(intent.output)
    for root, named in trees.values():
        roots.require_apart(root, folder.place)
        if intent.revert:
            yield from _revert(root, named, folder, intent, visit_of)
        else:
            tree = walk(root, manifest.excludes, manifest.entries.piece_size)
            yield from Healing(visit_of(manifest, tree), named).results()


def _revert(
    root: Place, named: list[bytes], folder: StoreFolder, intent: Intent, visit_of: _VisitOf
) -> Iterator[Result]:
    output = CopyFolder(intent.output, named, force=intent.force) if intent.output else None
    for path in named:
        manifest = folder.read_manifest()
        tree = walk(root, manifest.excludes, manifest.entries.piece_size)
        try:
            yield from Reverting(visit_of(manifest, tree), path).results(output)
        except (FecError, OSError) as error:
            yield failure(tree.place(path).name, error, "store")


def inspect_tree(tree: Place, store: Place, threads: int) -> Result:
    """How the tree is protected, with the worst verdict on any of its files."""
    try:
        with _opened(folder := _existing(store), Intent(), threads, None) as visit_of:
            manifest = folder.read_manifest()
            result = _description(tree, folder, manifest)
            counts, margin = Counter[str](), 1.0
            for found in _heal([tree], folder, manifest, Intent(), visit_of):
                if found.outcome == "error" and found.path == tree.name:
                    return found
                counts[found.outcome] += 1
                margin = min(margin, 1.0 if found.margin is None else found.margin)
                if len(result.damage) < _NAMES_SHOWN:
                    for name, damage in found.damage.items():
                        result.damage[name] = replace(damage, verdict=found.verdict())
    except (FecError, OSError) as error:
        return failure(store.name, error, "store")
    # `error` would say that the tree could not be inspected at all.
    worst = [outcome for outcome in WORST_FIRST if counts[outcome] and outcome != "error"]
    result.outcome = worst[0] if worst else "unprotected" if counts["error"] else "clean"
    result.facts |= {"outcomes": dict(counts), "margin": margin}
    if counts["error"]:
        result.notes.insert(0, f"{counts['error']:,} errors, which `verify` names")
    return result


def _description(tree: Place, folder: StoreFolder, manifest: Manifest) -> Result:
    entries, size = manifest.entries, int(manifest.entries.facts["size"].sum())
    sizes = {name: folder.place.child(name).version().size for name in folder.names()}
    history = sum(sizes[folder.step(number).basename] for number in folder.steps())
    large = [os.fsdecode(entries.paths[entry]) for entry in placing.too_large_to_rebuild(manifest)]
    result = Result(tree.name, "store", "clean", size=size)
    result.facts = {
        "store": folder.place.name,
        "files": int(np.count_nonzero(entries.is_file)),
        "volumes": len(manifest.volumes),
        "store_bytes": sum(sizes.values()),
        "overhead": (sum(sizes.values()) - history) / size if size else None,
        "history_steps": len(folder.steps()),
        "history_bytes": history,
        "excludes": list(map(os.fsdecode, manifest.excludes)),
        "too_large_to_rebuild": large,
    }
    if manifest.excludes:
        result.notes.append(f"excluded: {', '.join(result.facts['excludes'])}")
    if large:
        more = f" and {len(large) - _NAMES_SHOWN:,} more" if len(large) > _NAMES_SHOWN else ""
        names = ", ".join(large[:_NAMES_SHOWN]) + more
        result.notes.append(f"too large to be rebuilt if deleted, but mended of rot: {names}")
    return result
