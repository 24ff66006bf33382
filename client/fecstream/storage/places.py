"""Where data is kept: on this machine, or at a URL that fsspec understands."""

import contextlib
import errno
import os
import re
import stat
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from io import FileIO
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

from fecstream import files
from fecstream.storage.sources import FileSource, Source

Location: TypeAlias = str | os.PathLike[str]
_URL = re.compile(r"[a-z][a-z0-9+.-]*(://|::.*://)", re.IGNORECASE)


class Version(NamedTuple):
    size: int
    modified: int
    """In nanoseconds."""


@dataclass(frozen=True)
class Place(ABC):
    name: str
    """As the user would write it."""
    address: str
    """As any process can open it."""

    def plus(self, suffix: str) -> Self:
        return replace(self, name=self.name + suffix, address=self.address + suffix)

    def minus(self, suffix: str) -> Self:
        name, address = self.name.removesuffix(suffix), self.address.removesuffix(suffix)
        return replace(self, name=name, address=address)

    def child(self, relative: str) -> Self:
        name, address = (
            f"{text}{relative}" if text.endswith("/") or not text else f"{text}/{relative}"
            for text in (self.name, self.address)
        )
        return replace(self, name=name, address=address)

    def sibling(self, basename: str) -> Self:
        return self.minus(self.basename).plus(basename)

    @property
    def basename(self) -> str:
        return self.name.rpartition("/")[2]

    def is_special(self) -> bool:
        """Whether it is there, on this machine, and not a regular file."""
        return False

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def is_file(self) -> bool: ...

    @abstractmethod
    def make_folder(self) -> None: ...

    @abstractmethod
    def version(self) -> Version: ...

    @abstractmethod
    def walk(self, on_error: Callable[[OSError], None]) -> Iterator[list[str]]:
        """The regular files of each folder below this one, as relative paths."""

    @abstractmethod
    def open(self, scattered: bool = False) -> Source:
        """`scattered` warns of many small reads all over the file."""

    @abstractmethod
    def create(
        self, overwrite: bool, like: os.stat_result | None = None, succeeds: bool = False
    ) -> contextlib.AbstractContextManager[FileIO]:
        """A file that appears whole or not at all; see `files.whole_file`."""

    def rewrite(self, old: Source | None) -> contextlib.AbstractContextManager[FileIO]:
        """The successor of `old`, or a new file if there is none."""
        return self.create(old is not None, old.status if old else None, succeeds=True)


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


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def place(location: Location | Place) -> Place:
    if isinstance(location, Place):
        return location
    name = os.fsdecode(location)
    if not name:
        raise FileNotFoundError(errno.ENOENT, "an empty path names no file")
    if is_url(name) and not name.startswith("file://"):
        from fecstream.storage.urls import UrlPlace

        return UrlPlace(name, name)
    return LocalPlace(name, os.path.join(Path.cwd(), name.removeprefix("file://")))  # noqa: PTH118
