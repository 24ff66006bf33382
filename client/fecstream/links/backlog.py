"""Datagrams that wait for their turn on the link, and are dropped when they are too old."""

from collections import deque
from typing import NamedTuple

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.formats.packets.api import Datagrams

# Age is counted in the time that the link's rate allows for what was sent, so that a process which
# is held up for a moment drops nothing. By the real clock, a datagram may be this much older.
_HELD_UP = 0.25
_MOST_HELD, _COST_OF_A_RUN = 32 * 1024 * 1024, 300


class Moment(NamedTuple):
    real: float
    on_link: float


class DatagramQueue:
    """It reads no clock. `patience` is how many seconds a datagram may wait."""

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self._runs: deque[tuple[Moment, Bytes]] = deque()
        self._held = 0

    def __bool__(self) -> bool:
        return bool(self._runs)

    @property
    def is_full(self) -> bool:
        return self._held >= _MOST_HELD

    def add(self, datagrams: Datagrams, now: Moment) -> None:
        for run in datagrams.runs():
            self._runs.append((now, run.copy()))
            self._held += run.size + _COST_OF_A_RUN

    def drop_stale(self, now: Moment) -> int:
        """Returns how many it dropped."""
        dropped = 0
        while self._runs:
            came, run = self._runs[0]
            if max(now.on_link - came.on_link, now.real - came.real - _HELD_UP) <= self.patience:
                break
            dropped += len(self.take(len(run)))
        return dropped

    def take(self, most: int) -> Bytes:
        """The oldest datagrams, as rows of one size."""
        came, run = self._runs.popleft()
        if len(run) > most:
            self._runs.appendleft((came, run[most:]))
        else:
            self._held -= _COST_OF_A_RUN
        self._held -= run[:most].size
        return run[:most]
