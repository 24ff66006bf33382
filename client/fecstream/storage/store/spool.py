"""Patches that wait in a temporary file, since a large tree's do not fit in memory."""

import contextlib
import tempfile
from typing import NamedTuple

from fecstream import files

_IN_MEMORY = 32 * 1024**2


class Spooled(NamedTuple):
    offset: int
    length: int


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._size = 0

    def put(self, patch: bytes) -> Spooled:
        with files.in_temporary_folder():
            self._file.seek(start := self._size)
            self._size += self._file.write(patch)
            self._file.flush()
        return Spooled(start, len(patch))

    def get(self, spooled: Spooled) -> bytes:
        self._file.seek(spooled.offset)
        return self._file.read(spooled.length)

    def close(self) -> None:
        with contextlib.suppress(OSError):  # It would try again to write what did not fit.
            self._file.close()
