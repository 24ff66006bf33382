"""The metrics port: /metrics for Prometheus, and a live page for people."""

import contextlib
import functools
import ipaddress
import json
import math
import re
import socketserver
import threading
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from fecstream_server import ports
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.monitoring.status import Entrance as Entrance, Json, StatusHistory

_ASSET = re.compile(r"/((?:uplot/)?\w[\w.]{,40}\.(html|css|js))", re.ASCII)
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_POLICY = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
# Another site can point its own name at loopback, but it cannot send one of these as the Host.
_LOCAL_HOST = re.compile(r"(localhost|127(\.\d+){3}|\[::1\])(:\d+)?", re.IGNORECASE)
_PAGE_PERIOD = 1.0
_LONGEST_SCRAPE_WAIT = 20.0


class _Audience:
    """Who has been asking, and so should hear how things ended before the port closes."""

    def __init__(self) -> None:
        self.last_poll = -math.inf
        self.has_heard_the_end = threading.Event()
        self.scrapes = (-math.inf, -math.inf)
        """When the last two were."""

    def await_pages(self) -> None:
        is_open = time.monotonic() - self.last_poll < 3 * _PAGE_PERIOD
        if is_open and self.has_heard_the_end.wait(2 * _PAGE_PERIOD):
            time.sleep(_PAGE_PERIOD)  # By then, any other page has asked too.

    def until_next_scrape(self) -> float:
        """Seconds, with some to spare. It is 0 unless scrapes have been coming."""
        before, last = self.scrapes
        wait = 2 * last - before + 2 - time.monotonic() if math.isfinite(before) else 0
        return min(max(wait, 0), _LONGEST_SCRAPE_WAIT)


class _Handler(BaseHTTPRequestHandler):
    timeout = 10

    def __init__(
        self,
        registry: CollectorRegistry,
        history: StatusHistory,
        audience: _Audience,
        show_request_ids: bool,
        *request: Any,
    ) -> None:
        self._registry, self._history, self._audience = registry, history, audience
        self._show_request_ids = show_request_ids
        super().__init__(*request)

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        named = _ASSET.fullmatch("/index.html" if path == "/" else path)
        if path == "/metrics":
            self._audience.scrapes = self._audience.scrapes[1], time.monotonic()
            encode, kind = choose_encoder(self.headers.get("Accept", ""))
            self._reply(encode(self._registry), kind)
        elif path == "/status.json":
            self._reply_with_status(re.fullmatch(r"since=(\d+\.?\d*)", query, re.ASCII))
        elif named and (asset := resources.files(__package__) / "page" / named[1]).is_file():
            self._reply(asset.read_bytes(), f"{_TYPES[named[2]]}; charset=utf-8")
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    do_HEAD = do_GET  # noqa: N815

    def _reply_with_status(self, since: re.Match[str] | None) -> None:
        """Only a page that follows the server asks `since`."""
        is_local = ipaddress.ip_address(self.server.socket.getsockname()[0]).is_loopback  # type: ignore[attr-defined]
        is_local &= bool(_LOCAL_HOST.fullmatch(self.headers.get("Host", "")))
        status = self._history.status(since and float(since[1]), self._show_request_ids or is_local)
        if since:
            self._audience.last_poll = time.monotonic()
        self._reply(json.dumps(status, separators=(",", ":")).encode(), "application/json")
        if since and status["phase"] == "stopped":
            self._audience.has_heard_the_end.set()

    def _reply(self, body: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are not news."""


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True


@contextlib.contextmanager
def monitoring(
    metrics: Metrics,
    address: str | None,
    serves: bool = True,
    *,
    service: Entrance | None = None,
    show_request_ids: bool = False,
    link: Callable[[], Json] = dict,
) -> Iterator[str | None]:
    """Yields the address with the port that was really taken.

    A receiver `serves` no calls, and tells of its `link` instead.
    """
    if address is None:
        yield None
        return
    registry, audience = CollectorRegistry(), _Audience()
    registry.register(metrics)
    history = StatusHistory(metrics, serves, service, link)
    listener = ports.listener(address)
    handler = functools.partial(_Handler, registry, history, audience, show_request_ids)
    server = _Server(listener.getsockname(), handler, bind_and_activate=False)
    server.socket.close()
    server.socket = listener
    threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
    threading.Thread(target=history.keep_sampling, daemon=True).start()
    with server:
        try:
            yield ports.with_port(address, listener.getsockname()[1])
        finally:
            history.stop()
            with contextlib.suppress(KeyboardInterrupt):  # It cuts the wait short, and no more.
                audience.await_pages()
                if not serves:  # A server waits for its scrape as it drains.
                    metrics.await_scrape(audience.until_next_scrape())
            server.shutdown()
