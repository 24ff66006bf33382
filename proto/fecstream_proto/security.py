"""Tokens, certificates and addresses, which server and client read alike. Written by hand."""

import ipaddress
import os
import re
import socket
import ssl
from pathlib import Path

from fecstream_codecs.base.errors import FecError, printable
from fecstream_codecs.base.text import decode_text

PathLike = str | os.PathLike[str]
_LARGEST_FILE = 1024 * 1024
_TOKEN = re.compile(r"[!-~]{1,4096}")
TOKEN_RULE = "a token is up to 4,096 printable ASCII characters, with no spaces"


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
    """One a line, with # before comments. No error ever quotes the file."""
    tokens = []
    for number, line in enumerate(map(str.strip, read_text(path).split("\n")), start=1):
        if line and not line.startswith("#"):
            if not is_token(line):
                raise FecError(f"{shown(path)}, line {number}: {TOKEN_RULE}")
            tokens.append(line)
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


def read_identity(certificate: PathLike, key: PathLike) -> tuple[bytes, bytes]:
    """The key and the chain. gRPC would not say what is wrong with them, so OpenSSL looks first."""
    pair = read_text(key).encode(), read_certificates(certificate)

    def no_password() -> str:
        raise FecError(f"{shown(key)} is encrypted; give a key with no password")

    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, no_password)
    except ssl.SSLError:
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
