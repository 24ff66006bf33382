"""Saying what goes wrong on a link as it happens, without flooding the log."""

import logging
import math
import time

_log = logging.getLogger("fecstream")


class Notice:
    """One kind of trouble. What comes within `interval` seconds of the last word is not said."""

    def __init__(self, interval: float) -> None:
        self._interval, self._said = interval, -math.inf

    @property
    def due(self) -> bool:
        return time.monotonic() - self._said >= self._interval

    def say(self, message: str) -> None:
        if self.due:
            self._said = time.monotonic()
            _log.warning("%s", message)
