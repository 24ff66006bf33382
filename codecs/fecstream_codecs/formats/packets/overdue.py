"""Packets that were counted as missing, and may yet prove to be only late."""

from collections import deque
from collections.abc import Sequence

# Of a longer gap, which is an outage, only the end is kept.
_LONGEST_GAP, _MOST = 1024, 16_384
_COST_OF_ONE = 200


class Overdue:
    """Remembers each sequence number for `patience` seconds."""

    def __init__(self, patience: float) -> None:
        self._patience, self._now = patience, 0.0
        self._rebuilt: set[int] = set()
        self._lost: set[int] = set()
        self._expiries: deque[tuple[float, Sequence[int]]] = deque()
        self._listed = 0

    def __len__(self) -> int:
        return len(self._rebuilt) + len(self._lost)

    @property
    def held(self) -> int:
        """About the bytes that it keeps."""
        return _COST_OF_ONE * self._listed

    def add(self, sequences: Sequence[int], *, lost: bool) -> None:
        if sequences := sequences[-_LONGEST_GAP:]:
            (self._lost if lost else self._rebuilt).update(sequences)
            self._expiries.append((self._now + self._patience, sequences))
            self._listed += len(sequences)
            self.age(self._now)

    def age(self, now: float) -> None:
        self._now = now
        while self._expiries and (self._expiries[0][0] < now or self._listed > _MOST):
            _, sequences = self._expiries.popleft()
            self._listed -= len(sequences)
            self.remove(sequences)

    def any_lost(self, sequences: Sequence[int]) -> bool:
        return bool(self._lost) and not self._lost.isdisjoint(sequences)

    def remove(self, sequences: Sequence[int]) -> int:
        """Returns how many of them it had."""
        before = len(self)
        self._rebuilt.difference_update(sequences)
        self._lost.difference_update(sequences)
        return before - len(self)
