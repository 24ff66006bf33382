"""Places that fsspec reaches. Each kind of server that needs more has a subclass.

A method that takes a `system` and a `path` is one request. It is called through `_attempt`.
"""

import contextlib
import datetime
import errno
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from io import FileIO
from pathlib import Path
from typing import Any, Self

import fsspec

from fecstream import files
from fecstream.storage.places import waiting
from fecstream.storage.places.addresses import WRAPPER, Url
from fecstream.storage.places.base import Abilities, FolderListing, Place, Version
from fecstream.storage.places.connections import attempt
from fecstream.storage.places.leases import Lease
from fecstream.storage.places.sources import FileSource, RangeSource, Source
from fecstream.storage.places.waiting import Answer

_DOWNLOAD = 16 * 1024 * 1024
LONGEST_LISTING = 16 * 1024 * 1024
# What fsspec would read as syntax, and characters from a private use area that stand in for it.
_SYNTAX, _STAND_INS = ":?#", "\U0010fff0\U0010fff1\U0010fff2"


@dataclass(frozen=True)
class UrlPlace(Place):
    abilities = Abilities(creates_exclusively=False, sets_times=False, links=False, modes=False)

    query: str = field(default="", repr=False)
    """That of an HTTP URL, with its question mark. It may hold a token, so it is never shown."""
    draft: str = ""
    """If set, requests are about the file of this name beside it."""

    @property
    def url(self) -> Url:
        return Url.parse(self.address)

    def is_folder(self) -> bool:
        # fsspec's own isdir and isfile say "no" when they could not ask.
        with contextlib.suppress(FileNotFoundError):
            return self._attempt(self._stat) is None
        return False

    def is_file(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return not self.address.endswith("/") and self._attempt(self._stat) is not None
        return False

    def make_folder(self) -> None:
        self._require_writable()
        if self.abilities.folders:  # fsspec would make a bucket whose name is mistyped.
            self._attempt(self._make_folder)

    def version(self) -> Version:
        if (found := self._attempt(self._stat)) is None:
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), self.name)
        if self.address.endswith("/"):
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), self.name)
        return found

    def listing(self) -> FolderListing:
        kinds: dict[str, list[str]] = {"file": [], "link": [], "directory": [], "skipped": []}
        for name, kind in sorted(self._attempt(lambda *at: list(self._entries(*at)))):
            kinds.get(kind, kinds["link"]).append(name)
        return FolderListing(*kinds.values())

    def open(self, scattered: bool = False) -> Source:
        version = self.version()
        remote = RangeSource(self.name, *version, self._fetcher(version.size))
        if not scattered:
            return remote
        # A request for each little read would take far longer than a local copy does.
        with tempfile.TemporaryFile() as spool:
            file = FileIO(os.dup(spool.fileno()), "r+")
        with contextlib.ExitStack() as undo:
            undo.enter_context(file)
            for chunk in remote.chunks(size=_DOWNLOAD):
                with files.in_temporary_folder():
                    files.write_all(file, chunk)
            undo.pop_all()
        copy = FileSource(self.name, file)
        copy.modified, copy.status, copy.forgiving = remote.modified, None, False
        return copy

    def _fetcher(self, size: int) -> Callable[[int, int], bytes]:
        whole = b""

        def read(system: Any, path: str, start: int, stop: int) -> bytes:
            if len(data := self._read(system, path, start, stop)) in (stop - start, size):
                return data
            if (now := self._stat(system, path)) and now.size < size:
                return b""  # The source says that it shrank.
            if len(data) > size:
                raise OSError(errno.EPROTO, "the server sent other bytes than were asked for")
            raise EOFError

        def fetch(start: int, stop: int) -> bytes:
            nonlocal whole
            if not whole:
                data = self._attempt(lambda system, path: read(system, path, start, stop))
                if len(data) <= stop - start:
                    return data
                whole = data  # This server ignores ranges.
            return whole[start:stop]

        return fetch

    @contextlib.contextmanager
    def create(
        self,
        overwrite: bool,
        like: os.stat_result | None = None,
        succeeds: bool = False,
        modified: int | None = None,
    ) -> Iterator[FileIO]:
        """The server gives the file its time."""
        self._require_writable()
        if self.address.endswith("/") or not self.url.path + self.url.host:
            raise IsADirectoryError(errno.EISDIR, "it names a folder, and no file", self.name)
        if not overwrite and self.is_file():
            raise files.already_exists(self.name)
        before = self.version() if succeeds and self.is_file() else None
        with tempfile.TemporaryDirectory(prefix=files.DRAFT_PREFIX) as folder:
            with files.in_temporary_folder(), FileIO(local := Path(folder, "draft"), "x+") as file:
                yield file
            self._store(local, overwrite, before)

    def _store(self, local: Path, overwrite: bool, before: Version | None) -> None:
        """Put a local file here, whole or not at all. `before` is the version that it succeeds."""
        if not self.abilities.renames:  # An object appears only when its upload is complete.
            self._refuse_if_changed(overwrite, before)
            self._attempt(lambda system, path: self._upload(system, path, local))
            return
        target, drafts = self._followed(), list[UrlPlace]()

        def upload(system: Any, path: str) -> str:
            # Each try has its own draft, since one that timed out may yet reach the server.
            drafts.append(replace(target, draft=files.draft_name()))
            self._upload(system, draft := drafts[-1]._aimed(path), local)
            return draft

        try:
            draft = target._attempt(upload)
            if not drafts[-1]._holds(local):  # A server with a full disk may say nothing.
                problem = "the server did not store all that was sent; is it full?"
                raise OSError(errno.ENOSPC, problem, self.name)
            self._refuse_if_changed(overwrite, before)
            target._attempt(
                lambda system, path: self._install(system, draft, path, overwrite),
                was_done=lambda: not drafts[-1].is_file() and self._holds(local),
            )
            drafts.pop()
        finally:
            with waiting.tidying():
                for leftover in reversed(drafts):
                    with contextlib.suppress(FileNotFoundError):
                        leftover.remove()

    def _refuse_if_changed(self, overwrite: bool, before: Version | None) -> None:
        if before and before != self.version():
            raise files.modified_meanwhile(self.name)
        if not (overwrite or self.abilities.creates_exclusively) and self.is_file():
            raise files.already_exists(self.name)

    def _holds(self, local: Path) -> bool:
        with (
            contextlib.suppress(FileNotFoundError),
            self.open() as theirs,
            local.open("rb") as ours,
        ):
            chunks = theirs.chunks(size=_DOWNLOAD)
            return all(c.tobytes() == ours.read(len(c)) for c in chunks) and not ours.read(1)
        return False

    def remove(self) -> None:
        self._require_writable()
        self._attempt(self._remove, was_done=lambda: not self.is_file())

    def rename(self, new: Place) -> None:
        assert isinstance(new, UrlPlace)
        self._require_writable()
        target = new._attempt(lambda _, path: path)
        self._attempt(
            lambda system, path: self._rename(system, path, target),
            was_done=lambda: not self.is_file() and new.is_file(),
        )

    def lock(self) -> contextlib.AbstractContextManager[Callable[[], None]]:
        self._require_writable()
        return Lease(self).held()

    def _require_writable(self) -> None:
        if not self.abilities.writes:
            problem = f"{self.url.scheme}:// can only be read; give -o a place to write to"
            raise OSError(errno.EROFS, problem, self.name)

    def _attempt(
        self, action: Callable[[Any, str], Answer], was_done: Callable[[], bool] = lambda: False
    ) -> Answer:
        def request() -> Answer:
            system, path = self._connect()
            waiting.progress()
            try:
                system.invalidate_cache()
                return action(system, self._aimed(path))
            except FileNotFoundError:
                raise
            except Exception:
                self._hang_up(system)  # Its connection may be gone, or out of step.
                raise

        return attempt(self.address, self.name, request, was_done)

    def _aimed(self, path: str) -> str:
        return "".join(path.rpartition("/")[:2]) + self.draft if self.draft else path

    def _connect(self) -> tuple[Any, str]:
        """fsspec keeps the connections of each thread."""
        if WRAPPER.match(self.address):
            system, path = fsspec.core.url_to_fs(self.address)
            return system, path
        server, options = self.server()
        path = (self.url.path + self.query).translate(str.maketrans(_SYNTAX, _STAND_INS))
        system, path = fsspec.core.url_to_fs(server + path, **options)
        return system, path.translate(str.maketrans(_STAND_INS, _SYNTAX))

    def server(self) -> tuple[str, dict[str, Any]]:
        """Its URL for fsspec, and what we add to the user's settings for it."""
        login = (
            self.url.login and re.sub(r"[/?#]", lambda c: f"%{ord(c[0]):X}", self.url.login) + "@"
        )
        return f"{self.url.scheme}://{login}{self.url.host}", {}

    def _hang_up(self, system: Any) -> None:
        if not system.async_impl:
            system.clear_instance_cache()

    def _stat(self, system: Any, path: str) -> Version | None:
        """None for a folder."""
        if (facts := system.info(path))["type"] == "directory":
            return None
        if facts["size"] is None:
            raise OSError(errno.EPROTO, "the server does not give its size; download it first")
        with contextlib.suppress(NotImplementedError):
            if self.abilities.times:
                when: datetime.datetime = facts.get("LastModified") or system.modified(path)
                seconds = int(when.replace(microsecond=0).timestamp())
                return Version(facts["size"], seconds * 10**9 + when.microsecond * 1000)
        return Version(facts["size"], None)

    def _entries(self, system: Any, path: str) -> Iterator[tuple[str, str]]:
        """Names, each with "file", "link", "directory" or "skipped"."""
        waiting.progress(LONGEST_LISTING)
        for entry in system.ls(path, detail=True):
            name = entry["name"].removeprefix(path.rstrip("/") + "/").rstrip("/")
            if name and "/" not in name and name not in (".", "..") and entry["name"] != path:
                yield name, "link" if entry.get("islink") else entry["type"]

    def _read(self, system: Any, path: str, start: int, stop: int) -> bytes:
        waiting.progress(stop - start)
        return bytes(system.cat_file(path, start=start, end=stop))

    def _upload(self, system: Any, path: str, local: Path) -> None:
        waiting.progress(local.stat().st_size)
        system.put_file(str(local), path)

    def _followed(self) -> Self:
        """The file that a write to this name should replace."""
        if not self.is_link():
            return self
        if not self.abilities.links:
            problem = "it is a symbolic link, which would be replaced; name its target"
            raise OSError(errno.ELOOP, problem, self.name)
        target = self._attempt(self._real_path)
        name, address = (text.removesuffix(self.url.path) for text in (self.name, self.address))
        return replace(self, name=name + target, address=address + target)

    def _real_path(self, system: Any, path: str) -> str:
        return path

    def _install(self, system: Any, draft: str, path: str, overwrite: bool) -> None:
        self._rename(system, draft, path)

    def _rename(self, system: Any, path: str, target: str) -> None:
        if self.abilities.renames:
            system.mv(path, target)
            return
        waiting.progress(system.size(path))
        system.cp_file(path, target)  # `mv` would read a name as a pattern.
        system.rm_file(path)

    def _remove(self, system: Any, path: str) -> None:
        system.rm_file(path)

    def _make_folder(self, system: Any, path: str) -> None:
        system.makedirs(path, exist_ok=True)


class ObjectPlace(UrlPlace):
    abilities = replace(UrlPlace.abilities, renames=False, folders=False)


class MemoryPlace(UrlPlace):
    abilities = replace(UrlPlace.abilities, renames=False)

    def server(self) -> tuple[str, dict[str, Any]]:
        return self.address.removesuffix(self.url.path), {}


def settings(*schemes: str) -> dict[str, Any]:
    """The user's own, from fsspec's files and variables."""
    return {k: v for scheme in schemes for k, v in fsspec.config.conf.get(scheme, {}).items()}
