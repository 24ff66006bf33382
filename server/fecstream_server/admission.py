"""How many calls run and how much memory they may hold, in all and for each client."""

import math
import threading
from collections import Counter
from collections.abc import Hashable

from fecstream_server.refusals import Refusal
from fecstream_server.settings import Settings


class _Allowance:
    def __init__(self, name: str, limit: int, share: float) -> None:
        self._name, self._limit, self._client_limit = name, limit, math.ceil(limit * share)
        self.used = 0
        self._used_by: Counter[Hashable] = Counter()

    def take(self, client: Hashable, amount: int) -> None:
        if self.used + amount > self._limit:
            raise Refusal("BUSY", f"the server is at its {self._name} of {self._limit:,}")
        if self._used_by[client] + amount > self._client_limit:
            problem = f"this client is at its share of {self._name}, {self._client_limit:,}"
            raise Refusal("BUSY", problem)
        self.used += amount
        self._used_by[client] += amount

    def give_back(self, client: Hashable, amount: int) -> None:
        self.used -= amount
        self._used_by[client] -= amount
        if not self._used_by[client]:
            del self._used_by[client]


class Admission:
    def __init__(self, settings: Settings) -> None:
        self._streams = _Allowance("max_streams", settings.max_streams, settings.client_share)
        self._memory = _Allowance("max_memory", settings.max_memory, settings.client_share)
        self._largest_call = math.ceil(settings.max_memory * settings.client_share)
        self._changed = threading.Condition()
        self._draining = False

    def enter(self, client: Hashable) -> None:
        with self._changed:
            if self._draining:
                raise Refusal("DRAINING", "the server is shutting down")
            self._streams.take(client, 1)

    def grow(self, client: Hashable, reserved: int, needed: int) -> None:
        if needed > self._largest_call:
            raise Refusal(
                "LIMIT",
                f"this call needs {needed:,} bytes, "
                f"and a client's share of max_memory is {self._largest_call:,}",
            )
        with self._changed:
            self._memory.take(client, needed - reserved)

    def leave(self, client: Hashable, reserved: int) -> None:
        with self._changed:
            self._streams.give_back(client, 1)
            self._memory.give_back(client, reserved)
            self._changed.notify_all()

    def drain(self, seconds: float) -> int:
        """Refuse new calls, and wait for the others. Returns how many are left."""
        with self._changed:
            self._draining = True
            self._changed.wait_for(lambda: not self._streams.used, seconds)
            return self._streams.used
