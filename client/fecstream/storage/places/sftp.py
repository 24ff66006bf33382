"""Files on an SFTP server."""

import contextlib
import errno
import posixpath
import stat
import urllib.parse
from collections.abc import Callable, Iterator
from dataclasses import replace
from io import FileIO
from pathlib import Path
from types import ModuleType
from typing import Any

from fecstream import files
from fecstream.storage.names import sidecar_owner
from fecstream.storage.places import waiting
from fecstream.storage.places.base import Version
from fecstream.storage.places.url import LONGEST_LISTING, UrlPlace, settings
from fecstream.storage.places.waiting import Answer
from fecstream_codecs.base.errors import FecError

_PACKET = 32 * 1024
_KINDS = {stat.S_IFREG: "file", stat.S_IFLNK: "link", stat.S_IFDIR: "directory"}


class SftpPlace(UrlPlace):
    abilities = replace(UrlPlace.abilities, creates_exclusively=True, links=True, modes=True)

    def is_link(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return stat.S_ISLNK(self._attempt(lambda system, path: system.ftp.lstat(path).st_mode))
        return False

    def set_mode(self, mode: int) -> None:
        self._attempt(lambda system, path: system.ftp.chmod(path, mode))

    def server(self) -> tuple[str, dict[str, Any]]:
        theirs, parts = settings("sftp", "ssh"), urllib.parse.urlsplit(f"//{self.url.host}")
        host, port = parts.hostname, int(parts.port or theirs.get("port", 22))
        dialler = _ssh().Dialler(host if port == 22 else f"[{host}]:{port}")
        late = waiting.time_limit() + 1  # Ours comes first, since paramiko's hide their cause.
        options = {n: theirs.get(n, late) for n in ("timeout", "banner_timeout", "auth_timeout")}
        options |= {"transport_factory": dialler, **self.url.credentials}
        return f"{self.url.scheme}://{self.url.host}", options

    def _connect(self) -> tuple[Any, str]:
        with _ssh().logging_in():
            return super()._connect()

    def _hang_up(self, system: Any) -> None:
        super()._hang_up(system)
        system.client.close()

    def _attempt(
        self, action: Callable[[Any, str], Answer], was_done: Callable[[], bool] = lambda: False
    ) -> Answer:
        def unless_dropped(system: Any, path: str) -> Answer:
            try:
                return action(system, path or "/")
            except OSError:
                if system.ftp.sock.closed:  # paramiko gives that error no number.
                    raise EOFError from None
                raise

        return super()._attempt(unless_dropped, was_done)

    def _stat(self, system: Any, path: str) -> Version | None:
        facts = system.ftp.stat(path)
        if stat.S_ISDIR(facts.st_mode):
            return None
        return Version(facts.st_size, facts.st_mtime and facts.st_mtime * 10**9)

    def _entries(self, system: Any, path: str) -> Iterator[tuple[str, str]]:
        waiting.progress(LONGEST_LISTING)
        for facts in system.ftp.listdir_attr(path):
            if (kind := _KINDS.get(stat.S_IFMT(facts.st_mode))) and "/" not in facts.filename:
                yield facts.filename, kind

    def _read(self, system: Any, path: str, start: int, stop: int) -> bytes:
        parts = []
        with system.ftp.open(path, "rb") as file:
            file.seek(start)
            for at in range(start, stop, _PACKET):
                parts.append(file.read(min(_PACKET, stop - at)))
                waiting.progress()
        return b"".join(parts)

    def _upload(self, system: Any, path: str, local: Path) -> None:
        if not system.exists(folder := posixpath.dirname(path)):
            self._make_folder(system, folder)
        with waiting.WatchedReader(FileIO(local)) as file:
            system.ftp.putfo(file, path, confirm=False)
        system.ftp.stat(path)  # paramiko hides a connection that fails while it closes a file.

    def _real_path(self, system: Any, path: str) -> str:
        return str(system.ftp.normalize(path))

    def _install(self, system: Any, draft: str, path: str, overwrite: bool) -> None:
        """It gets the rights of the file that it replaces, or of the one that it is parity for."""
        for model in filter(None, (path, sidecar_owner(path))):
            with _if_allowed():
                old = system.ftp.stat(model)
                system.ftp.chmod(draft, old.st_mode & 0o777)
                with _if_allowed():
                    system.ftp.chown(draft, old.st_uid, old.st_gid)
                break
        if overwrite:
            self._rename(system, draft, path)
        elif not _plain_rename(system, draft, path):
            raise files.already_exists(path)

    def _rename(self, system: Any, path: str, target: str) -> None:
        try:
            system.ftp.posix_rename(path, target)
        except OSError as error:
            if not _is_unexplained(error):
                raise
            if not _plain_rename(system, path, target):
                problem = f"the server cannot replace a file in one step (posix-rename: {error})"
                raise OSError(errno.ENOTSUP, f"{problem}; write to another name") from None

    def _remove(self, system: Any, path: str) -> None:
        system.ftp.remove(path)


def _ssh() -> ModuleType:
    try:
        from fecstream.storage.places import ssh
    except ImportError:
        raise FecError("SFTP needs paramiko: pip install 'fecstream[sftp]'") from None
    return ssh


def _is_unexplained(error: OSError) -> bool:
    """Of a server's refusals, paramiko numbers only "not found" and "permission denied"."""
    return type(error) is OSError and error.errno is None


@contextlib.contextmanager
def _if_allowed() -> Iterator[None]:
    with contextlib.suppress(FileNotFoundError, PermissionError):
        try:
            yield
        except OSError as error:
            if not _is_unexplained(error):
                raise


def _plain_rename(system: Any, path: str, target: str) -> bool:
    """SFTP's own, which replaces nothing. False if the name is taken."""
    with contextlib.suppress(FileNotFoundError):
        system.ftp.lstat(target)  # Some servers would replace it all the same.
        return False
    try:
        system.ftp.rename(path, target)
    except OSError as error:
        if _is_unexplained(error) and system.exists(target):
            return False
        raise
    return True
