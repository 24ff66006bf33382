"""Places that fsspec reaches."""

import contextlib
import datetime
import errno
import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from io import FileIO
from typing import Any

import fsspec

from fecstream import files
from fecstream.storage.places.base import Place, Version
from fecstream.storage.places.sources import FileSource, RangeSource, Source

_DOWNLOAD = 16 * 1024 * 1024


class UrlPlace(Place):
    def is_folder(self) -> bool:
        with self._reaching() as (system, path):
            return bool(system.isdir(path))

    def is_file(self) -> bool:
        # fsspec's own answer is "no" when it could not ask.
        with contextlib.suppress(FileNotFoundError), self._reaching() as (system, path):
            return bool(system.info(path)["type"] == "file")
        return False

    def make_folder(self) -> None:
        with self._reaching() as (system, path):
            if "/" in path.strip("/"):  # Never a bucket.
                system.makedirs(path, exist_ok=True)

    def version(self) -> Version:
        with self._reaching() as (system, path):
            facts = system.info(path)
            if facts["type"] == "directory":
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
            try:
                time = system.modified(path)
            except NotImplementedError:
                return Version(facts["size"], 0)
        return Version(facts["size"], _nanoseconds(time))

    def walk(self, on_error: Callable[[OSError], None]) -> Iterator[list[str]]:
        try:
            with self._reaching() as (system, path):
                root = path.rstrip("/") + "/"
                found = [name.removeprefix(root) for name in system.find(path)]
        except OSError as error:
            on_error(error)
            return
        paths = sorted(name.rpartition("/") for name in found if name and not name.endswith("/"))
        for _, parts in itertools.groupby(paths, lambda parts: parts[0]):
            yield ["".join(part) for part in parts]

    def open(self, scattered: bool = False) -> Source:
        remote = RangeSource(self.name, *self.version(), self._fetch)
        if not scattered:
            return remote
        # A request for each little read would take far longer than a local copy does.
        with tempfile.TemporaryFile() as spool:
            file = FileIO(os.dup(spool.fileno()), "r+")
        with contextlib.ExitStack() as undo:
            undo.enter_context(file)
            for chunk in remote.chunks(size=_DOWNLOAD):
                files.write_all(file, chunk)
            undo.pop_all()
        copy = FileSource(self.name, file)
        copy.modified, copy.unreadable, copy.status = remote.modified, remote.unreadable, None
        return copy

    @contextlib.contextmanager
    def create(
        self, overwrite: bool, like: os.stat_result | None = None, succeeds: bool = False
    ) -> Iterator[FileIO]:
        before = self.version() if self.is_file() else None
        if before and not overwrite:
            raise files.already_exists(self.name)
        with tempfile.NamedTemporaryFile() as draft:
            with FileIO(draft.name, "r+") as file:
                yield file
            if succeeds and before and before != self.version():
                raise files.modified_meanwhile(self.name)
            with self._reaching() as (system, path):
                system.put_file(draft.name, path)

    def _fetch(self, start: int, stop: int) -> bytes:
        with self._reaching() as (system, path):
            return bytes(system.cat_file(path, start=start, end=stop))

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[tuple[Any, str]]:
        """Each back end has errors of its own; they all become OSErrors that name the URL."""
        try:
            system, path = fsspec.core.url_to_fs(self.address)
            system.invalidate_cache()
            yield system, path
        except FileNotFoundError:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self.name) from None
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), self.name) from error
        except Exception as error:
            raise OSError(None, str(error) or type(error).__name__, self.name) from error


def _nanoseconds(time: datetime.datetime) -> int:
    return int(time.replace(microsecond=0).timestamp()) * 10**9 + time.microsecond * 1000
