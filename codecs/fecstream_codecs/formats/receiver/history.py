"""The recent part of an endless stream of symbols."""

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.stages.received import CERTAIN


class SymbolBuffer:
    """Symbols are counted from the start of the stream. Those outside what is held are unknown."""

    def __init__(self) -> None:
        self._room: Bytes = np.empty(0, np.int8)
        self._start = self._needed = self.end = 0

    def append(self, ratios: Bytes) -> None:
        used = self.end - self._start
        if used + len(ratios) > len(self._room):
            kept = self._room[self._needed - self._start : used]
            size = 2 * len(kept) + len(ratios)
            room = self._room if size <= len(self._room) else np.empty(size, ratios.dtype)
            room[: len(kept)] = kept
            self._room, self._start, used = room, self._needed, len(kept)
        added = self._room[used : used + len(ratios)]
        added[:] = ratios
        if ratios.dtype == np.int8:  # -128 has no opposite.
            added += (ratios < -CERTAIN).view(np.int8)
        self.end += len(ratios)

    def forget_before(self, symbol: int) -> None:
        self._needed = min(self.end, max(self._needed, symbol))

    def between(self, first: int, stop: int) -> Bytes:
        """Not to be written to."""
        start, end = (min(max(at, self._needed), self.end) for at in (first, stop))
        held = self._room[start - self._start : end - self._start]
        if len(held) == stop - first:
            return held
        ratios = np.zeros(stop - first, held.dtype)
        ratios[max(0, start - first) :][: len(held)] = held
        return ratios
