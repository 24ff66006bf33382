"""Places that fsspec reaches."""

import contextlib
import datetime
import errno
import os
import posixpath
import secrets
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from io import FileIO
from pathlib import Path
from typing import Any

from fecstream import files
from fecstream.file_calls import process_exists
from fecstream.storage.places import uploads
from fecstream.storage.places.base import FolderListing, Place, Version
from fecstream.storage.places.connections import Answer, attempt
from fecstream.storage.places.sources import FileSource, RangeSource, Source

_DOWNLOAD = 16 * 1024 * 1024
_LOCK_RENEWAL, _LOCK_LIFE = 60, 600


@dataclass(frozen=True)
class UrlPlace(Place):
    query: str = field(default="", repr=False)
    """That of an HTTP URL, with its question mark. It may hold a token, so it is never shown."""

    def is_folder(self) -> bool:
        if self.address.lower().startswith("http"):  # fsspec would download it to look for links.
            return self.address.endswith("/")
        return self._type() == "directory"

    def is_file(self) -> bool:
        return self._type() == "file"

    def _type(self) -> str | None:
        # fsspec's own isdir and isfile say "no" when they could not ask.
        with contextlib.suppress(FileNotFoundError):
            return str(self._attempt(_info)["type"])
        return None

    def make_folder(self) -> None:
        def make(system: Any, path: str) -> None:
            # A bucket has no folders, and fsspec would make the bucket if its name is mistyped.
            if "memory" in uploads.protocols(system) or not uploads.is_object_store(system):
                system.makedirs(path, exist_ok=True)

        self._attempt(make)

    def version(self) -> Version:
        return self._attempt(_version)

    def listing(self) -> FolderListing:
        return self._attempt(_listing)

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

        def fetch(start: int, stop: int) -> bytes:
            nonlocal whole
            if not whole:
                data = self._attempt(
                    lambda system, path: system.cat_file(path, start=start, end=stop)
                )
                if len(data) <= stop - start:
                    return bytes(data)
                if len(data) != size:
                    raise OSError(errno.EPROTO, "the server sent other bytes than were asked for")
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
        before = self.version() if self.is_file() else None
        if before and not overwrite:
            raise files.already_exists(self.name)

        def check_unchanged() -> None:
            if succeeds and before and before != self.version():
                raise files.modified_meanwhile(self.name)

        with tempfile.TemporaryDirectory(prefix=files.DRAFT_PREFIX) as folder:
            with files.in_temporary_folder(), FileIO(local := Path(folder, "draft"), "x+") as file:
                yield file
            if self._attempt(lambda system, _: uploads.is_object_store(system)):
                check_unchanged()
                self._attempt(lambda s, path: uploads.put_object(s, local, path, bool(before)))
                return
            with self._draft(local) as draft:
                check_unchanged()
                self._attempt(lambda system, path: uploads.replace_with_draft(system, draft, path))

    @contextlib.contextmanager
    def _draft(self, local: Path) -> Iterator[str]:
        """The path of a checked copy of a local file beside this one. A failure removes it."""
        name = files.draft_name()
        draft = self._attempt(lambda _, path: posixpath.join(posixpath.dirname(path), name))
        try:
            self._attempt(lambda system, _: uploads.put_draft(system, local, draft))
            yield draft
        except BaseException:
            with contextlib.suppress(OSError):
                self._attempt(lambda system, _: system.rm_file(draft))
            raise

    def remove(self) -> None:
        self._attempt(lambda system, path: system.rm_file(path))

    def rename(self, new: Place) -> None:
        target = attempt(new.address, new.name, lambda _, path: path)

        def move(system: Any, path: str) -> None:
            if uploads.is_object_store(system):  # Their `mv` reads a name as a pattern.
                system.cp_file(path, target)
                system.rm_file(path)
            else:
                system.mv(path, target)

        self._attempt(move)

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """A small file that names its holder, who renews it each minute and then removes it."""
        holder = f"{socket.gethostname()} {os.getpid()} {secrets.token_hex(8)}"

        def claim() -> None:
            with self.create(overwrite=True) as out:
                files.write_all(out, f"{holder} {int(time.time())}".encode())

        def renew() -> None:
            while not released.wait(_LOCK_RENEWAL):
                with contextlib.suppress(OSError):
                    claim()

        if self._living_holder():
            raise self._locked()
        claim()
        time.sleep(0.2)  # Of two who claim it at once, only the later reads its own name back.
        if self._living_holder() != holder:
            raise self._locked()
        released, renewer = threading.Event(), threading.Thread(target=renew, daemon=True)
        renewer.start()
        try:
            yield
        finally:
            released.set()
            renewer.join()
            with contextlib.suppress(OSError):
                self.remove()

    def _living_holder(self) -> str | None:
        with contextlib.suppress(FileNotFoundError, ValueError), self.open() as source:
            host, pid, token, renewed = source.read(0, 1024).tobytes().decode().split()
            has_ended = host == socket.gethostname() and not process_exists(int(pid))
            if not has_ended and time.time() - int(renewed) < _LOCK_LIFE:
                return f"{host} {pid} {token}"
        return None

    def _attempt(self, action: Callable[[Any, str], Answer]) -> Answer:
        return attempt(self.address + self.query, self.name, action)


def _info(system: Any, path: str) -> Any:
    try:
        return system.info(path)
    except FileNotFoundError:
        if "ftp" in uploads.protocols(system):
            _entries(system, posixpath.dirname(path))  # Raises if it only could not look.
        raise


def _version(system: Any, path: str) -> Version:
    facts = _info(system, path)
    if facts["type"] == "directory":
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
    if facts["size"] is None:
        raise OSError(errno.EPROTO, "the server does not give its size; download it first")
    try:
        when: datetime.datetime = system.modified(path)
    except NotImplementedError:
        return Version(facts["size"], None)
    seconds = int(when.replace(microsecond=0).timestamp())
    return Version(facts["size"], seconds * 10**9 + when.microsecond * 1000)


def _entries(system: Any, path: str) -> Any:
    entries = system.ls(path, detail=True)
    # fsspec's FTP gives an empty list when it is refused one, but does not remember that.
    if not entries and "ftp" in uploads.protocols(system) and path not in system.dircache:
        raise OSError(errno.EIO, "the server would not list the folder")
    return entries


def _listing(system: Any, path: str) -> FolderListing:
    listing, root = FolderListing([], [], []), path.rstrip("/") + "/"
    for entry in sorted(_entries(system, path), key=lambda entry: entry["name"]):
        name = entry["name"].removeprefix(root).rstrip("/")
        if name and "/" not in name and name not in (".", "..") and entry["name"] != path:
            kind = "link" if entry.get("islink") else entry["type"]
            names = {"file": listing.files, "directory": listing.folders}.get(kind, listing.links)
            names.append(name)
    return listing
