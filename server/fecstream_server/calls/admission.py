"""How many calls run and how much memory they may hold, in all and for each client."""

import math
import threading
import time
from collections import Counter
from collections.abc import Hashable

from fecstream_codecs.base.caches import forget_tables
from fecstream_server.refusals import Refusal
from fecstream_server.settings import Settings

_CACHED_SHARE = 1 / 4
# What any pipeline leaves in the caches, which also bounds how many are listed here.
_LEAST_CACHED = 1024 * 1024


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
        self._refusal: tuple[str, str] | None = ("STARTING", "the server is starting")
        self._most_memory = settings.max_memory
        self._tables: dict[str, int] = {}  # Of each pipeline that caches may hold.
        self.last_arrival = -math.inf

    def open(self) -> None:
        self._refusal = None

    @property
    def cached(self) -> int:
        """The memory of the tables that are kept for later calls."""
        return sum(self._tables.values())

    def make_room(self, pipeline: str | None = None, table_bytes: int = 0) -> int:
        """For this pipeline's tables and all that is reserved. Returns the change in `cached`."""
        with self._changed:
            before = self.cached
            added = {pipeline: max(table_bytes, _LEAST_CACHED)} if pipeline else {}
            self._tables |= added
            room = min(self._most_memory * _CACHED_SHARE, self._most_memory - self._memory.used)
            if is_full := self.cached > room and len(self._tables) > 1:
                self._tables = added
            change = self.cached - before
        if is_full:
            forget_tables()
        return change

    def enter(self, client: Hashable) -> None:
        with self._changed:
            if self._refusal:
                raise Refusal(*self._refusal)
            self.last_arrival = time.monotonic()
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
            self._refusal = "DRAINING", "the server is shutting down"
            self._changed.wait_for(lambda: not self._streams.used, seconds)
            return self._streams.used
