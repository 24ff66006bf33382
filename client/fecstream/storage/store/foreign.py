"""What a store lists, and Windows cannot hold or does not tell apart.

An update there must leave all of that as it is, for when the store goes back to another system.
"""

import errno
import itertools
import stat
from collections import Counter
from collections.abc import Iterable

import numpy as np

from fecstream import file_names
from fecstream.file_names import WINDOWS, decoded
from fecstream.storage.store.tree import below, folders_above
from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.formats.store.api import Entries


def barred(old: Entries, absent: Mask) -> Mask:
    """The entries that may be absent only because this is Windows.

    Those are links, which few users may make there, impossible names, and case twins.
    """
    if not (WINDOWS and absent.any()):
        return np.zeros(len(old), np.bool_)
    spellings = Counter(map(_folded, old.paths))

    def is_barred(path: bytes) -> bool:
        is_twin = spellings[_folded(path)] > 1
        return is_twin or path in old.targets or not file_names.is_possible(decoded(path))

    return absent & below(old, filter(is_barred, itertools.compress(old.paths, absent)))


def keep_rights(old: Entries, now: Entries, sources: Numbers) -> None:
    """Give the tree's entries their recorded owners and modes, but for being read-only."""
    entries = np.flatnonzero(np.append(now.kinds, 0)[sources] == old.kinds)
    before, found = old.facts[entries], sources[entries]
    mode, is_writable = before["mode"], now.facts["mode"][found] & 0o222 != 0
    is_switched = old.is_file[entries] & (is_writable != (mode & 0o222 != 0))
    mode[is_switched] = np.where(is_writable, mode | 0o200, mode - (mode & 0o222))[is_switched]
    for name in "mode", "owner", "group":
        now.facts[name][found] = before[name]


def as_listed(named: list[bytes], listings: Iterable[Entries]) -> list[bytes]:
    """Each path stays if it is listed just so, and else takes the case of the first that is."""
    if not (WINDOWS and any(named)):
        return named
    wanted, spellings = set(map(_folded, named)), dict[bytes, bytes]()
    for entries in listings:
        folders = {up for path in entries.paths for up in folders_above(path)}
        for path in itertools.chain(entries.paths, sorted(folders)):
            if (key := _folded(path)) in wanted:
                for typed in (typed for typed in named if _folded(typed) == key):
                    spellings[typed] = path if path == typed else spellings.get(typed, path)
    return list(dict.fromkeys(spellings.get(typed, typed) for typed in named))


class Spellings:
    """The paths in a folder that is being written to. Windows would take one for its case twin."""

    def __init__(self, there: Iterable[bytes], folders: Iterable[bytes]) -> None:
        self._taken = {_folded(path): path for path in there} if WINDOWS else {}
        self._folders = Counter(map(_folded, folders if WINDOWS else ()))

    def claim(self, path: bytes, original: bytes, kind: int) -> None:
        """Raises unless `path` can be written as it is spelt. The store calls it `original`."""
        if not (WINDOWS and path):
            return
        if not file_names.is_possible(decoded(path)):
            raise file_names.impossible()
        top = original.removesuffix(path)
        for part in (*reversed(list(folders_above(path))), path):
            other = self._taken.setdefault(_folded(part), part)
            # A folder that the store knows by one spelling only has been renamed, and still serves.
            is_file = part == path and kind != stat.S_IFDIR
            if other != part and (is_file or self._folders[_folded(top + part)] > 1):
                problem = (
                    f"{decoded(part)} clashes with {decoded(other)}, which is the same name on "
                    "Windows; `repair -o` on it alone writes it elsewhere"
                )
                raise OSError(errno.EEXIST, problem)


def _folded(path: bytes) -> str:
    """A backslash in a store's name is no separator."""
    return file_names.folded(decoded(path).replace("\\", "*"))
