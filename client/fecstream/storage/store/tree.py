"""What is in a tree now. Links are listed and never followed."""

import contextlib
import functools
import os
import stat
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fecstream import files
from fecstream.storage.excluding import excluder
from fecstream.storage.places import Place
from fecstream.storage.places.sources import Version, recordable
from fecstream_codecs.base.buffers import Mask
from fecstream_codecs.formats.store.api import FACTS, UNSETTLED, Entries

_Facts = tuple[int, int, int, int, int]
_BATCH = 2**15
_DRAFT = os.fsencode(files.DRAFT_PREFIX)


@dataclass
class Tree:
    root: Place
    entries: Entries
    errors: dict[bytes, OSError] = field(default_factory=dict)
    """Nothing is known of these paths, nor of what lies below them."""

    def place(self, path: bytes) -> Place:
        return self.root.child(os.fsdecode(path)) if path else self.root

    def name_of(self, path: bytes) -> str:
        return self._prefix + os.fsdecode(path) if path else self.root.name

    @functools.cached_property
    def _prefix(self) -> str:
        return self.root.child("").name

    def is_blank(self, path: bytes) -> bool:
        with contextlib.suppress(OSError), self.place(path).open() as source:
            return source.is_blank()
        return False


def version_of(entries: Entries, entry: int) -> Version:
    size, modified, *_ = entries.facts[entry].item()
    return Version(size, None if modified == UNSETTLED else modified)


def below(entries: Entries, paths: Iterable[bytes]) -> Mask:
    """Which entries are one of these paths, or lie below one. The empty path is the root."""
    wanted = set(paths)
    if not wanted or b"" in wanted:
        return np.full(len(entries), bool(wanted))

    @functools.cache
    def is_below(folder: bytes) -> bool:
        ends = (at for at, byte in enumerate(folder + b"/") if byte == ord("/"))
        return any(folder[:end] in wanted for end in ends)

    found = (path in wanted or is_below(path.rpartition(b"/")[0]) for path in entries.paths)
    return np.fromiter(found, np.bool_, len(entries))


def excluded(entries: Entries, patterns: Sequence[bytes]) -> Mask:
    return below(entries, filter(excluder(patterns), entries.paths) if patterns else ())


def walk(root: Place, excludes: Sequence[bytes], piece_size: int) -> Tree:
    """Each folder's content is listed in one run, so that it lies together in the volumes."""
    base, is_excluded = os.fsencode(root.address) + b"/", excluder(excludes)
    paths: list[bytes] = []
    rows: list[_Facts] = []
    batches, folders, targets, errors = [], [b""], {}, {}
    while folders:
        prefix, found = folders.pop(), []
        try:
            names = sorted(os.listdir(base + prefix))
        except OSError as error:
            if not prefix:
                raise OSError(error.errno, error.strerror, root.name) from None
            if not isinstance(error, FileNotFoundError):
                errors[prefix[:-1]] = error
            continue
        for name in names:
            path = prefix + name
            if (name.startswith(_DRAFT) and files.is_draft(os.fsdecode(name))) or (
                excludes and is_excluded(path)
            ):
                continue
            try:
                status = os.lstat(base + path)
                if stat.S_ISREG(mode := status.st_mode):
                    size, modified = status.st_size, status.st_mtime_ns
                elif stat.S_ISDIR(mode):
                    size = modified = 0
                    found.append(path + b"/")
                elif stat.S_ISLNK(mode):
                    size = modified = 0
                    targets[path] = os.readlink(base + path)  # noqa: PTH115 (paths are bytes)
                else:
                    continue
            except OSError as error:
                if not isinstance(error, FileNotFoundError):
                    errors[path] = error
                continue
            paths.append(path)
            rows.append((size, recordable(modified), mode, status.st_uid, status.st_gid))
            if len(rows) == _BATCH:
                batches.append(np.array(rows, FACTS))
                rows.clear()
        folders += reversed(found)
    facts = np.concatenate([*batches, np.array(rows, FACTS)])
    return Tree(root, Entries(paths, facts, targets, piece_size), errors)


def is_empty_of(old: Entries, found: Mask) -> bool:
    """Whether none of several files is there, as on a disk that is not mounted."""
    return int(old.is_file.sum()) > 1 and not (found & old.is_file).any()
