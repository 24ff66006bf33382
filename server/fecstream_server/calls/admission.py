"""How many calls run and how much memory they may hold, in all and for each client."""

import math
import threading
import time
from collections import Counter
from collections.abc import Hashable

from fecstream_codecs.base.caches import forget_tables
from fecstream_proto import bulk
from fecstream_server.refusals import Refusal
from fecstream_server.settings import Settings

_CACHED_SHARE = 1 / 4
_LEAST_WINDOW = 256 * 1024
_UNREAD_SHARE, _UNREAD_SECONDS = 1 / 2, 1.0
# What any pipeline leaves in the caches, which also bounds how many are listed here.
_LEAST_CACHED = 1024 * 1024


def window_for(settings: Settings) -> int:
    """gRPC takes this much of each call before we can refuse it, so a small server offers less."""
    return min(bulk.WINDOW, max(_LEAST_WINDOW, settings.max_memory // 512))


class _Allowance:
    def __init__(self, name: str, limit: int, share: float) -> None:
        self._name, self._limit, self._client_limit = name, limit, math.ceil(limit * share)
        self.used = 0
        self._used_by: Counter[Hashable] = Counter()

    def take(self, client: Hashable, amount: int, spoken_for: int = 0) -> None:
        if self.used + spoken_for + amount > self._limit:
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
        self._turned_away: dict[str, float] = {}  # When each connection last was, oldest first.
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

    def turn_away(self, connection: str) -> None:
        """Its call has ended early, but gRPC may hold a window of the data that was on its way."""
        with self._changed:
            self._turned_away.pop(connection, None)
            self._turned_away[connection] = time.monotonic()
            if len(self._turned_away) * bulk.WINDOW > self._most_memory * _UNREAD_SHARE:
                del self._turned_away[next(iter(self._turned_away))]

    def _unread(self, asker: str) -> int:
        """The memory that the other connections which were just turned away may take."""
        since, recent = time.monotonic() - _UNREAD_SECONDS, self._turned_away
        while recent and next(iter(recent.values())) < since:
            del recent[next(iter(recent))]
        return bulk.WINDOW * (len(recent) - (asker in recent))

    def grow(self, client: Hashable, reserved: int, needed: int, connection: str) -> None:
        if needed > self._largest_call:
            raise Refusal(
                "LIMIT",
                f"this call needs {needed:,} bytes, "
                f"and a client's share of max_memory is {self._largest_call:,}",
            )
        with self._changed:
            is_alone = self._memory.used == reserved
            self._memory.take(
                client, needed - reserved, 0 if is_alone else self._unread(connection)
            )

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
