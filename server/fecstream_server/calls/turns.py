"""Sharing the processors. A call codes one group in each turn, and costly turns queue apart.

A kernel cannot be interrupted, so in a single queue a few slow groups would stop everyone. With
two, the operating system shares the processors between the queues.
"""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Hashable

COSTLY_SECONDS = 0.03
"""A turn is costly if it may take this long."""
PATIENCE_SECONDS = 0.02
"""A turn that was thought cheap and takes longer, as when it builds tables, holds nobody up."""
_NOBODY = object()


class TurnQueue:
    """Lets `width` threads through at a time. Waiting clients take turns.

    A turn that outlasts `patience` goes on, but no longer counts. So that one client cannot fill
    the machine with such turns, it may have only one more than `width` at once.
    """

    def __init__(self, width: int, patience: float = math.inf) -> None:
        self._width, self._patience = width, patience
        self._lock = threading.Lock()
        self._running: dict[int, tuple[Hashable, float]] = {}
        self._waiting: dict[Hashable, deque[tuple[int, threading.Lock]]] = {}

    def enter(self, client: Hashable) -> None:
        thread, ticket = threading.get_ident(), threading.Lock()
        with self._lock:
            if not self._waiting and len(self._running) < self._width:
                self._running[thread] = client, time.monotonic()
                return
            ticket.acquire()
            (line := self._waiting.setdefault(client, deque())).append((thread, ticket))
            # Those far back in their client's line need not watch the clock as closely.
            interval = min(self._patience * len(line) / 4, threading.TIMEOUT_MAX)
            self._let_in()
        while not ticket.acquire(timeout=interval):
            with self._lock:
                self._let_in()

    def leave(self) -> None:
        with self._lock:
            del self._running[threading.get_ident()]
            if self._waiting:
                self._let_in()

    def _let_in(self) -> None:
        now = time.monotonic()
        free = self._width - sum(
            now - since < self._patience for _, since in self._running.values()
        )
        running = Counter(client for client, _ in self._running.values())
        for _ in range(free):
            client = next((c for c in self._waiting if running[c] <= self._width), _NOBODY)
            if client is _NOBODY:
                return
            line = self._waiting.pop(client)
            thread, ticket = line.popleft()
            self._running[thread] = client, now
            running[client] += 1
            ticket.release()
            if line:
                self._waiting[client] = line  # Now at the back.
