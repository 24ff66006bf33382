"""The part of the input that a reader still needs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import EMPTY, Bytes
from fecstream_codecs.kernels.frames import gather

_SMALLEST_BUFFER = 64 * 1024


@dataclass(frozen=True)
class View:
    """Bytes that never change, and the position of the first in the whole input."""

    data: Bytes
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.data)

    def clipped(self, start: int, end: int) -> "View":
        start = max(start, self.start)
        return View(self.data[start - self.start : max(start, end) - self.start], start)

    def holds(self, positions: NDArray[np.int64], size: int) -> NDArray[np.bool_]:
        return (positions >= self.start) & (positions + size <= self.end)

    def rows(self, positions: NDArray[np.int64], mask: Bytes | int) -> Bytes:
        """What lies at each position, XORed with `mask`; a number means so many plain bytes."""
        if isinstance(mask, int):
            mask = np.zeros(mask, np.uint8)
        rows = np.empty((len(positions), len(mask)), np.uint8)
        gather(self.data, self.start, positions, mask, rows, positions[:0])
        return rows


class Window:
    """Appends without touching earlier bytes, so views that workers hold stay valid."""

    def __init__(self, start: int = 0) -> None:
        self.view = View(EMPTY, start)
        self._room = EMPTY  # Starts with the view's bytes, if they are ours to append to.

    def append(self, data: Bytes) -> None:
        """When nothing is held, this borrows `data` until `own` is called."""
        held = len(self.view.data)
        if not held:
            self.view, self._room = View(data, self.view.start), EMPTY
            return
        if held + len(data) > len(self._room):
            self._move(held + len(data))
        self._room[held : held + len(data)] = data
        self.view = View(self._room[: held + len(data)], self.view.start)

    def borrow(self, chunk: Bytes, start: int) -> None:
        """See a chunk that starts at this position, and holds all of the view, where it lies."""
        self.view, self._room = View(chunk[self.view.start - start :], self.view.start), EMPTY

    def forget_before(self, position: int) -> None:
        count = min(max(0, position - self.view.start), len(self.view.data))
        self.view = View(self.view.data[count:], self.view.start + count)
        self._room = self._room[count:]

    @property
    def borrowed(self) -> bool:
        return len(self._room) < len(self.view.data)

    def own(self) -> None:
        if self.borrowed:
            self._move(len(self.view.data))

    def _move(self, needed: int) -> None:
        held = self.view.data
        self._room = np.empty(max(needed + 2 * len(held), _SMALLEST_BUFFER), np.uint8)
        self._room[: len(held)] = held
        self.view = View(self._room[: len(held)], self.view.start)
