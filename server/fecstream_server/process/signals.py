"""What signals ask of a serving process."""

import contextlib
import math
import os
import queue
import signal
import time
from collections.abc import Callable

from fecstream_codecs.base import system

# Python runs signal handlers only while the main thread is awake, and a signal that comes just as
# it falls asleep, or to another thread, does not wake it. So it never sleeps for longer.
_LAG = 0.1
# `timeout` and other wrappers send one signal both to a process and to its group.
_ECHO_SECONDS = 0.05


def _can_hang_up() -> bool:
    return bool(system.hangup_signals()) and any(map(os.isatty, range(3)))


def ignore_early_reloads() -> None:
    """A service manager may ask for one while the server is still being imported."""
    if hasattr(signal, "SIGHUP") and not _can_hang_up():
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


class Signals:
    """Handlers only set flags, since they may interrupt whoever holds a lock."""

    def __init__(self) -> None:
        self.stopping = self.hurried = self.reloading = False
        self._first_signal = math.inf
        self._wakes: queue.SimpleQueue[None] = queue.SimpleQueue()

    def handle_as_server(self) -> None:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: self._stop_or_hurry())
        if hasattr(signal, "SIGHUP"):
            hangs_up = _can_hang_up()
            signal.signal(signal.SIGHUP, lambda *_: self.stop() if hangs_up else self._reload())

    def handle_as_worker(self) -> None:
        """A signal to the whole service comes twice, so only the supervisor hurries or reloads."""
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: self.stop())
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    def stop(self) -> None:
        self.stopping = True
        self._wakes.put(None)

    def _stop_or_hurry(self) -> None:
        self._first_signal = min(self._first_signal, time.monotonic())
        self.hurried = time.monotonic() - self._first_signal >= _ECHO_SECONDS
        self.stop()

    def _reload(self) -> None:
        self.reloading = True

    def await_stop(self, unless: Callable[[], bool] = lambda: False) -> None:
        while not (self.stopping or unless()):
            with contextlib.suppress(queue.Empty):
                self._wakes.get(timeout=_LAG)

    def let_echoes_pass(self) -> None:
        """After this, another signal to stop is surely taken to mean at once."""
        time.sleep(_ECHO_SECONDS)

    def wait(self, is_done: Callable[[float], object], deadline: float) -> bool:
        """Whether it is done before the deadline or a hurry. `is_done` waits for some seconds."""
        while not (done := is_done(max(0, min(_LAG, deadline - time.monotonic())))):
            if self.hurried or time.monotonic() >= deadline:
                break
        return bool(done)
