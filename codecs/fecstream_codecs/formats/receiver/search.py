"""Looking for markers when there is no lock.

The stream is cut into cells of a little under half a frame, so that a frame which starts in one
cell covers the starts of the next two. Those are probed, and the cell is decoded under each
alignment that stands out there. The cells are fixed, so how the input is cut changes nothing.
"""

import copy
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.formats.receiver.history import SymbolBuffer
from fecstream_codecs.formats.receiver.inner import Alignment, InnerCode, SymbolPlace
from fecstream_codecs.formats.receiver.markers import Marker
from fecstream_codecs.formats.receiver.probes import Prober

_FIRST_BATCH, _SYMBOLS_AT_ONCE = 8, 1024 * 1024
# Each sighting costs a decoding, so a cell gives only its best: so many under one alignment, and
# in all so many more than thrice what noise would give.
_MOST_IN_CELL = 8


class Sighting(NamedTuple):
    place: SymbolPlace
    trials: int
    """How many places had been compared with the marker, since the last frame, to find it."""
    rank: int = 0
    """How many in its cell are better."""


def _best_places(wrong: Bytes, errors: int) -> list[int]:
    """Of equals, the first and the last come first: a frame may follow a preamble of markers."""
    bits = np.flatnonzero(wrong <= errors)
    outside_in = np.column_stack((bits, bits[::-1])).reshape(-1)[: len(bits)]
    best: list[int] = outside_in[wrong[outside_in].argsort(kind="stable")[:_MOST_IN_CELL]].tolist()
    return best


class Search:
    def __init__(self, history: SymbolBuffer, inner: InnerCode, marker: Marker) -> None:
        self._history, self._inner, self._marker = history, inner, marker
        frame_steps, cycle = 8 * marker.span * marker.period, len(inner.kept)
        self._prober = Prober(inner, inner.code, frame_steps) if inner.code else None
        probe = self._prober.steps if self._prober else 0
        self._steps = cycle * max(1, (frame_steps - probe) // 2 // cycle)
        self._symbols = inner.symbols_in(self._steps)
        self._size = self._steps // 8 + marker.reach
        ahead = max(2 * self._steps + probe, 8 * (inner.length(self._size) - inner.margin))
        self._ahead = inner.symbols_in(ahead) + 2
        rows = 1 if inner.code else len(inner.alignments)
        self._most = _MOST_IN_CELL + int(6 * rows * self._steps * marker.chances[marker.errors])
        self.restart(0)
        # A stream often starts with a frame, and may be too short for a search to notice it.
        signs = (False, True) if inner.sign_inverts else (False,)
        self.found.extend(Sighting(SymbolPlace(Alignment(negate=sign), 0), 2) for sign in signs)

    def restart(self, offset: int) -> None:
        """Look at the input from this symbol on."""
        self._first, self._cell = offset, offset // self._symbols
        self._batch, self._trials = _FIRST_BATCH, 0
        self.found: deque[Sighting] = deque()

    def copy(self) -> "Search":
        twin = copy.copy(self)
        twin.found = self.found.copy()
        return twin

    @property
    def position(self) -> int:
        """Nothing before this symbol is still to be found or tried."""
        if self.found:
            return self._inner.offset(self.found[0].place)
        return self._cell * self._symbols

    def advance(self, last: bool) -> bool:
        """Search some more, if there is enough input, or any at all when it is the `last`."""
        spare = self._history.end - (1 if last else self._ahead)
        if (count := min(self._batch, spare // self._symbols + 1 - self._cell)) <= 0:
            return False
        chosen = self._alignments_to_try(count)
        if chosen.any():
            self._scan(chosen)
        self._cell += count
        self._batch = min(8 * self._batch, max(_FIRST_BATCH, _SYMBOLS_AT_ONCE // self._symbols))
        return True

    def _alignments_to_try(self, count: int) -> Bytes:
        """A row of flags for each cell."""
        if not (prober := self._prober):
            return np.ones((count, len(self._inner.alignments)), np.bool_)
        first = (self._cell + 1) * self._symbols - prober.lead
        symbols = self._history.between(first, first + count * self._symbols + prober.length)
        strides = self._symbols * symbols.itemsize, symbols.itemsize
        flags = prober.standing_out(as_strided(symbols, (count + 1, prober.length), strides))
        return np.asarray(flags[:-1] | flags[1:])

    def _scan(self, chosen: Bytes) -> None:
        inner, stride = self._inner, self._steps // 8
        # Neighbouring cells with the same alignment are fetched together.
        ways, edges = np.nonzero(np.diff(chosen.T, prepend=False, append=False))
        runs = zip(ways[::2].tolist(), edges[::2].tolist(), edges[1::2].tolist(), strict=True)
        rows = [
            inner.rows(self._place(way, first, 0), self._size, stride, stop - first)
            for way, first, stop in runs
        ]
        decoded = inner.decode(np.concatenate(rows), self._size)[0]
        signs = self._marker.find(decoded[:, inner.margin : inner.margin + self._size])
        ways, cells = np.nonzero(chosen.T)
        trials = self._trials + 2 * self._steps * chosen.sum(axis=1).cumsum()
        self._trials = int(trials[-1])

        matches = defaultdict(list)
        for inverted, wrong in enumerate(signs[: 1 + inner.sign_inverts]):
            for row in np.flatnonzero(wrong.min(axis=1) <= self._marker.errors).tolist():
                for order, bit in enumerate(_best_places(wrong[row], self._marker.errors)):
                    matches[cells[row]].append((wrong[row, bit], order, bit, ways[row], inverted))
        for cell in sorted(matches):
            best = enumerate(sorted(matches[cell])[: self._most])
            for rank, (_, _, bit, way, inverted) in sorted(best, key=lambda ranked: ranked[1][2]):
                place = self._place(way, int(cell), bit, bool(inverted))
                if inner.offset(place) >= self._first:
                    self.found.append(Sighting(place, int(trials[cell]), rank))

    def _place(self, way: int, cell: int, bit: int, inverted: bool = False) -> SymbolPlace:
        alignment = self._inner.alignments[way]
        alignment = alignment._replace(negate=True) if inverted else alignment
        return SymbolPlace(alignment, (self._cell + cell) * self._steps + bit)
