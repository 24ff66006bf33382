"""What the storage commands do when they are given a store."""

import contextlib
import errno
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
from fecstream.storage.steps.summing_up import Concerns
from fecstream.storage.store import describing, foreign, root as roots
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.heal import Healing
from fecstream.storage.store.maintain import maintain
from fecstream.storage.store.past import Past
from fecstream.storage.store.protect import protect
from fecstream.storage.store.revert import Reverting
from fecstream.storage.store.spool import Spool
from fecstream.storage.store.visit import OpenStore, Visit
from fecstream.storage.verdicts.history import HistoryStep
from fecstream.storage.verdicts.result import WORST_FIRST, Result, failure
from fecstream.storage.verdicts.summary import worst_margin
from fecstream_codecs.base.errors import FecError, printable
from fecstream_codecs.formats.store.api import Entries, Manifest

_MAPS_SHOWN = 10


@dataclass(frozen=True)
class Store:
    place: Place
    threads: int = 0
    executor: Executor | None = None
    concerns: Concerns = field(default_factory=Concerns)

    @contextlib.contextmanager
    def opened(self, intent: Intent) -> Iterator[OpenStore]:
        folder = StoreFolder(self.place, dry_run=intent.dry_run)
        if not folder.exists():
            if intent.max_change is not None:
                problem = "is its disk mounted? Only `protect DIR --store` makes one"
                raise FecError(f"there is no store here; {problem}")
            if not intent.protects:
                raise FecError("there is no store here; `protect DIR --store` makes one")
            if folder.strangers():
                raise FecError("it is not a store, and a new one needs a folder that is empty")
            folder.make()
        with folder.locked(), contextlib.closing(Spool()) as spool:
            yield OpenStore(folder, intent, spool, self.threads, self.executor, self.concerns)

    def protect(self, tree: Place, exclude: Sequence[str], intent: Intent) -> Iterator[Result]:
        """A result for each file that there is something to say of, and last one for the tree."""
        blamed = tree
        try:
            roots.require_local(tree)
            roots.require_folder(tree)
            blamed = self.place
            roots.path_of_store(tree, self.place)
            with self.opened(intent) as store:
                store.folder.require_writable()
                blamed = tree
                yield from protect(store, tree, exclude)
        except (FecError, OSError) as error:
            yield failure(blamed.name, error, "store")

    def maintain(self, tree: Place, intent: Intent) -> Iterator[Result]:
        """As `protect` gives them, and a result for each file that was checked."""
        blamed = tree
        try:
            roots.require_local(tree)
            blamed = self.place
            with self.opened(intent) as store:
                manifest, blamed = store.folder.read_manifest(), tree
                yield from maintain(store, tree, manifest)
        except (FecError, OSError) as error:
            yield failure(blamed.name, error, "store")

    def heal(self, paths: Sequence[Place], intent: Intent, copy: Place | None) -> Iterator[Result]:
        """Verify, repair or scrub the tree, or files and folders in it."""
        try:
            with self.opened(intent) as store:
                yield from _heal(store, store.folder.read_manifest(), paths, copy)
        except (FecError, OSError) as error:
            yield failure(self.place.name, error, "store")

    def inspect(self, tree: Place) -> Result:
        """How the tree is protected, with the worst verdict on any of its files."""
        try:
            with self.opened(Intent()) as store:
                manifest = store.folder.read_manifest()
                result = describing.of_store(tree.name, store.folder, manifest)
                counts, margins = Counter[str](), set()
                for found in _heal(store, manifest, [tree], None):
                    if found.outcome == "error" and found.path == tree.name:
                        return found
                    counts[found.outcome] += 1
                    margins.add(found.margin)
                    if len(result.damage) < _MAPS_SHOWN:
                        for name, damage in found.damage.items():
                            result.damage[name] = replace(damage, verdict=found.verdict())
        except (FecError, OSError) as error:
            return failure(self.place.name, error, "store")
        # `error` would say that the tree could not be inspected at all.
        worst = [outcome for outcome in WORST_FIRST if counts[outcome] and outcome != "error"]
        result.outcome = worst[0] if worst else "unprotected" if counts["error"] else "clean"
        result.facts |= {"outcomes": dict(counts), "margin": worst_margin(margins, counts["error"])}
        if counts["error"]:
            result.notes.insert(0, f"{counts['error']:,} errors, which `verify` names")
        return result

    def history(self, tree: Place, paths: Sequence[Place]) -> list[HistoryStep]:
        """Each of `paths` is given from where the user stands, or from the tree."""
        roots.require_local(tree)
        try:
            with self.opened(Intent()) as store:
                manifest = store.folder.read_manifest()
                root, top = roots.locate(tree, manifest, [], in_past=True)
                named = [_path_in(root, tree, path, manifest) for path in paths]
                visit = store.visit(manifest, root, manifest.excludes)
                return list(
                    describing.of_history(visit, _as_listed(visit, named or [top], in_past=True))
                )
        except FecError as error:
            raise FecError(f"{printable(self.place.name)}: {error}") from None


def _path_in(root: Place, tree: Place, path: Place, manifest: Manifest) -> bytes:
    for spelling in path, *([] if os.path.isabs(path.name) else [tree.child(path.name)]):  # noqa: PTH117
        with contextlib.suppress(OSError, FecError):
            found, relative = roots.locate(spelling, manifest, [root], in_past=True)
            if found.canonical() == root.canonical():
                return relative
    raise OSError(errno.EINVAL, f"it lies outside {tree.name}", path.name)


def _heal(
    store: OpenStore, manifest: Manifest, paths: Sequence[Place], copy: Place | None
) -> Iterator[Result]:
    trees: dict[Place, dict[bytes, None]] = {}
    for path in paths:
        try:
            roots.require_local(path)
            root, relative = roots.locate(path, manifest, trees, in_past=store.intent.revert)
            trees.setdefault(root, {})[relative] = None
        except (FecError, OSError) as error:
            yield failure(path.name, error, "store")
    if store.intent.output:
        roots.require_local(store.intent.output)
    for number, (root, named) in enumerate(trees.items()):
        manifest = store.folder.read_manifest() if number else manifest  # A run may replace it.
        visit = store.visit(manifest, root, manifest.excludes)
        listed = _as_listed(visit, list(named), in_past=store.intent.revert)
        visit = replace(visit, copy=(listed[0], copy) if copy else None)
        yield from (Reverting if store.intent.revert else Healing)(visit, listed).results()


def _as_listed(visit: Visit, named: list[bytes], *, in_past: bool) -> list[bytes]:
    def listings() -> Iterator[Entries]:
        yield from (visit.tree.entries, visit.manifest.entries)
        yield from (step.entries for step in Past(visit).steps.values()) if in_past else ()

    return foreign.as_listed(named, listings())
