"""The files of Unix sockets."""

import contextlib
import errno
import os
import secrets
import socket
import stat
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path


@contextlib.contextmanager
def published(path: Path, bind: Callable[[str], object]) -> Iterator[None]:
    """Has gRPC `bind` a socket, which is at `path` for as long as this lasts.

    gRPC removes whatever socket is at its path, both when it starts and when it stops, and that
    may be another server's. So it binds a name that nobody else has, which is then linked here.
    """
    draft = path.parent / f".{secrets.token_hex(3)}"
    _check_bindable(draft)
    _remove_if_stale(path)
    try:
        bind(f"unix:{urllib.parse.quote(os.fsencode(draft))}")
        ours = draft.stat()
        os.link(draft, path)  # Unlike a rename, this replaces nothing.
    finally:
        draft.unlink(missing_ok=True)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if os.path.samestat(path.lstat(), ours):
                path.unlink()


def _check_bindable(draft: Path) -> None:
    """gRPC does not say why it cannot bind, so ask the system first."""
    if not hasattr(socket, "AF_UNIX"):
        raise OSError("this system has no Unix sockets")
    with socket.socket(socket.AF_UNIX) as trial:
        trial.bind(os.fspath(draft))
        draft.unlink()


def _remove_if_stale(path: Path) -> None:
    """A socket that nobody listens on was left by a server that was killed."""
    with socket.socket(socket.AF_UNIX) as caller:
        caller.setblocking(False)
        try:
            caller.connect(os.fspath(path))
        except FileNotFoundError:
            return
        except ConnectionRefusedError:
            if not stat.S_ISSOCK(path.lstat().st_mode):
                raise OSError("something that is not a socket is there") from None
            path.unlink()
        else:
            raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))
