"""Saying what goes wrong on a link as it happens, without flooding the log."""

import logging
import math
import time

BAD_CHECKSUMS = (
    "this system has dropped {:,} datagrams for bad UDP checksums; the link damages them, or a "
    "device on the way gets checksum offloading wrong"
)
_log = logging.getLogger("fecstream")


class Notice:
    """One kind of trouble. What comes within `interval` seconds of the last word is counted."""

    def __init__(self, interval: float) -> None:
        self._interval, self._said = interval, -math.inf
        self._unsaid = 0

    @property
    def due(self) -> bool:
        return time.monotonic() - self._said >= self._interval

    def say(self, message: str) -> None:
        if not self.due:
            self._unsaid += 1
            return
        more = f" (and {self._unsaid:,} more like this since the last)" if self._unsaid else ""
        self._said, self._unsaid = time.monotonic(), 0
        _log.warning("%s%s", message, more)
