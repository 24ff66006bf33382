"""Tokens, certificates and addresses, which server and client read alike. Written by hand."""

import base64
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
_NAMED_TOKEN = re.compile(r"([A-Za-z][\w-]{0,63})(?:\s+=\s*|=\s+)(\S+)", re.ASCII)
_SECRET_LENGTH = 16
_NAME_RULE = "to name its client, write NAME = TOKEN"
# The DER of each kind of public key with which gRPC's TLS fails every handshake.
_UNUSABLE_KEYS = {
    "Ed25519": bytes.fromhex("300506032b65700321"),
    "Ed448": bytes.fromhex("300506032b6571033a"),
    "P-521": bytes.fromhex("06072a8648ce3d020106052b81040023"),
    "secp256k1": bytes.fromhex("06072a8648ce3d020106052b8104000a"),
    "Brainpool": bytes.fromhex("06072a8648ce3d020106092b24030302080101"),
}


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


def read_named_tokens(path: PathLike) -> dict[str, str | None]:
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


def read_identity(certificate: PathLike, key: PathLike) -> tuple[bytes, bytes]:
    """The key and the chain. gRPC would not say what is wrong with them, so OpenSSL looks first."""
    pair = read_text(key).encode(), read_certificates(certificate)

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
    leaf = re.search(rb"-BEGIN CERTIFICATE-+([^-]*)", pair[1])
    for kind, mark in _UNUSABLE_KEYS.items():
        if leaf and mark in base64.b64decode(leaf[1]):
            raise FecError(
                f"{shown(certificate)} has a {kind} key, which gRPC cannot use; use RSA or P-256"
            )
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
