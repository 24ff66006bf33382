"""Telling apart unnamed clients on this machine, which all have the same host.

Each connection counts as a client. But gRPC replaces a connection at `max_connection_age`, and
nothing says which new one carries on which old one. So a new connection is taken for the heir of
one that is due to have aged out, and still has calls. With an age of 5 s:

    connection A, first seen at 0 s, opens two streams     a client
    connection B, first seen at 2 s                        another: A is too young to be replaced
    connection C, first seen at 5 s                        A's heir, which shares with those two
    connection D, first seen at 6 s                        another: C has taken A's place
"""

import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

import grpc

# gRPC varies the age by a tenth, and a connection's first call comes a little after its birth.
_EARLIEST, _LATEST = 0.85, 1.15
_MOST_CONNECTIONS = 10_000


@dataclass(eq=False)
class _Lineage:
    traits: Hashable
    births: list[float]
    """When its latest connections were first seen."""

    def expects_heir(self, now: float, age: float) -> bool:
        """All who come just as a connection ages out may be its heir, and later only the first."""
        is_due = any(_EARLIEST <= (now - birth) / age <= _LATEST for birth in self.births)
        return is_due or (now - self.births[-1]) / age > _LATEST


class Neighbours:
    def __init__(self, max_connection_age: float) -> None:
        self._age = max_connection_age
        self._connections: OrderedDict[Hashable, tuple[float, _Lineage]] = OrderedDict()
        self._calls: Counter[_Lineage] = Counter()
        self._lock = threading.Lock()

    def identify(self, context: grpc.ServicerContext, traits: Hashable) -> Hashable:
        """`traits` are what a client keeps from one connection to the next."""
        connection = context.peer(), traits
        with self._lock:
            self._forget_aged(now := time.monotonic())
            if connection not in self._connections:
                self._connections[connection] = now, self._lineage_for(traits, now)
            lineage = self._connections[connection][1]
            self._calls[lineage] += 1
        if not context.add_callback(lambda: self._end_call(lineage)):
            self._end_call(lineage)
        return lineage

    def _lineage_for(self, traits: Hashable, now: float) -> _Lineage:
        due = (c for c in self._calls if c.traits == traits and c.expects_heir(now, self._age))
        lineage = max(due, key=self._calls.__getitem__, default=_Lineage(traits, []))
        recent = [birth for birth in lineage.births[-15:] if now - birth <= _LATEST * self._age]
        lineage.births = [*recent, now]
        return lineage

    def _forget_aged(self, now: float) -> None:
        while self._connections:
            birth, _ = next(iter(self._connections.values()))
            if now - birth <= _LATEST * self._age and len(self._connections) < _MOST_CONNECTIONS:
                return
            self._connections.popitem(last=False)

    def _end_call(self, lineage: _Lineage) -> None:
        with self._lock:
            self._calls[lineage] -= 1
            if not self._calls[lineage]:
                del self._calls[lineage]
