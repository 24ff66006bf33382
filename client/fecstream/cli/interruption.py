"""Letting a command finish what it has in hand when it is told to stop."""

import signal
import threading
from collections.abc import Callable, Iterable
from typing import Self

from fecstream.cli.console import say

_PATIENCE = 2


class Interruption:
    """While this is entered, a first signal to stop is only noted, and a second acts as usual.

    The first also calls `stop`, if there is one, and the user hears of it if that takes long.
    """

    def __init__(self, stop: Callable[[], None] | None = None, also: Iterable[int] = ()) -> None:
        self.noted, self.status, self._stop = threading.Event(), 0, stop
        numbers = signal.SIGINT, signal.SIGTERM, *also
        self._usual = {n: h for n in numbers if (h := signal.getsignal(n)) != signal.SIG_IGN}
        reminder = "still finishing; interrupt again to stop at once"
        self._reminder = threading.Timer(_PATIENCE, say, [reminder])
        self._reminder.daemon = True

    def __enter__(self) -> Self:
        for number in self._usual:
            signal.signal(number, self._note)
        return self

    def __exit__(self, *exception: object) -> None:
        self._reminder.cancel()
        self._restore()

    def _restore(self) -> None:
        for number, handler in self._usual.items():
            signal.signal(number, handler)

    def _note(self, number: int, _: object) -> None:
        self.status = 128 + number
        self._restore()
        self.noted.set()
        if self._stop:
            self._stop()
            self._reminder.start()
