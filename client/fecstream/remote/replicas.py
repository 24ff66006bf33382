"""The connections to a service's replicas, and when to try another."""

import contextlib
import functools
import itertools
import json
import math
import random
import re
import secrets
import socket
import string
import threading
import time
import urllib.parse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import grpc

from fecstream.remote import wire
from fecstream_codecs.base.errors import FecError, printable
from fecstream_codecs.base.report import Report
from fecstream_proto import bulk, security, values
from fecstream_proto.security import PathLike

# A name with several addresses, as a headless Kubernetes service has, spreads calls over them.
_ROUND_ROBIN = json.dumps({"loadBalancingConfig": [{"round_robin": {}}]})
_UNIX = "unix:", "unix-abstract:"
_SCHEMES = "dns:", "ipv4:", "ipv6:", *_UNIX
_LARGEST_REPLY = 20 * 1024 * 1024  # A message that came in packets may have 16 MiB.
_QUICK_ROUNDS = 4
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_PLAIN = string.punctuation.replace("%", "")

Metadata = tuple[tuple[str, str], ...]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `Client` and `AsyncClient`. Times are in seconds."""

    token: str | None = field(default=None, repr=False)
    token_file: PathLike | None = None
    tls: bool = False
    """Use TLS with the usual public authorities. Any other tls option implies it."""
    tls_ca: PathLike | None = None
    tls_cert: PathLike | None = None
    tls_key: PathLike | None = None
    tls_name: str | None = None
    """The name to expect in the server's certificate, if not the one in its address."""
    insecure: bool = False
    """Allow sending the token beyond loopback without TLS."""
    timeout: float | None = None
    """The deadline for each call or whole stream, retries included."""
    keepalive: float = 10.0
    """Ping a silent server after this long, and give it as long again to answer."""
    retry_for: float = 30.0
    """How long to look for a replica that can carry a stream on. Zero turns retries off."""
    replay_limit: int = 96 * 1024 * 1024
    """The most unacknowledged input to keep. With more, a stream cannot be carried on."""

    def __post_init__(self) -> None:
        _check_timeout(self.timeout)
        if not (1 <= self.keepalive < 1e6 and self.retry_for >= 0):
            raise FecError("keepalive must be at least 1 second, and retry_for at least 0")
        if bool(self.tls_cert) != bool(self.tls_key):
            raise FecError("a client certificate needs both --tls-cert and --tls-key")
        if self.token is not None and not security.is_token(self.token):
            raise FecError(security.TOKEN_RULE)

    def credentials(self) -> grpc.ChannelCredentials | None:
        if not (self.tls or self.tls_ca or self.tls_cert or self.tls_name):
            return None
        roots = security.read_certificates(self.tls_ca) if self.tls_ca else None
        if self.tls_cert and self.tls_key:
            identity = security.read_identity(self.tls_cert, self.tls_key)
            return grpc.ssl_channel_credentials(roots, *identity)
        return grpc.ssl_channel_credentials(roots)

    def channel_options(self, address: str, is_slow: bool) -> list[tuple[str, Any]]:
        """On a link that `is_slow`, a ping's answer may queue behind minutes of data."""
        patience = int(1000 * self.keepalive)
        answer = max(patience, bulk.PING_PATIENCE_MS) if is_slow else patience
        return [
            *bulk.CHANNEL_OPTIONS,
            ("grpc.max_receive_message_length", _LARGEST_REPLY),
            ("grpc.service_config", _ROUND_ROBIN),
            ("grpc.enable_retries", 0),  # gRPC's own would keep a second copy of the input.
            ("grpc.keepalive_time_ms", patience),
            ("grpc.keepalive_timeout_ms", answer),
            ("grpc.http2.ping_timeout_ms", answer),
            ("grpc.enable_http_proxy", int(not security.is_local(address))),
            ("grpc.http2.max_pings_without_data", 0),
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 2000),
            ("grpc.min_reconnect_backoff_ms", patience),  # In truth, the time allowed to connect.
            ("grpc.dns_min_time_between_resolutions_ms", 2000),
            # A connection of its own, so that a server can tell clients apart.
            ("grpc.use_local_subchannel_pool", 1),
            *([("grpc.ssl_target_name_override", self.tls_name)] if self.tls_name else []),
        ]


class Replicas:
    def __init__(self, addresses: str | Sequence[str], options: Options) -> None:
        self.addresses, self.options = _listed(addresses), options
        credentials, self._id = options.credentials(), secrets.token_hex(8)
        self.read_token()
        is_local = all(map(security.is_local, self.addresses))
        if self.token and not (credentials or options.insecure or is_local):
            raise FecError(
                "the token would cross the network in the clear; use --tls, or --insecure"
            )
        self.last_served = -math.inf
        """When any call of this client last got somewhere."""
        self._credentials, self._slow = credentials, set[int]()
        self._channels: list[grpc.Channel] = []
        self.stubs = [self._connect(address, is_slow=False) for address in self.addresses]
        # Short-lived clients would otherwise all choose the first address.
        self.turns = itertools.count(random.randrange(len(self.stubs)))
        self.closed = False

    def read_token(self) -> None:
        token, file = self.options.token, self.options.token_file
        self.token = security.read_tokens(file)[0] if token is None and file is not None else token

    def metadata(self, token: str | None) -> Metadata:
        bearer = (("authorization", f"Bearer {token}"),) if token else ()
        return ("x-client-id", self._id), *bearer

    def _connect(self, address: str, is_slow: bool) -> wire.Stub:
        options = self.options.channel_options(address, is_slow)
        self._channels.append(
            grpc.secure_channel(address, self._credentials, options)
            if self._credentials
            else grpc.insecure_channel(address, options)
        )
        return wire.Stub(self._channels[-1])

    def be_patient_with(self, replica: int) -> None:
        """It missed a ping. If it can still be reached it is not dead, and its link is slow."""
        if replica not in self._slow:
            self._slow.add(replica)
            self.stubs[replica] = self._connect(self.addresses[replica], is_slow=True)

    def tls_hint(self, failure: str) -> str | None:
        """A failed handshake often shows only as a connection that was closed or refused."""
        if re.search("Socket closed|reset by peer|Broken pipe", failure):
            if self._credentials:
                return "if the server demands a client certificate, check --tls-cert and its dates"
            return "if the server uses TLS, give --tls or --tls-ca"
        # gRPC reports the failure at a name's last address, which may not be the server's.
        for address in self.addresses if self._credentials and "refused" in failure else ():
            with contextlib.suppress(OSError, FecError, UnicodeError):
                for host, port in security.endpoints(address):
                    socket.create_connection((host.strip("[]"), port), timeout=1).close()
                    return "its port is open, so TLS has failed: check --tls-ca and --tls-name"
        return None

    def close(self) -> None:
        self.closed = True
        for channel in self._channels:
            channel.close()


class Route(NamedTuple):
    """Where one call goes, and with what."""

    replicas: Replicas
    timeout: float | None
    metadata: Metadata = ()
    start: float | None = None
    """When its time began to run, if that was before its first try."""

    def with_options(
        self,
        *,
        request_id: str | None = None,
        traceparent: str | None = None,
        timeout: float | None = None,
    ) -> "Route":
        _check_timeout(timeout)
        given = {"x-request-id": request_id, "traceparent": traceparent}
        metadata = tuple((key, _as_header(text)) for key, text in given.items() if text)
        return Route(self.replicas, timeout or self.timeout, metadata)

    def started(self) -> "Route":
        return self._replace(start=time.monotonic()) if self.timeout else self


def _as_header(text: object) -> str:
    return urllib.parse.quote(str(text)[: values.MAX_REQUEST_ID], _PLAIN, errors="replace")


class Attempts:
    """The tries at one call, each on the next replica.

    A call that finds nobody fails quickly. One whose server dies or drains keeps trying for
    `retry_for`, since a replacement is likely to come. One that finds only busy servers waits its
    turn up to its deadline, or without one until no call of the client has been served for as long.
    """

    def __init__(self, route: Route) -> None:
        self._route, self._replicas, self._options = route, route.replicas, route.replicas.options
        self._turn = next(self._replicas.turns)
        self._deadline = (route.start or time.monotonic()) + (route.timeout or math.inf)
        self._failures, self._give_up = 0, math.inf
        self._patient = False
        self._token: str | None = None
        self.cancelled = threading.Event()

    def start(self, method: str, future: bool = False) -> Callable[[Any], Any]:
        """The next try, which takes the request."""
        replicas = self._replicas
        if replicas.closed:
            raise FecError("the client is closed")
        left = self._deadline - time.monotonic() if self._route.timeout else None
        call = getattr(replicas.stubs[self._turn % len(replicas.stubs)], method)
        self._token = replicas.token
        metadata = replicas.metadata(self._token) + self._route.metadata
        return functools.partial(call.future if future else call, timeout=left, metadata=metadata)

    def note_reply(self, progress: bool) -> None:
        self._patient = True
        if progress:
            self._failures, self._give_up = 0, math.inf
            self._replicas.last_served = time.monotonic()

    def again(self, failure: grpc.RpcError) -> bool:
        """Whether to try again. If so, this has waited and moved on to the next replica."""
        return (pause := self.pause_after(failure)) is not None and not self.cancelled.wait(pause)

    def pause_after(self, failure: grpc.RpcError) -> float | None:
        """How long to wait before the next try; None if there is to be none."""
        replicas, reason, retry_for = self._replicas, wire.reason(failure), self._options.retry_for
        if reason == "TOKEN":
            with contextlib.suppress(OSError, FecError):  # The refusal says more.
                replicas.read_token()
            return 0 if replicas.token != self._token else None
        if replicas.closed or not wire.is_transient(failure):
            return None
        self._patient |= reason in ("DRAINING", "STARTING", "BUSY")
        # gRPC gives a missed ping no code of its own, only these words.
        if re.search("ping timeout|keepalive|timed out", str(failure.details()), re.IGNORECASE):
            replicas.be_patient_with(self._turn % len(replicas.stubs))
        now, self._failures = time.monotonic(), self._failures + 1
        give_up = self._give_up = min(self._give_up, now + retry_for)
        rounds, within_round = divmod(self._failures, len(replicas.stubs))
        pause = 0 if within_round else min(_FIRST_PAUSE * 2 ** min(rounds - 1, 9), _LONGEST_PAUSE)
        if reason == "BUSY" and retry_for:
            pause *= random.random()  # Or those that were refused together would return together.
            served = max(give_up, replicas.last_served + retry_for)
            give_up = self._deadline - pause if self._route.timeout else served
        if now >= give_up or (rounds >= _QUICK_ROUNDS and not self._patient):
            return None
        self._turn += 1
        return min(pause, self._deadline - now)

    def error(self, failure: grpc.RpcError, total: Report | None = None) -> FecError:
        addresses = self._replicas.addresses
        if failure.code() != grpc.StatusCode.UNAVAILABLE:
            addresses = [addresses[self._turn % len(addresses)]]
        error = wire.translate(failure, ", ".join(addresses), total)
        never_reached = failure.code() == grpc.StatusCode.UNAVAILABLE and not self._patient
        if never_reached and (hint := self._replicas.tls_hint(str(failure.details()))):
            return wire.ServerError(f"{error}; {hint}", failure.code(), wire.reason(failure))
        return error


def _check_timeout(timeout: float | None) -> None:
    if timeout is not None and not 0 < timeout < 1e9:
        raise FecError("the timeout must be a positive number of seconds")


def _listed(addresses: str | Sequence[str]) -> list[str]:
    if isinstance(addresses, str):
        addresses = [addresses] if addresses.startswith(_SCHEMES) else addresses.split(",")
    listed = [address.strip() for address in addresses]
    if not listed:
        raise FecError("no server address was given")
    for address in listed:
        if not address or not address.isprintable() or address.startswith(("http:", "https:")):
            raise FecError(f"'{printable(address)}' is not an address; write HOST:PORT")
    return listed
