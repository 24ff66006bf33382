"""What is in a tree now. Links are listed and never followed."""

import contextlib
import functools
import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fecstream import file_calls, file_names, files
from fecstream.file_names import WINDOWS, decoded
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
    mounts: list[bytes] = field(default_factory=list)
    touched: list[int] = field(default_factory=list)
    """The files whose inodes have changed since the time that was asked about."""
    has_rights: bool = True
    """Whether its modes and owners are real. Windows has neither."""

    def place(self, path: bytes) -> Place:
        return self.root.child(decoded(path)) if path else self.root

    def name_of(self, path: bytes) -> str:
        return self._prefix + decoded(path) if path else self.root.name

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
    wanted = frozenset(paths)
    if not wanted or b"" in wanted:
        return np.full(len(entries), bool(wanted))

    @functools.cache
    def is_below(folder: bytes) -> bool:
        return folder in wanted or not wanted.isdisjoint(folders_above(folder))

    found = (path in wanted or is_below(path.rpartition(b"/")[0]) for path in entries.paths)
    return np.fromiter(found, np.bool_, len(entries))


def folders_above(path: bytes) -> Iterator[bytes]:
    """The nearest first, and not the root."""
    while path := path.rpartition(b"/")[0]:
        yield path


def among(digests: NDArray[np.void], others: NDArray[np.void], only: Mask | None = None) -> Mask:
    """Which of these digests, or `only` of some, are among the others."""
    ours, theirs = (np.ascontiguousarray(table).view("<u8")[::2] for table in (digests, others))
    found = np.zeros(len(ours), np.bool_)
    tried = np.arange(len(ours)) if only is None else np.flatnonzero(only)
    if len(tried):  # Half of a digest sorts far faster than the whole.
        known = set(others[np.isin(theirs, ours[tried])].tolist())
        tried = tried[np.isin(ours[tried], theirs)]
        found[tried] = [name in known for name in digests[tried].tolist()]
    return found


def excluded(entries: Entries, patterns: Sequence[bytes]) -> Mask:
    return below(entries, filter(excluder(patterns), entries.paths) if patterns else ())


def walk(
    root: Place, excludes: Sequence[bytes], known: Entries, store: bytes | None, since: int | None
) -> Tree:
    """Each folder's content is listed in one run, so that it lies together in the volumes.

    `store` is the path of the store, if that lies in the tree. What is `known` from another system
    is not left out because Windows matches patterns in any case.
    """
    listed = frozenset(known.paths if WINDOWS else ())
    base, is_excluded = os.fsencode(root.address) + b"/", excluder(excludes)
    paths: list[bytes] = []
    rows: list[_Facts] = []
    batches, targets, errors, mounts, touched = [], {}, {}, [], []
    folders = [(b"", Path(root.address).stat().st_dev)]
    while folders:
        (prefix, device), found = folders.pop(), []
        try:
            names = sorted(os.listdir(base + prefix))
        except OSError as error:
            if not prefix:
                raise OSError(error.errno, error.strerror, root.name) from None
            if not file_names.is_gone(error):
                errors[prefix[:-1]] = error
            continue
        for name in names:
            path = prefix + name
            if (name.startswith(_DRAFT) and files.is_draft(decoded(name))) or (
                excludes and is_excluded(path) and path not in listed
            ):
                continue
            if WINDOWS and not file_names.is_possible(decoded(name)):
                errors |= {} if path in listed else {path: file_names.impossible()}
                continue
            try:
                mode = (status := os.lstat(base + path)).st_mode
                if WINDOWS:
                    mode &= ~0o022  # On another system, not everyone should be able to write to it.
                    if path in known.targets and not stat.S_ISLNK(mode):
                        continue  # Windows shows what the link leads to, or a copy of that.
                if stat.S_ISREG(mode):
                    size, modified = status.st_size, status.st_mtime_ns
                    if since and file_calls.change_time(base + path, status) > since:
                        touched.append(len(paths))
                elif stat.S_ISDIR(mode):
                    if path == store:
                        continue
                    size = modified = 0
                    found.append((path + b"/", status.st_dev))
                    mounts += [path] if status.st_dev != device else []
                elif stat.S_ISLNK(mode):
                    size = modified = 0
                    targets[path] = os.readlink(base + path)  # noqa: PTH115 (paths are bytes)
                else:
                    continue
            except OSError as error:
                if not file_names.is_gone(error):
                    errors[path] = error
                continue
            paths.append(path)
            rows.append((size, recordable(modified), mode, status.st_uid, status.st_gid))
            if len(rows) == _BATCH:
                batches.append(np.array(rows, FACTS))
                rows.clear()
        folders += reversed(found)
    facts = np.concatenate([*batches, np.array(rows, FACTS)])
    entries = Entries(paths, facts, targets, known.piece_size)
    return Tree(root, entries, errors, mounts, touched, has_rights=not WINDOWS)


def is_empty_of(old: Entries, found: Mask) -> bool:
    """Whether none of several files is there, as on a disk that is not mounted."""
    return int(old.is_file.sum()) > 1 and not (found & old.is_file).any()
