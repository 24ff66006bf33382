"""Finding, by their content, the files whose sidecars were left behind under another name."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from fecstream.storage import rules
from fecstream.storage.kinds.recognition import index_of
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.trees.walking import Entry, Role
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.sidecar.api import FoundIndex, matching

# A file of the same size, whose time is the same to a fraction of a second, is the same file with
# rot in it if no more than this share of it differs.
_MOST_ROT = 1 / 16


def find_renames(
    gone: Sequence[Entry],
    bare: Sequence[Entry],
    protected: Callable[[], Iterable[Entry]],
    threads: int,
) -> dict[Entry, Entry]:
    """The present name for each of `gone` that has one. `protected` is called only if need be."""
    sought: dict[Entry, FoundIndex] = {}
    for entry in gone:
        with contextlib.suppress(OSError, FecError):  # Its own job will name the cause.
            if not entry.named and (found := index_of(entry.place.plus(SIDECAR))):
                sought[entry] = found
    search = _Search(sought, threads)
    if sought:
        search.consider(bare)
        search.match(search.is_exact)
        search.match(search.has_rotted)
    if sought:
        search.consider(protected())
        search.match(search.is_exact)
    return search.renames


class _Search:
    def __init__(self, sought: dict[Entry, FoundIndex], threads: int) -> None:
        self._sought, self._threads = sought, threads
        self._by_size: dict[int, dict[Entry, int | None]] = {}
        self._first_crcs: dict[tuple[Place, int], int] = {}
        self.renames: dict[Entry, Entry] = {}

    def consider(self, candidates: Iterable[Entry]) -> None:
        sizes = {found.layout.index.grid.size for found in self._sought.values()}
        self._by_size = defaultdict(dict)
        for candidate in candidates:
            with contextlib.suppress(OSError):
                if (version := candidate.place.version()).size in sizes:
                    self._by_size[version.size][candidate] = version.modified

    def match(self, fits: Callable[[Entry, Entry, bool], bool]) -> None:
        for entry, found in list(self._sought.items()):
            index = found.layout.index
            candidates = self._by_size[index.grid.size]
            timely = {c for c, time in candidates.items() if rules.same_time(index.modified, time)}
            name = entry.place.basename
            for candidate in sorted(
                candidates, key=lambda c: (c not in timely, c.place.basename != name)
            ):
                with contextlib.suppress(OSError, FecError):
                    if fits(entry, candidate, candidate in timely):
                        self.renames[entry] = candidate
                        del self._sought[entry], candidates[candidate]
                        break

    def is_exact(self, entry: Entry, candidate: Entry, timely: bool) -> bool:
        if candidate.role is Role.PROTECTED and not timely:
            return False  # A duplicate that was there all along.
        index = self._sought[entry].layout.index
        if (key := (candidate.place, index.grid.block)) not in self._first_crcs:
            with candidate.place.open() as data:
                self._first_crcs[key] = matching.first_block_crc(data, index.grid.block)
        if self._first_crcs[key] != index.crcs[0, 0]:
            return False
        with candidate.place.open() as data:
            return matching.is_protected_content(data, index, self._threads)

    def has_rotted(self, entry: Entry, candidate: Entry, timely: bool) -> bool:
        found = self._sought[entry]
        if not (timely and found.layout.index.modified % 10**9):
            return False
        with (
            candidate.place.open(scattered=True) as data,
            entry.place.plus(SIDECAR).open(scattered=True) as sidecar,
        ):
            wrong = matching.wrong_symbols(data, sidecar, found, self._threads)
        return wrong is not None and wrong <= data.size * _MOST_ROT
