"""Losses that no scrape has had yet, kept on disk so that they outlive a server that is killed."""

import contextlib
import os
import time
from pathlib import Path
from urllib.parse import quote, unquote

from fecstream_codecs.kernels import cache

_FORGOTTEN_AFTER = 24 * 3600
_TROUBLE = OSError, RuntimeError  # The second if the user has no home. A server goes on without.


class UnscrapedLosses:
    """An empty file for each kind and source, dated at the last, in a folder for the port."""

    def __init__(self, address: str) -> None:
        self._address = address

    @property
    def _folder(self) -> Path:
        return cache.directory() / "unscraped" / quote(self._address, safe="")

    def note(self, kind: str, *source: str) -> None:
        with contextlib.suppress(*_TROUBLE):
            self._folder.mkdir(parents=True, exist_ok=True)
            file = self._folder / "+".join(quote(name, safe="") for name in (kind, *source))
            file.touch()
            os.utime(file, (now := time.time(), now))  # The file system's own clock lags.

    def times(self) -> dict[tuple[str, ...], float]:
        """By kind, client and pipeline."""
        since, found = time.time() - _FORGOTTEN_AFTER, {}
        with contextlib.suppress(*_TROUBLE):
            for file in self._folder.glob("*+*+*"):
                if (when := file.stat().st_mtime) > since:
                    found[tuple(map(unquote, file.name.split("+")))] = when
        return found

    def forget(self, before: float) -> None:
        with contextlib.suppress(*_TROUBLE):
            for file in self._folder.iterdir():
                if file.stat().st_mtime < before:
                    file.unlink()
