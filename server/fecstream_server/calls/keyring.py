"""The tokens and certificates that a server has read from its files."""

import functools
import hashlib
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import grpc

from fecstream_codecs.base.errors import FecError, printable
from fecstream_proto import security
from fecstream_server import ports
from fecstream_server.settings import OTHER, Settings, check_name

_TRIAL_ADDRESS = "127.0.0.1:0"
_RESERVED = f"no client can be named {OTHER}, which is what unnamed ones are called"


class Tokens(NamedTuple):
    names: dict[bytes, str | None]
    """By the token's digest."""
    warnings: list[str]


class ServerCertificate(NamedTuple):
    key_and_chain: tuple[bytes, bytes]
    valid_from: datetime
    expiry: datetime
    """The earliest in the chain."""


class Keyring(NamedTuple):
    """Each part is None if the server does without it."""

    tokens: Tokens | None
    certificate: ServerCertificate | None
    client_roots: bytes | None


def read_keyring(settings: Settings) -> Keyring:
    return Keyring(read_tokens(settings), read_certificate(settings), read_client_roots(settings))


def read_tokens(settings: Settings) -> Tokens | None:
    if not settings.token_file:
        return None
    warnings: list[str] = []
    names = security.read_named_tokens(settings.token_file, warnings.append)
    if OTHER in names.values():
        raise FecError(f"{security.shown(settings.token_file)}: {_RESERVED}")
    return Tokens({digest(token): name for token, name in names.items()}, warnings)


def read_certificate(settings: Settings) -> ServerCertificate | None:
    if not (settings.tls_cert and settings.tls_key):
        return None
    pair = security.read_identity(settings.tls_cert, settings.tls_key)
    chain = security.parse_certificates(settings.tls_cert, pair[1])
    # Only the server's own: a client may find a way around an authority that has expired.
    _check_unexpired(settings.tls_cert, chain[0].not_after)
    _check_usable(settings.tls_key, pair)
    return ServerCertificate(pair, chain[0].not_before, min(link.not_after for link in chain))


def read_client_roots(settings: Settings) -> bytes | None:
    if not (path := settings.tls_client_ca):
        return None
    pem = security.read_certificates(path)
    _check_unexpired(path, max(root.not_after for root in security.parse_certificates(path, pem)))
    return pem


@functools.lru_cache(1)
def _check_usable(path: Path, key_and_chain: tuple[bytes, bytes]) -> None:
    """gRPC refuses some keys that OpenSSL takes, such as RSA with three primes. At a reload it
    would keep the old key without a word, so the new one is tried on a server with no service.
    """
    trial = grpc.server(ThreadPoolExecutor(1))
    try:
        trial.add_secure_port(_TRIAL_ADDRESS, grpc.ssl_server_credentials([key_and_chain]))
    except RuntimeError:
        try:
            ports.listener(_TRIAL_ADDRESS).close()
        except FecError:  # It is the port that failed, and the key may be good.
            return
        raise FecError(
            f"gRPC cannot use the key in {security.shown(path)}; make one with default parameters"
        ) from None
    trial.start()
    trial.stop(0)


def _check_unexpired(path: Path, not_after: datetime) -> None:
    if not_after < datetime.now(UTC):
        raise FecError(f"{security.shown(path)} expired at {not_after:%Y-%m-%d %H:%M:%S} UTC")


def certificate_names(settings: Settings) -> dict[bytes, str]:
    """The clients' names, by the name in their certificates."""
    if settings.clients and not settings.tls_client_ca:
        raise FecError(
            "[clients] names certificates, so it needs tls_client_ca; "
            "to name a token's client, write NAME = TOKEN in token_file"
        )
    names: dict[bytes, str] = {}
    for name, text in settings.clients.items():
        try:
            check_name(name)
            if name.lower() == OTHER:
                raise FecError(_RESERVED)
            if not (claim := text.strip().lower().encode()) or claim in names:
                raise FecError("give the name of a certificate that no other client has")
        except FecError as problem:
            raise FecError(f"clients.{printable(name)}: {problem}") from None
        names[claim] = name.lower()
    return names


def digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()
