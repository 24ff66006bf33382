"""Pairing files that are gone with those that have their content now, for sidecars and stores."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Generic, NamedTuple, TypeVar

from fecstream.storage import rules

Gone = TypeVar("Gone", bound=Hashable)
Found = TypeVar("Found", bound=Hashable)
# A file with the size and time of one that is gone is that file with rot in it, if no more than
# this share of it differs.
MOST_ROT = 1 / 16
# Each try costs a decoding, and in some trees all files have one size and time.
_MOST_TRIES = 4


class Trace(NamedTuple):
    size: int
    modified: int | None
    name: str | bytes
    """The last part of its path."""
    marks: Iterable[Hashable]
    """Files with the same content have one of these in common."""


class RenameFinder(Generic[Gone, Found]):
    """Each file is paired once. Among equals, those that agree in time or name go first."""

    def __init__(
        self,
        gone: Iterable[Gone],
        of_gone: Callable[[Gone], Trace],
        of_found: Callable[[Found], Trace],
    ) -> None:
        self.gone, self._of_gone, self._of_found = list(gone), of_gone, of_found
        self.pairs: dict[Gone, Found] = {}

    def find_intact(self, found: list[Found], is_same: Callable[[Gone, Found], bool]) -> None:
        for by_time, by_name in itertools.product((True, False), repeat=2):

            def keys(trace: Trace, time: bool = by_time, name: bool = by_name) -> list[Hashable]:
                clues = trace.size, time and trace.modified, name and trace.name
                return [(mark, *clues) for mark in trace.marks]

            self._take(self._match(found, keys, keys, is_same))

    def find_rotten(
        self, found: list[Found], have_rotted: Callable[[dict[Gone, Found]], Iterable[Gone]]
    ) -> None:
        """`have_rotted` is given pairs that agree in size and time, and names the true ones."""
        tried: set[tuple[Gone, Found]] = set()
        for attempt in range(_MOST_TRIES):

            def key(trace: Trace, by_name: bool = not attempt) -> list[Hashable]:
                return [(trace.size, trace.modified, by_name and trace.name)]

            def keys(trace: Trace) -> list[Hashable]:
                times = () if trace.modified is None else rules.roundings(trace.modified)
                return [key(trace._replace(modified=time))[0] for time in dict.fromkeys(times)]

            if pairs := self._match(found, keys, key, lambda *pair: pair not in tried):
                tried.update(pairs.items())
                self._take({gone: pairs[gone] for gone in have_rotted(pairs)})

    def _match(
        self,
        found: list[Found],
        keys_of_gone: Callable[[Trace], list[Hashable]],
        keys_of_found: Callable[[Trace], list[Hashable]],
        fits: Callable[[Gone, Found], bool],
    ) -> dict[Gone, Found]:
        taken, pairs = set(self.pairs.values()), dict[Gone, Found]()
        waiting: dict[Hashable, list[Found]] = defaultdict(list)
        for candidate in reversed(found) if self.gone else ():
            for key in () if candidate in taken else keys_of_found(self._of_found(candidate)):
                waiting[key].append(candidate)
        for gone in self.gone if waiting else ():
            queues = (waiting.get(key, []) for key in keys_of_gone(self._of_gone(gone)))
            for queue, at in ((q, at) for q in queues for at in reversed(range(len(q)))):
                if queue[at] not in taken and fits(gone, queue[at]):
                    taken.add(pairs.setdefault(gone, queue.pop(at)))
                    break
        return pairs

    def _take(self, pairs: dict[Gone, Found]) -> None:
        self.pairs |= pairs
        self.gone = [gone for gone in self.gone if gone not in pairs]
