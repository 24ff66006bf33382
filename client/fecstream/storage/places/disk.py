"""Places on this machine."""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Iterator
from io import FileIO
from pathlib import Path

from fecstream import files
from fecstream.storage.places.base import Place, Version
from fecstream.storage.places.sources import FileSource, Source


class LocalPlace(Place):
    def is_special(self) -> bool:
        return os.path.exists(self.address) and not self.is_file()  # noqa: PTH110

    def is_folder(self) -> bool:
        return os.path.isdir(self.address)  # noqa: PTH112 (pathlib's raises on some errors)

    def is_file(self) -> bool:
        return os.path.isfile(self.address)  # noqa: PTH113

    def make_folder(self) -> None:
        with self._naming():
            Path(self.address).mkdir(parents=True, exist_ok=True)

    def version(self) -> Version:
        with self._naming():
            status = Path(self.address).stat()
        return Version(status.st_size, status.st_mtime_ns)

    def walk(self, on_error: Callable[[OSError], None]) -> Iterator[list[str]]:
        """Symbolic links are not followed."""
        folders = [""]
        while folders:
            prefix = folders.pop()
            folder = self.child(prefix)
            try:
                with folder._naming(), os.scandir(folder.address) as scan:
                    entries = sorted(scan, key=lambda entry: entry.name)
            except OSError as error:
                on_error(error)
                continue
            folders += [
                f"{prefix}{e.name}/" for e in entries[::-1] if e.is_dir(follow_symlinks=False)
            ]
            yield [prefix + e.name for e in entries if e.is_file(follow_symlinks=False)]

    def open(self, scattered: bool = False) -> Source:
        with self._naming():
            mode = Path(self.address).stat().st_mode
            if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):  # A pipe would block.
                raise OSError(errno.EINVAL, "not a regular file")
            return FileSource(self.name, FileIO(self.address))

    @contextlib.contextmanager
    def create(
        self, overwrite: bool, like: os.stat_result | None = None, succeeds: bool = False
    ) -> Iterator[FileIO]:
        with (
            self._naming(),
            files.whole_file(Path(self.address), overwrite, like, succeeds) as file,
        ):
            yield file

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.filename in (None, self.address):
                error.filename = self.name
            raise
