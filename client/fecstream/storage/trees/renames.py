"""Finding, by their content, the files whose sidecars were left behind under another name."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from fecstream.storage import rules
from fecstream.storage.kinds.recognition import index_of
from fecstream.storage.names import SIDECAR
from fecstream.storage.renames import MOST_ROT, RenameFinder, Trace
from fecstream.storage.trees.walking import Entry, Role
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.sidecar.api import FoundIndex, matching

_unreadable = contextlib.suppress(OSError, FecError)  # The file's own job will name the cause.


def find_renames(
    gone: Sequence[Entry],
    bare: Sequence[Entry],
    protected: Callable[[], Iterable[Entry]],
    threads: int,
) -> dict[Entry, Entry]:
    """The present name for each of `gone` that has one. `protected` is called only if need be."""
    indexes: dict[Entry, FoundIndex] = {}
    traces: dict[Entry, Trace] = {}
    blocks: dict[int, set[int]] = defaultdict(set)  # By the size of a file.
    for entry in gone:
        with _unreadable:
            if found := index_of(entry.place.plus(SIDECAR)):
                indexes[entry], index = found, found.layout.index
                size, marks = index.grid.size, [int(index.crcs[0, 0])]
                traces[entry] = Trace(size, index.modified or None, entry.place.basename, marks)
                blocks[size].add(index.grid.block)

    recorded = (trace.modified for trace in traces.values() if trace.modified)
    times = {time for modified in recorded for time in rules.roundings(modified)}

    def traced(candidates: Iterable[Entry]) -> Iterator[Entry]:
        for entry in candidates:
            with _unreadable:
                version = entry.place.version()
                if version.size in blocks and (
                    entry.role is Role.BARE or version.modified in times
                ):
                    with entry.place.open() as data:
                        marks = [matching.first_block_crc(data, n) for n in blocks[version.size]]
                    traces[entry] = Trace(*version, entry.place.basename, marks)
                    yield entry

    @functools.cache
    def is_same(entry: Entry, candidate: Entry) -> bool:
        is_timely = rules.same_time(traces[entry].modified, traces[candidate].modified)
        if is_timely or candidate.role is Role.BARE:  # Otherwise it was there all along.
            with _unreadable, candidate.place.open() as data:
                return matching.is_protected_content(data, indexes[entry].layout.index, threads)
        return False

    def have_rotted(pairs: dict[Entry, Entry]) -> Iterator[Entry]:
        for entry, candidate in pairs.items():
            with (
                _unreadable,
                candidate.place.open(scattered=True) as data,
                entry.place.plus(SIDECAR).open(scattered=True) as sidecar,
            ):
                wrong = matching.wrong_symbols(data, sidecar, indexes[entry], threads)
                if wrong is not None and wrong <= data.size * MOST_ROT:
                    yield entry

    finder = RenameFinder(indexes, traces.__getitem__, traces.__getitem__)
    if finder.gone:
        finder.find_intact(candidates := list(traced(bare)), is_same)
        finder.find_rotten(candidates, have_rotted)
    if finder.gone:
        finder.find_intact(list(traced(protected())), is_same)
    return finder.pairs
