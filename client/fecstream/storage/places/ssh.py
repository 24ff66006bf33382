"""An SSH connection that checks the server's key before it logs in."""

import base64
import contextlib
import errno
import functools
import hashlib
import logging
import os
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import paramiko

from fecstream.storage.places import waiting

_KNOWN_HOSTS = "~/.ssh/known_hosts", "~/.ssh/known_hosts2", "/etc/ssh/ssh_known_hosts"
_LINE = re.compile(r"^[ \t]*(@\S+[ \t]+)?([^#\s]\S*)[ \t]+(\S+)[ \t]+(\S+)", re.MULTILINE)
_newest = threading.local()

# With no handler, Python would print the traceback of each dropped connection.
logging.getLogger("paramiko").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Dialler:
    """paramiko's `transport_factory`, which is all that fsspec lets us choose."""

    host: str
    """As known_hosts spells it."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        _newest.transport = transport = _CheckedTransport(*arguments, **options)
        transport.host = self.host
        return transport


class _CheckedTransport(paramiko.Transport):  # type: ignore[misc]
    host: str

    def start_client(self, *arguments: Any, **options: Any) -> None:
        entries = list(_entries(self.host))
        known = {key: kind for marker, kind, key in entries if not marker}
        # A server has several keys, so ask for one of a kind that we know.
        kinds, offer = set(known.values()), self.get_security_options()
        kinds |= {"rsa-sha2-256", "rsa-sha2-512"} if "ssh-rsa" in kinds else set()
        offer.key_types = sorted(offer.key_types, key=lambda kind: kind not in kinds)
        super().start_client(*arguments, **options)
        key = self.get_remote_server_key()
        digest = base64.b64encode(hashlib.sha256(key.asbytes()).digest()).decode().rstrip("=")
        about, text = f"the host key of {self.host}, SHA256:{digest},", key.get_base64()
        is_revoked = any((marker, other) == ("@revoked", text) for marker, _, other in entries)
        if is_revoked or (known and text not in known):
            self.close()
            problem = "is revoked in" if is_revoked else "differs from the one in"
            raise OSError(errno.EPROTO, f"{about} {problem} known_hosts, so we did not log in")
        if not known:
            _warn_once(f"warning: {about} is not in known_hosts, so it was not checked")

    def open_session(self, *arguments: Any, **options: Any) -> Any:
        channel = super().open_session(*arguments, **options)
        channel.settimeout(waiting.time_limit())
        return channel


@contextlib.contextmanager
def logging_in() -> Iterator[None]:
    """paramiko has the same errors for a refusal as for a connection that broke."""
    _newest.transport = None
    try:
        yield
    except (paramiko.SSHException, EOFError) as error:
        if transport := _newest.transport:
            is_refusal = transport.is_active() and transport.initial_kex_done
            transport.close()
            if is_refusal and "timeout" not in str(error).lower():
                raise OSError(errno.EACCES, f"cannot log in: {error}") from None
        raise


@functools.cache
def _warn_once(text: str) -> None:
    logging.getLogger("fecstream").warning(text)


def _entries(host: str) -> Iterator[tuple[str, str, str]]:
    """Markers, kinds and keys. paramiko's reader knows no patterns, and fails at a marker."""
    for name in _KNOWN_HOSTS:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            text = Path(os.path.expanduser(name)).read_text(errors="replace")  # noqa: PTH111
            for marker, names, kind, key in _LINE.findall(text):
                hits = [n for n in names.split(",") if _matches(host, n.removeprefix("!"))]
                if hits and not any(hit.startswith("!") for hit in hits):
                    yield marker.strip(), kind, key


def _matches(host: str, pattern: str) -> bool:
    if pattern.startswith("|1|"):
        with contextlib.suppress(ValueError, AssertionError):
            return bool(paramiko.HostKeys.hash_host(host, pattern) == pattern)
    wild = re.escape(pattern.lower()).replace(r"\*", ".*").replace(r"\?", ".")
    return re.fullmatch(wild, host) is not None
