"""What every kind of storage offers."""

import contextlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from io import FileIO
from typing import NamedTuple, Self

from fecstream.storage.places.sources import Source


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
