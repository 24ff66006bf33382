"""Files on an FTP server. fsspec only logs in, since it takes a failure for a missing file."""

import contextlib
import ftplib
import posixpath
import re
from collections.abc import Iterator
from dataclasses import replace
from io import FileIO
from pathlib import Path
from typing import Any

from fsspec.implementations.ftp import FTPFileSystem

from fecstream import files
from fecstream.storage.names import sidecar_owner
from fecstream.storage.places import waiting
from fecstream.storage.places.base import Version
from fecstream.storage.places.url import UrlPlace, settings

_UNKNOWN_COMMAND = "500", "502"
_KINDS = {"dir": "directory", "d": "directory", "file": "file", "-": "file"}


class _KeptFtp(FTPFileSystem):  # type: ignore[misc]
    cachable = True  # Or each request would log in again.


class FtpPlace(UrlPlace):
    abilities = replace(UrlPlace.abilities, times=False, modes=True)

    def is_link(self) -> bool:
        def is_listed_so(system: Any, path: str) -> bool:
            with contextlib.suppress(ftplib.error_perm):
                _go_binary(system.ftp)
                system.ftp.size(path)  # So it is there, and no folder.
                return [kind for _, kind, _ in _long_listing(system.ftp, path)] == ["l"]
            return False

        return self._attempt(is_listed_so)

    def set_mode(self, mode: int) -> None:
        self._attempt(lambda system, path: system.ftp.sendcmd(f"SITE CHMOD {mode:03o} {path}"))

    def server(self) -> tuple[str, dict[str, Any]]:
        timeout = settings("ftp").get("timeout", waiting.time_limit())
        return f"ftp://{self.url.host}", {"timeout": timeout, **self.url.credentials}

    def _connect(self) -> tuple[Any, str]:
        server, options = self.server()
        system = _KeptFtp(**_KeptFtp._get_kwargs_from_urls(server), **options)
        return system, "/" + self.url.path.strip("/")

    def _stat(self, system: Any, path: str) -> Version | None:
        if path == "/":
            return None
        with contextlib.suppress(ftplib.error_perm):
            _go_binary(system.ftp)
            return Version(system.ftp.size(path), None)
        # It may be a folder, missing or forbidden, and only a listing tells which.
        folder, name = posixpath.split(path)
        if (found := self._list(system, folder).get(name)) is None:
            raise FileNotFoundError
        kind, size = found
        return None if kind == "directory" else Version(size, None)

    def _entries(self, system: Any, path: str) -> Iterator[tuple[str, str]]:
        return ((name, kind) for name, (kind, _) in self._list(system, path).items())

    def _list(self, system: Any, folder: str) -> dict[str, tuple[str, int]]:
        """Each name's kind and size."""
        with self._unless_missing(system, folder):
            try:
                found = list(_machine_listing(system.ftp, folder))
            except ftplib.error_perm as error:
                if not str(error).startswith(_UNKNOWN_COMMAND):
                    raise
                found = list(_long_listing(system.ftp, folder))
        return {
            name.lstrip("/"): (_KINDS.get(kind, "link"), int(size))
            for name, kind, size in found
            if name not in (".", "..") and kind not in ("cdir", "pdir")
        }

    @contextlib.contextmanager
    def _unless_missing(self, system: Any, path: str) -> Iterator[None]:
        """A server has one code for a file that is missing and for one that is forbidden."""
        try:
            yield
        except ftplib.error_perm:
            self._stat(system, path)
            raise

    def _read(self, system: Any, path: str, start: int, stop: int) -> bytes:
        data = bytearray()
        _go_binary(system.ftp)
        with (
            self._unless_missing(system, path),
            system.ftp.transfercmd(f"RETR {path}", start or None) as stream,
        ):
            while (left := stop - start - len(data)) and (
                part := stream.recv(min(left, files.CHUNK))
            ):
                data += part
                waiting.progress()
        # A server may complain that we took no more than we wanted.
        with contextlib.suppress(*[] if left else [ftplib.Error]):
            system.ftp.voidresp()
        return bytes(data)

    def _upload(self, system: Any, path: str, local: Path) -> None:
        with (
            self._unless_missing(system, posixpath.dirname(path)),
            waiting.WatchedReader(FileIO(local)) as file,
        ):
            system.ftp.storbinary(f"STOR {path}", file, 64 * 1024)

    def _install(self, system: Any, draft: str, path: str, overwrite: bool) -> None:
        """It gets the mode of the file that it replaces, or of the one that it is parity for."""
        for model in filter(None, (path, sidecar_owner(path))):
            with contextlib.suppress(ftplib.error_perm):
                system.ftp.sendcmd("OPTS MLST type;size;modify;unix.mode;")
                facts = system.ftp.sendcmd(f"MLST {model}")
                if mode := re.search(r"(?i)unix\.mode=(?:0o)?([0-7]+)", facts):
                    system.ftp.sendcmd(f"SITE CHMOD {int(mode[1], 8) & 0o777:03o} {draft}")
                break
        self._rename(system, draft, path)

    def _rename(self, system: Any, path: str, target: str) -> None:
        with self._unless_missing(system, path):
            system.ftp.rename(path, target)

    def _remove(self, system: Any, path: str) -> None:
        with self._unless_missing(system, path):
            system.ftp.delete(path)

    def _make_folder(self, system: Any, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            if self._stat(system, path) is None:
                return
        self._make_folder(system, posixpath.dirname(path))
        system.ftp.mkd(path)


def _go_binary(ftp: ftplib.FTP) -> None:
    reply = ftp.sendcmd("TYPE I")
    while not reply.startswith("200"):  # Some servers answer twice to a transfer that we cut.
        reply = ftp.getresp()


def _lines(ftp: ftplib.FTP, command: str) -> list[str]:
    lines = []

    def take(line: str) -> None:
        lines.append(line)
        waiting.progress()

    ftp.retrlines(command, take)
    return lines


def _machine_listing(ftp: ftplib.FTP, folder: str) -> Iterator[tuple[str, str, str]]:
    """From lines like "type=file;size=3; name"."""
    for line in _lines(ftp, f"MLSD {folder}"):
        head, _, name = line.partition(" ")
        facts = dict(re.findall(r"([^=;]+)=([^;]*)", head.lower()))
        yield name, facts["type"], facts.get("size", "0")


def _long_listing(ftp: ftplib.FTP, path: str) -> Iterator[tuple[str, str, str]]:
    """From lines like those of `ls -l`."""
    for line in _lines(ftp, f"LIST {path}"):
        if len(fields := line.split(maxsplit=8)) == 9 and fields[4].isdigit():
            kind, name = line[0], fields[8]
            yield name.partition(" -> ")[0] if kind == "l" else name, kind, fields[4]
