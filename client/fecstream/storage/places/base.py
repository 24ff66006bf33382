"""What every kind of storage offers."""

import contextlib
import contextvars
import errno
import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from io import FileIO
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

from fecstream import files
from fecstream.storage.places.sources import Source, Version as Version
from fecstream_codecs.base.errors import printable


class LockedError(files.BusyError):
    holder = ""
    """In words, if the lock tells."""


class FolderListing(NamedTuple):
    """The names in one folder, sorted. Pipes and devices are left out."""

    files: list[str]
    links: list[str]
    folders: list[str]
    skipped: Sequence[str] = ()
    """Objects whose keys can be no file's path."""


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """What a kind of place can do. A disk can do it all."""

    writes: bool = True
    renames: bool = True
    """In one step. Otherwise a rename is a copy, and a file appears whole when it is uploaded."""
    creates_exclusively: bool = True
    """Whether it can refuse to create a file that is there, in the same step."""
    times: bool = True
    """Whether it tells when a file was modified."""
    sets_times: bool = True
    links: bool = True
    """Whether it tells where a symbolic link leads."""
    modes: bool = True
    """Whether its files have permissions."""
    folders: bool = True
    """Whether a folder has to be made."""


_remarks = contextvars.ContextVar[list[str]]("remarks")


@contextlib.contextmanager
def remarks() -> Iterator[list[str]]:
    """Around a repair, to gather what places have to say of the files that it writes."""
    told: list[str] = []
    token = _remarks.set(told)
    try:
        yield told
    finally:
        _remarks.reset(token)


def is_repairing() -> bool:
    return _remarks.get(None) is not None


def remark(text: str) -> None:
    if (told := _remarks.get(None)) is None:
        logging.getLogger("fecstream").warning(printable(text))
    else:
        told.append(text)


@dataclass(frozen=True)
class Place(ABC):
    abilities: ClassVar[Abilities] = Abilities()

    name: str
    """As messages show it, with no password."""
    address: str = field(repr=False)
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

    def respelt(self) -> Self:
        """With its letters in the case that the storage has them in, if that takes any."""
        return self

    def is_special(self) -> bool:
        """Whether it is there, on this machine, and not a regular file."""
        return False

    def is_outlet(self) -> bool:
        """See `files.is_outlet`."""
        return False

    def status(self) -> os.stat_result | None:
        """None unless it is there, on this machine."""
        return None

    def is_link(self) -> bool:
        return False

    def is_in_use(self) -> bool:
        """Whether a process is known to have it open for writing."""
        return False

    def set_mode(self, mode: int) -> None:
        """Only if it has `modes`."""
        Path(self.address).chmod(mode)

    def canonical(self) -> str:
        """The same for every way to spell this name."""
        return self.address.rstrip("/")

    def is_same_file(self, other: "Place") -> bool:
        if (ours := self.status()) and (theirs := other.status()):
            return os.path.samestat(ours, theirs)
        return self.canonical() == other.canonical()

    def shared_content(self) -> Hashable | None:
        """The same for all the names of one file, if it may have others: those of links."""
        status = self.status()
        is_linked = status and (status.st_nlink > 1 or self.is_link())
        return (status.st_dev, status.st_ino) if status and is_linked else None

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def is_file(self) -> bool: ...

    @abstractmethod
    def make_folder(self) -> None: ...

    @abstractmethod
    def version(self) -> Version: ...

    @abstractmethod
    def listing(self) -> FolderListing:
        """Raises unless it is complete."""

    @abstractmethod
    def open(self, scattered: bool = False) -> Source:
        """`scattered` warns of many small reads all over the file."""

    @abstractmethod
    def create(
        self,
        overwrite: bool,
        like: os.stat_result | None = None,
        succeeds: bool = False,
        modified: int | None = None,
    ) -> contextlib.AbstractContextManager[FileIO]:
        """A file that appears whole or not at all; see `files.whole_file`."""

    def deliver(
        self, overwrite: bool, like: os.stat_result | None = None, modified: int | None = None
    ) -> contextlib.AbstractContextManager[FileIO]:
        """`create` for an output that the user named, which may be an outlet."""
        return self.create(overwrite, like, modified=modified)

    @abstractmethod
    def remove(self) -> None: ...

    @abstractmethod
    def rename(self, new: "Place") -> None:
        """`new` is on the same storage. Whatever has that name is replaced."""

    @abstractmethod
    def lock(self) -> contextlib.AbstractContextManager[Callable[[], None] | None]:
        """Use this name as a lock, or raise BusyError. A holder that is killed lets go.

        If the lock can be lost, this gives a check, which raises BusyError unless it is still held.
        """

    @contextlib.contextmanager
    def rewrite(self, old: Source, modified: int | None = None) -> Iterator[FileIO]:
        """The successor of `old`, which was opened from here, and is closed at the end."""
        with self.create(True, old.status, succeeds=True, modified=modified) as file:
            yield file
            old.close()  # Windows cannot replace a file that is open.
            if self.version() != old.version:
                raise files.modified_meanwhile(self.name)

    def copy_to(self, new: "Place", overwrite: bool = False) -> None:
        with self.open() as source, new.create(overwrite, source.status) as out:
            for chunk in source.chunks():
                files.write_all(out, chunk)

    def _locked(self) -> LockedError:
        return LockedError(errno.EBUSY, "another run holds this lock", self.name)
