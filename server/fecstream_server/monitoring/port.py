"""The metrics port: /metrics for Prometheus, and a live page for people."""

import contextlib
import dataclasses
import functools
import json
import socketserver
import threading
import time
from collections import deque
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from fecstream_codecs.base.reception import RECEPTION_OUTCOMES
from fecstream_codecs.base.report import GROUP_OUTCOMES, MESSAGE_OUTCOMES, PACKET_OUTCOMES
from fecstream_server import ports
from fecstream_server.monitoring.metrics import BUILD, OPERATIONS, Metrics
from fecstream_server.monitoring.sources import BLOCK_OUTCOMES
from fecstream_server.monitoring.table import Totals

_SAMPLES = 301  # Five minutes, a second apart.
_NOT_ERRORS = ("OK", "Canceled", "OutOfRange")
_ASSETS = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}


@dataclasses.dataclass
class Entrance:
    """What a client needs to get in, for the command that the idle page offers."""

    address: str | None = None
    """Set once it is known which port was taken."""
    tls: bool = False
    client_certificate: bool = False
    token: bool = False


class RecentTotals:
    """Running totals of the headline figures, so that a page has charts as soon as it opens."""

    def __init__(self, metrics: Metrics, serves: bool) -> None:
        self._metrics, self._serves = metrics, serves
        self._by_source: deque[Totals] = deque(maxlen=61)  # A minute.
        self._samples = deque([self._sample()], _SAMPLES)

    def keep_sampling(self, stopped: threading.Event) -> None:
        while not stopped.wait(1):
            self._samples.append(self._sample())

    def as_json(self) -> bytes:
        bounds = {
            "load": self._metrics.sources.load.bounds,
            "seconds": self._metrics.seconds.bounds,
        }
        finite = {name: values[:-1] for name, values in bounds.items()}
        status = {"build": BUILD, "bounds": finite, "samples": list(self._samples.copy())}
        snapshots = self._by_source.copy()
        sources = self._metrics.sources.worst_first(snapshots[0], snapshots[-1])
        return json.dumps(
            status | {"serves": self._serves, "sources": sources}, separators=(",", ":")
        ).encode()

    def _sample(self) -> dict[str, Any]:
        metrics = self._metrics
        totals = metrics.table.totals()
        self._by_source.append(metrics.sources.snapshot(totals))
        handled = metrics.handled.total
        calls = handled(totals)
        return {
            "time": time.time(),
            **{f"{o}_blocks": metrics.blocks.total(totals, o) for o in BLOCK_OUTCOMES},
            **{f"{o}_groups": metrics.groups.total(totals, o) for o in GROUP_OUTCOMES},
            **{f"{o}_bytes": metrics.bytes.total(totals, o, "in") for o in OPERATIONS},
            **{f"{o}_seconds": metrics.seconds.counts(totals, o).tolist() for o in OPERATIONS},
            **{f"{o}_packets": metrics.packets.total(totals, o) for o in PACKET_OUTCOMES},
            **{f"{o}_messages": metrics.messages.total(totals, o) for o in MESSAGE_OUTCOMES},
            **{f"{o}_frames": metrics.received.total(totals, o) for o in RECEPTION_OUTCOMES},
            "lock_losses": metrics.lock_losses.total(totals),
            "overflows": metrics.overflows.total(totals),
            "load": metrics.sources.load.cells(totals)[:, :-1].sum(axis=0).tolist(),
            "active": metrics.active.total(totals),
            "calls": calls,
            "losses": metrics.sources.losses.cells(totals).sum()
            + metrics.messages.total(totals, "lost") * (not self._serves),
            "errors": calls - sum(handled(totals, code) for code in _NOT_ERRORS),
        }


class _Handler(BaseHTTPRequestHandler):
    timeout = 10

    def __init__(self, registry: CollectorRegistry, history: RecentTotals, *request: Any) -> None:
        self._registry, self._history = registry, history
        super().__init__(*request)

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            encode, kind = choose_encoder(self.headers.get("Accept", ""))
            self._reply(encode(self._registry), kind)
        elif path == "/status.json":
            self._reply(self._history.as_json(), "application/json")
        elif path in _ASSETS:
            name, kind = _ASSETS[path]
            asset = resources.files(__package__) / "page" / name
            self._reply(asset.read_bytes(), f"{kind}; charset=utf-8")
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    do_HEAD = do_GET  # noqa: N815

    def _reply(self, body: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are not news."""


@contextlib.contextmanager
def monitoring(
    metrics: Metrics,
    address: str | None,
    serves: bool = True,
    *,
    service: Entrance | None = None,
    show_request_ids: bool = False,
) -> Iterator[str | None]:
    """Yields the address with the port that was really taken. A receiver `serves` no calls."""
    if address is None:
        yield None
        return
    registry = CollectorRegistry()
    history = RecentTotals(metrics, serves)
    stopped = threading.Event()
    registry.register(metrics)
    with ports.naming(address):
        family, where = ports.locate(address)

        class Server(socketserver.ThreadingTCPServer):
            address_family, allow_reuse_address, daemon_threads = family, True, True
            request_queue_size = 64

        server = Server(where, functools.partial(_Handler, registry, history))
    threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
    threading.Thread(target=history.keep_sampling, args=[stopped], daemon=True).start()
    with server:
        try:
            yield ports.with_port(address, server.server_address[1])
        finally:
            stopped.set()
            server.shutdown()
