"""Sharing the processors. Calls code one group a turn, and costly calls queue apart.

A kernel cannot be interrupted, so in a single queue a few slow groups would stop everyone. With
two, the operating system shares the processors between the queues.
"""

import threading
from collections import deque
from collections.abc import Hashable

COSTLY_SECONDS = 0.05
"""A call is costly once a group of it may take this long."""
SLOW_TURN_SECONDS = 0.5
"""Or once a turn has really taken this long, whatever the estimate was."""


class TurnQueue:
    """Lets `width` threads through at a time. Waiting clients take turns."""

    def __init__(self, width: int) -> None:
        self._free = width
        self._lock = threading.Lock()
        self._waiting: dict[Hashable, deque[threading.Lock]] = {}

    def enter(self, client: Hashable) -> None:
        with self._lock:
            if self._free:
                self._free -= 1
                return
            ticket = threading.Lock()
            ticket.acquire()
            self._waiting.setdefault(client, deque()).append(ticket)
        ticket.acquire()

    def leave(self) -> None:
        with self._lock:
            if not self._waiting:
                self._free += 1
                return
            client = next(iter(self._waiting))
            tickets = self._waiting.pop(client)
            tickets.popleft().release()
            if tickets:
                self._waiting[client] = tickets  # Now at the back.
