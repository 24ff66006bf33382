"""Taking ports, with errors that say what is wrong."""

import contextlib
import socket
from collections.abc import Iterator
from typing import Any

from fecstream_codecs.base.errors import FecError, printable
from fecstream_proto.security import split_address


def locate(address: str) -> tuple[socket.AddressFamily, Any]:
    host, port = split_address(address)
    family, *_, where = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
    return family, where


def with_port(address: str, port: int) -> str:
    return f"{split_address(address)[0]}:{port}"


@contextlib.contextmanager
def naming(address: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, UnicodeError) as error:
        reason = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
        raise FecError(f"cannot listen on {printable(address)}: {reason}") from None
