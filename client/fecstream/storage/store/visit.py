"""What every part of a run with a store works on."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

from fecstream.file_names import decoded
from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
from fecstream.storage.steps.summing_up import Concerns
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.root import path_of_store
from fecstream.storage.store.spool import Spool
from fecstream.storage.store.tree import Tree, walk
from fecstream_codecs.formats.store.api import Manifest


@dataclass(frozen=True)
class OpenStore:
    """A store that has been locked for a run."""

    folder: StoreFolder
    intent: Intent
    spool: Spool
    threads: int
    executor: Executor | None
    concerns: Concerns

    def visit(self, manifest: Manifest, root: Place, excludes: Sequence[bytes]) -> "Visit":
        since = (manifest.listed or self.folder.written) if self.intent.protects else None
        store = path_of_store(root, self.folder.place)
        tree = walk(root, excludes, manifest.entries, store, since)
        return Visit(**vars(self), manifest=manifest, tree=tree)


@dataclass(frozen=True)
class Visit(OpenStore):
    """And a tree, as it is now and as it was protected."""

    manifest: Manifest
    tree: Tree
    copy: tuple[bytes, Place] | None = None
    """A path in the tree, and the user's other copy of that file or folder."""

    def copy_of(self, path: bytes) -> Place | None:
        if not self.copy:
            return None
        top, copy = self.copy
        if top and not path.startswith(top + b"/"):
            return copy if path == top else None
        return copy.child(decoded(path[len(top) :].lstrip(b"/")))
