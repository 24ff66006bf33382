"""Who may call: TLS, client certificates and bearer tokens."""

import hashlib
import hmac
from collections.abc import Hashable
from typing import NamedTuple

import grpc

from fecstream_codecs.base.errors import FecError, printable
from fecstream_proto import security
from fecstream_server.refusals import Refusal
from fecstream_server.settings import OTHER, Settings, check_name

_LOOPBACK_PEERS = "ipv4:127.", "ipv6:[::1]", "ipv6:%5B::1%5D"


class Caller(NamedTuple):
    identity: Hashable
    """What tells this client from others, for sharing fairly."""
    label: str
    """Its name in metrics and logs."""


class Access:
    """Reads its files once, so that every worker of a server has the same."""

    def __init__(self, settings: Settings) -> None:
        certificate, key, clients = settings.tls_cert, settings.tls_key, settings.tls_client_ca
        if bool(certificate) != bool(key) or (clients and not key):
            raise FecError("TLS needs both --tls-cert and --tls-key")
        _check_exposure(settings)
        self._identity = security.read_identity(certificate, key) if certificate and key else None
        self._client_roots = security.read_certificates(clients) if clients else None
        tokens = security.read_named_tokens(settings.token_file) if settings.token_file else {}
        self._digests = [_digest(token) for token in tokens]
        self._token_names = list(tokens.values())
        self._certificate_names = _certificate_names(settings)
        if OTHER in (*self._token_names, *self._certificate_names.values()):
            raise FecError(f"no client can be named {OTHER}, which is what unnamed ones are called")

    def labels(self) -> list[str]:
        """All that metrics may call a client."""
        names = filter(None, (*self._token_names, *self._certificate_names.values(), OTHER))
        return list(dict.fromkeys(names))

    def credentials(self) -> grpc.ServerCredentials | None:
        if self._identity is None:
            return None
        roots = self._client_roots
        return grpc.ssl_server_credentials([self._identity], roots, require_client_auth=bool(roots))

    def identify(self, context: grpc.ServicerContext) -> Caller:
        """Refuses a wrong token."""
        token = self._token_number(context) if self._digests else None
        claims: tuple[bytes, ...] = ()
        if self._client_roots:
            common_names = context.auth_context().get("x509_common_name", ())
            claims = *(context.peer_identities() or ()), *common_names
        names = [None if token is None else self._token_names[token]]
        names += [self._certificate_names.get(claim.lower()) for claim in claims]
        if name := next(filter(None, names), None):
            return Caller(name, name)
        peer = context.peer()
        # On loopback every client has the same host, so each connection counts as one.
        host = peer if peer.startswith(_LOOPBACK_PEERS) else peer.rpartition(":")[0]
        return Caller((token, claims, host), OTHER)

    def _token_number(self, context: grpc.ServicerContext) -> int:
        header = dict(context.invocation_metadata()).get("authorization", "")
        scheme, _, token = str(header).partition(" ")
        if scheme.lower() != "bearer":
            raise Refusal("TOKEN", "this server needs a bearer token")
        # Digests have one length and all are compared, so the time tells nothing about a token.
        offered = _digest(token.strip())
        matches = [hmac.compare_digest(offered, digest) for digest in self._digests]
        if not any(matches):
            raise Refusal("TOKEN", "the token is not one that this server knows")
        return matches.index(True)


def _certificate_names(settings: Settings) -> dict[bytes, str]:
    if settings.clients and not settings.tls_client_ca:
        raise FecError(
            "[clients] names certificates, so it needs tls_client_ca; "
            "to name a token's client, write NAME = TOKEN in token_file"
        )
    names: dict[bytes, str] = {}
    for name, text in settings.clients.items():
        try:
            check_name(name)
            if not (claim := text.strip().lower().encode()) or claim in names:
                raise FecError("give the name of a certificate that no other client has")
        except FecError as problem:
            raise FecError(f"clients.{printable(name)}: {problem}") from None
        names[claim] = name.lower()
    return names


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _check_exposure(settings: Settings) -> None:
    if settings.insecure:
        return
    if not settings.tls_cert and _is_exposed(settings.listen):
        raise FecError(
            f"{settings.listen!r} is beyond loopback; "
            "give --tls-cert and --tls-key, or --insecure to serve without TLS"
        )
    for address in settings.metrics, settings.health:
        if address and not settings.insecure_monitoring and _is_exposed(address):
            raise FecError(
                f"{address!r} is beyond loopback, and the metrics and health ports have no TLS; "
                "give --insecure-monitoring to allow that"
            )


def _is_exposed(address: str) -> bool:
    return not security.is_loopback(security.split_address(address)[0])
