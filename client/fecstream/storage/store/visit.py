"""What every part of a run with a store works on."""

from concurrent.futures import Executor
from dataclasses import dataclass

from fecstream.storage.rules import Intent
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.spool import Spool
from fecstream.storage.store.tree import Tree
from fecstream_codecs.formats.store.api import Manifest


@dataclass(frozen=True)
class Visit:
    folder: StoreFolder
    manifest: Manifest
    tree: Tree
    intent: Intent
    spool: Spool
    threads: int
    executor: Executor | None
