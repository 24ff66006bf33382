"""Where datagrams go and come from, and the key that they carry."""

import contextlib
import ipaddress
import logging
import os
import socket
import struct
from pathlib import Path
from typing import Any, NamedTuple

from fecstream.file_names import WINDOWS
from fecstream_codecs.base.errors import FecError, printable
from fecstream_codecs.base.text import decode_text
from fecstream_proto.security import shown, split_address

SCHEME = "udp://"
_LARGEST_KEY_FILE, _SHORT_KEY = 64 * 1024, 16
_IP_MULTICAST_ALL, _SO_BINDTODEVICE = 49, 25
_log = logging.getLogger("fecstream")


class Address(NamedTuple):
    text: str
    """As messages should show it: by number, since a name may mean several."""
    family: socket.AddressFamily
    where: Any
    """As sockets take it."""
    interface: int = 0
    """For a group or a link-local host: an interface's index, or 0 for the system's choice."""

    @classmethod
    def parse(cls, text: str, interface: str | None = None, *, exposed: bool = False) -> "Address":
        """`HOST:PORT` or `udp://HOST:PORT`. A host's own `%zone` goes before `interface`.

        Players write `@` before a host to listen on, and `@` alone for all of this machine's
        addresses. Those are only loopback, unless a listener may be `exposed`.
        """
        host, port = split_address(text.removeprefix(SCHEME))
        host = host.removeprefix("@") or ("0.0.0.0" if exposed else "127.0.0.1")
        host, _, zone = host.strip("[]").partition("%")
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or "it is not a valid name"
            raise FecError(f"cannot find the host of {printable(text)}: {reason}") from None
        # Both ends must make the same choice for a name such as localhost.
        family, *_, where = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        index, number = _index_of(zone or interface), where[0]
        if family == socket.AF_INET6:
            host = f"[{number}%{zone}]" if zone else f"[{number}]"
            return cls(f"{host}:{port}", family, (number, port, 0, index), index)
        return cls(f"{number}:{port}", family, where, index)

    @property
    def host(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
        return ipaddress.ip_address(self.where[0])

    @property
    def takes_interface(self) -> bool:
        return self.host.is_multicast or (self.host.version == 6 and self.host.is_link_local)

    def refuse_loop(self, destination: "Address") -> None:
        """A program that listens here must not send to itself."""
        hosts = destination.host == self.host or (
            self.host.is_unspecified and destination.host.is_loopback
        )
        if hosts and destination.where[1] == self.where[1]:
            raise FecError(f"{destination.text} is both the input and the output")

    def join_group(self, listener: socket.socket) -> None:
        if self.family == socket.AF_INET:
            listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, self._request())
        else:
            request = self.host.packed + struct.pack("I", self.interface)
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)

    def shut_out_other_interfaces(self, listener: socket.socket) -> None:
        """Linux gives a socket its group's packets from any interface where any program joined."""
        if self.family == socket.AF_INET:
            listener.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        else:  # IPV6_MULTICAST_ALL looks only at the group.
            name = os.fsencode(socket.if_indextoname(self.interface))
            with contextlib.suppress(PermissionError):  # Before Linux 5.7, this is for root.
                listener.setsockopt(socket.SOL_SOCKET, _SO_BINDTODEVICE, name)

    def aim_at_group(self, sender: socket.socket, ttl: int) -> None:
        if self.family == socket.AF_INET:
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            if self.interface:
                choice = self._request()[4:] if WINDOWS else self._request()
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, choice)
        else:
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, self.interface)

    def _request(self) -> bytes:
        """An ip_mreq, or an ip_mreqn if there is an interface to name."""
        if WINDOWS:  # It takes an interface's index in place of its address.
            return self.host.packed + struct.pack("!I", self.interface)
        index = struct.pack("i", self.interface) if self.interface else b""
        return self.host.packed + bytes(4) + index


def _index_of(interface: str | None) -> int:
    """It is given by name or by number."""
    if not interface:
        return 0
    with contextlib.suppress(OSError, ValueError):
        return socket.if_nametoindex(interface)
    names = dict(socket.if_nameindex())
    if interface in map(str, names):
        return int(interface)
    choices = ", ".join(names.values())
    raise FecError(f"there is no interface '{printable(interface)}'; choose from {choices}")


def read_key(path: str) -> bytes:
    """A line of text, however it was saved, or else the file's bytes as they are."""
    with Path(path).open("rb") as file:
        stored = file.read(_LARGEST_KEY_FILE + 1)
    if len(stored) > _LARGEST_KEY_FILE:
        raise FecError(f"{shown(path)} is larger than 64 KiB, so it is not a key")
    text = decode_text(stored).strip()
    is_text = "\ufffd" not in text and "".join(text.split()).isprintable()
    # Random bytes that start with a zero can pass for UTF-16, which has many more zeros.
    is_text &= 0 not in stored[:2] or 4 * stored.count(0) > len(stored)
    if not (key := text.encode() if is_text else stored):
        raise FecError(f"{shown(path)} holds no key; make one with `openssl rand -hex 32`")
    if len(key) < _SHORT_KEY:
        _log.warning("the key in %s is short enough to guess", shown(path))
    return key
