"""Who may call: TLS, client certificates and bearer tokens."""

import hmac
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import grpc

from fecstream_codecs.base.errors import FecError
from fecstream_proto import security
from fecstream_server.calls.keyring import Keyring, certificate_names, digest, read_keyring
from fecstream_server.calls.neighbours import Neighbours
from fecstream_server.refusals import Refusal
from fecstream_server.settings import OTHER, Settings, socket_path

_LOOPBACK_PEERS = "ipv4:127.", "ipv6:[::1]", "ipv6:%5B::1%5D"
_SOCKET_PEER = "unix"
_LONGEST_TRAIT = 200


class Caller(NamedTuple):
    identity: Hashable
    """What tells this client from others, for sharing fairly."""
    label: str
    """Its name in metrics and logs."""


class Access:
    def __init__(self, settings: Settings, keyring: Keyring | None = None) -> None:
        """Without a `keyring`, it reads the files that the settings name."""
        certificate, key, clients = settings.tls_cert, settings.tls_key, settings.tls_client_ca
        if bool(certificate) != bool(key) or (clients and not key):
            raise FecError("TLS needs both --tls-cert and --tls-key")
        if keyring is None:
            _check_exposure(settings)
        self.keyring = keyring or read_keyring(settings)
        self._certificate_names = certificate_names(settings)
        self._neighbours = Neighbours(settings.max_connection_age)

    def adopt(self, newer: "Access") -> None:
        """For the calls and connections that start from now on."""
        self.keyring, self._certificate_names = newer.keyring, newer._certificate_names

    def labels(self) -> list[str]:
        """All that metrics may call a client."""
        of_tokens = self.keyring.tokens.names.values() if self.keyring.tokens else ()
        names = filter(None, (*of_tokens, *self._certificate_names.values(), OTHER))
        return list(dict.fromkeys(names))

    def credentials(self) -> grpc.ServerCredentials | None:
        if (given := self.keyring).certificate is None:
            return None

        def before_handshake() -> grpc.ServerCertificateConfiguration | None:
            nonlocal given
            earlier, given = given, self.keyring
            return None if given is earlier else _tls_configuration(given)

        return grpc.dynamic_ssl_server_credentials(
            _tls_configuration(given),
            before_handshake,  # type: ignore[arg-type]  # None is documented: it means no change.
            require_client_authentication=bool(given.client_roots),
        )

    def identify(self, context: grpc.ServicerContext) -> Caller:
        """Refuses a wrong token."""
        tokens, _, client_roots = self.keyring
        metadata = dict(context.invocation_metadata())
        token, names = None, []
        if tokens:
            token = _known_token(str(metadata.get("authorization", "")), tokens.names)
            names.append(tokens.names[token])
        claims: tuple[bytes, ...] = ()
        if client_roots:
            common_names = context.auth_context().get("x509_common_name", ())
            claims = *(context.peer_identities() or ()), *common_names
        names += [self._certificate_names.get(claim.lower()) for claim in claims]
        if name := next(filter(None, names), None):
            return Caller(name, name)
        peer = context.peer()
        if not peer.startswith((*_LOOPBACK_PEERS, _SOCKET_PEER)):
            return Caller((token, claims, peer.rpartition(":")[0]), OTHER)
        # On this machine every client has the same host, so its own word must do.
        own_id = metadata.get("x-client-id")
        traits = token, claims, (own_id or metadata.get("user-agent", ""))[:_LONGEST_TRAIT]
        if own_id or peer.startswith(_SOCKET_PEER):  # gRPC shows no socket's connections apart.
            return Caller(traits, OTHER)
        return Caller(self._neighbours.identify(context, traits), OTHER)


def _tls_configuration(keyring: Keyring) -> grpc.ServerCertificateConfiguration:
    assert keyring.certificate
    pairs = [keyring.certificate.key_and_chain]
    return grpc.ssl_server_certificate_configuration(pairs, keyring.client_roots)


def _known_token(header: str, digests: Iterable[bytes]) -> bytes:
    scheme, _, token = header.partition(" ")
    if scheme.lower() != "bearer":
        raise Refusal("TOKEN", "this server needs a bearer token")
    # Digests have one length and all are compared, so the time tells nothing about a token.
    offered = digest(token.strip())
    if not sum(hmac.compare_digest(offered, known) for known in digests):
        raise Refusal("TOKEN", "the token is not one that this server knows")
    return offered


def _check_exposure(settings: Settings) -> None:
    if settings.insecure:
        return
    if not settings.tls_cert and is_exposed(settings.listen):
        raise FecError(
            f"{settings.listen!r} is beyond loopback; "
            "give --tls-cert and --tls-key, or --insecure to serve without TLS"
        )
    for address in settings.metrics, settings.health:
        if address and not settings.insecure_monitoring and is_exposed(address):
            raise FecError(
                f"{address!r} is beyond loopback, and the metrics and health ports have no TLS; "
                "give --insecure-monitoring to allow that"
            )


def is_exposed(address: str) -> bool:
    return not (socket_path(address) or security.is_loopback(security.split_address(address)[0]))
