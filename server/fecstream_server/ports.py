"""Taking ports, with errors that say what is wrong."""

import contextlib
import socket
from collections.abc import Iterator
from typing import Any

from fecstream_codecs.base.errors import FecError, printable
from fecstream_proto.security import split_address

_EVERYWHERE = "::"


def locate(address: str) -> tuple[socket.AddressFamily, Any]:
    """As in gRPC, 0.0.0.0 and [::] both mean every address, of IPv4 and of IPv6."""
    host, port = split_address(address)
    family, *_, where = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
    if where[0] == "0.0.0.0" and socket.has_dualstack_ipv6():
        return socket.AF_INET6, (_EVERYWHERE, port)
    return family, where


def listener(address: str) -> socket.socket:
    with naming(address):
        family, where = locate(address)
        both = where[0] == _EVERYWHERE and socket.has_dualstack_ipv6()
        return socket.create_server(where, family=family, dualstack_ipv6=both)


def with_port(address: str, port: int) -> str:
    return f"{split_address(address)[0]}:{port}"


@contextlib.contextmanager
def naming(address: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, UnicodeError) as error:
        reason = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
        raise FecError(f"cannot listen on {printable(address)}: {reason}") from None
