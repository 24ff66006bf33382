"""Tokens, certificates and addresses, which server and client read alike. Written by hand."""

import contextlib
import ipaddress
import os
import re
import socket
import ssl
from collections.abc import Callable
from pathlib import Path

from fecstream_codecs.base.errors import FecError, printable
from fecstream_codecs.base.text import decode_text
from fecstream_proto import x509

PathLike = str | os.PathLike[str]
_LARGEST_FILE = 1024 * 1024
_TOKEN = re.compile(r"[!-~]{1,4096}")
TOKEN_RULE = "a token is up to 4,096 printable ASCII characters, with no spaces"
_NAMED_TOKEN = re.compile(r"([A-Za-z][\w-]{0,63})(?:\s+=\s*|=\s+)(\S+)", re.ASCII)
_SECRET_LENGTH = 16
_NAME_RULE = "to name its client, write NAME = TOKEN"
# The "=" that pads base64 has nothing else after it.
_NAME_WITHOUT_SPACES = re.compile(r"[A-Za-z][\w-]{0,63}=[^=]", re.ASCII)
_USABLE_KEYS = "RSA", "P-256", "P-384"
_GRPC_PORT = 443


def read_text(path: PathLike) -> str:
    with Path(path).open("rb") as file:
        stored = file.read(_LARGEST_FILE + 1)
    if len(stored) > _LARGEST_FILE:
        raise FecError(f"{shown(path)} is larger than 1 MiB, so it is not the right file")
    return decode_text(stored)


def shown(path: PathLike) -> str:
    return printable(os.fspath(path))


def is_token(text: str) -> bool:
    return _TOKEN.fullmatch(text) is not None


def read_tokens(path: PathLike) -> list[str]:
    return list(read_named_tokens(path))


def read_named_tokens(
    path: PathLike, warn: Callable[[str], object] = lambda _: None
) -> dict[str, str | None]:
    """A line is `TOKEN` or `NAME = TOKEN`, and # starts a comment. No error quotes the file."""
    tokens: dict[str, str | None] = {}
    for number, line in enumerate(map(str.strip, read_text(path).split("\n")), start=1):
        if line and not line.startswith("#"):
            # A token may hold a "=", so only one with a space beside it follows a name.
            named = _NAMED_TOKEN.fullmatch(line)
            name, token = (named[1].lower(), named[2]) if named else (None, line)
            if not is_token(token):
                raise FecError(f"{shown(path)}, line {number}: {TOKEN_RULE}; {_NAME_RULE}")
            if name and (len(token) < len(name) >= _SECRET_LENGTH or token[0] in "\"'"):
                # Names are published, so one that may be the secret must never be taken.
                raise FecError(
                    f"{shown(path)}, line {number}: {_NAME_RULE}, in that order, unquoted"
                )
            if not name and _NAME_WITHOUT_SPACES.match(token):
                warn(
                    f"{shown(path)}, line {number}: all of this line is taken as the token; "
                    f"{_NAME_RULE}, with the spaces"
                )
            if tokens.setdefault(token, name) != name:
                raise FecError(f"{shown(path)}, line {number}: this token has another name above")
    if not tokens:
        raise FecError(f"{shown(path)} holds no token")
    return tokens


def read_certificates(path: PathLike) -> bytes:
    pem = read_text(path).encode("ascii", errors="ignore")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem.decode())
    except (ssl.SSLError, ValueError):
        raise FecError(f"{shown(path)} holds no certificate in PEM form") from None
    return pem


def parse_certificates(path: PathLike, pem: bytes) -> list[x509.Certificate]:
    with contextlib.suppress(ValueError):
        if found := x509.certificates(pem):
            return found
    raise FecError(f"{shown(path)} holds a certificate that gRPC cannot read")


def read_identity(certificate: PathLike, key: PathLike) -> tuple[bytes, bytes]:
    """The key and the chain. gRPC would not say what is wrong with them, so OpenSSL looks first."""
    pair = read_text(key).encode(), read_certificates(certificate)
    if (kind := parse_certificates(certificate, pair[1])[0].key_kind) not in _USABLE_KEYS:
        raise FecError(
            f"{shown(certificate)} has a kind of key that gRPC cannot use ({kind}); "
            "use RSA, P-256 or P-384"
        )

    def no_password() -> str:
        raise FecError(f"{shown(key)} is encrypted; give a key with no password")

    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, no_password)
    except ssl.SSLError as error:
        if "TOO_SMALL" in str(error.reason) or "TOO_WEAK" in str(error.reason):
            raise FecError(
                f"{shown(certificate)} is too weak; use P-256, or RSA of 2,048 bits"
            ) from None
        raise FecError(f"{shown(key)} is not the PEM key of {shown(certificate)}") from None
    return pair


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16):
        raise FecError(f"{address!r} is not an address; write HOST:PORT")
    return host or "127.0.0.1", int(port)


def is_loopback(host: str) -> bool:
    """Whether every address of this host is on loopback. A host with none is not."""
    try:
        found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return False
    return all(ipaddress.ip_address(where[0]).is_loopback for *_, where in found)


def endpoints(target: str) -> list[tuple[str, int]]:
    """The hosts and ports in a gRPC target, such as `dns:///name:1` or `ipv4:1.2.3.4,1.2.3.5:1`."""
    scheme, _, rest = target.partition(":")
    if scheme in ("unix", "unix-abstract"):
        return []
    if scheme in ("ipv4", "ipv6"):
        addresses = rest.lstrip("/").split(",")
    else:
        addresses = [rest.rpartition("/")[2] if scheme == "dns" else target]
    return [
        split_address(address)
        if re.fullmatch(r"(\[.*\]|[^:]*):\d+", address)
        else (address, _GRPC_PORT)
        for address in addresses
    ]


def is_local(target: str) -> bool:
    """Whether calls to this gRPC target stay on this machine."""
    with contextlib.suppress(FecError):
        return all(is_loopback(host) for host, _ in endpoints(target))
    return False
