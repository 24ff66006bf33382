"""One serving process: the gRPC server, from warming up to draining."""

import contextlib
import gc
import logging
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2_grpc

from fecstream_codecs.base import system
from fecstream_codecs.base.errors import LimitError
from fecstream_codecs.engine import Decoder, Encoder
from fecstream_codecs.formats.packets import block as packet_blocks
from fecstream_proto import bulk
from fecstream_server import logs, messages, ports
from fecstream_server.access import Access
from fecstream_server.calls import SharedState
from fecstream_server.catalog import Catalog
from fecstream_server.metrics import SERVICE, Metrics
from fecstream_server.refusals import Refusal
from fecstream_server.service import FecService
from fecstream_server.settings import KIB, Settings

# Threads beyond max_streams, which do nothing but refuse.
_SPARE_THREADS = 16
# For the last statuses to leave.
_CLOSING_SECONDS = 0.5
_SIGNAL_LAG = 0.25


class Node:
    """`shared` means that other workers listen on the same ports."""

    def __init__(
        self, settings: Settings, access: Access, metrics: Metrics, shared: bool = False
    ) -> None:
        self._settings, self._access, self._shared = settings, access, shared
        self._catalog = Catalog(settings)
        self._state = SharedState(settings, access, metrics)
        self._health = health.HealthServicer()
        self._health.Check = _on_own_threads(self._health.Check)
        self._announce(health_pb2.HealthCheckResponse.NOT_SERVING)

    def warm_up(self, stopping: Callable[[], bool] = lambda: False) -> None:
        """Load or compile what the presets need, so that no request waits for the compiler."""
        packet_blocks.load_kernels()
        for preset in self._catalog.listing().presets:
            if stopping():
                return
            with contextlib.suppress(LimitError):
                encoder = Encoder(self._catalog.resolve(preset.name, False)[0])
                blob = bytearray(encoder.feed(bytes(1000)) + encoder.finish())
                blob[len(blob) // 2] ^= 1
                decoder = Decoder(salvage=True)
                decoder.feed(blob)
                decoder.finish()

    def declare_ready(self) -> None:
        self._announce(health_pb2.HealthCheckResponse.SERVING)
        self._state.metrics.workers.add(1)

    @contextlib.contextmanager
    def listening(self) -> Iterator[tuple[str, str | None]]:
        """Yields the real addresses of the service and of the health port. Drains on leaving."""
        settings, stopped = self._settings, threading.Event()
        server, health_address = self._server(settings.max_streams + _SPARE_THREADS), None
        server.add_generic_rpc_handlers([FecService(self._state, self._catalog).handler()])
        reflection_pb2_grpc.add_ServerReflectionServicer_to_server(self._reflection(), server)
        with contextlib.ExitStack() as stack:
            if settings.health:
                probes = self._running(self._server(1), settings.health, None)
                health_address = stack.enter_context(probes)
            credentials = self._access.credentials()
            address = stack.enter_context(self._running(server, settings.listen, credentials))
            threading.Thread(target=self._state.end_idle_calls, args=[stopped], daemon=True).start()
            stack.callback(stopped.set)
            stack.callback(self._drain)
            yield address, health_address

    def _drain(self) -> None:
        self._health.enter_graceful_shutdown()
        if left := self._state.admission.drain(self._settings.drain_timeout):
            logs.event(logging.WARNING, "cut_off", "calls outlasted drain_timeout", calls=left)

    @contextlib.contextmanager
    def _running(
        self, server: grpc.Server, address: str, credentials: grpc.ServerCredentials | None
    ) -> Iterator[str]:
        if not self._shared:
            ports.check_free(address)
        address = ports.listen(server, address, credentials)
        server.start()
        try:
            yield address
        finally:
            server.stop(_CLOSING_SECONDS).wait()

    def _server(self, threads: int) -> grpc.Server:
        settings = self._settings
        largest = settings.max_message + settings.max_pipeline_length + 64 * KIB
        options = [
            *bulk.CHANNEL_OPTIONS,
            # On by default, which would let a second server silently share the port.
            ("grpc.so_reuseport", int(self._shared)),
            ("grpc.max_receive_message_length", largest),
            # Clients look up replicas when they reconnect. Calls in progress are not disturbed.
            ("grpc.max_connection_age_ms", int(1000 * settings.max_connection_age)),
            ("grpc.keepalive_time_ms", 60_000),
            ("grpc.keepalive_permit_without_calls", 1),
            ("grpc.http2.min_ping_interval_without_data_ms", 500),
        ]
        server = grpc.server(ThreadPoolExecutor(threads, "call"), options=options)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        return server

    def _reflection(self) -> SimpleNamespace:
        names = SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME
        servicer = reflection.ReflectionServicer(names)

        def guarded(requests: Iterator[Any], context: grpc.ServicerContext) -> Any:
            try:
                self._access.identify(context)
            except Refusal as refusal:
                context.abort_with_status(messages.status_of(refusal))
            return servicer.ServerReflectionInfo(requests, context)

        return SimpleNamespace(ServerReflectionInfo=_on_own_threads(guarded))

    def _announce(self, status: int) -> None:
        for name in ("", SERVICE.full_name):
            self._health.set(name, status)


def _on_own_threads(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """So that it neither waits for the service's threads nor takes them."""

    def handle(request: Any, context: Any) -> Any:
        return method(request, context)

    handle.experimental_thread_pool = ThreadPoolExecutor(32)  # type: ignore[attr-defined]
    return handle


def stop_requests() -> "queue.SimpleQueue[Any]":
    """A queue that gets None at each signal to stop. Unlike an Event, it is safe in a handler."""
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for number in (signal.SIGINT, signal.SIGTERM, *system.hangup_signals()):
        signal.signal(number, lambda *_: requests.put(None))
    return requests


def next_event(events: "queue.SimpleQueue[Any]") -> Any:
    """Python runs signal handlers only while the main thread is awake, and a signal that comes
    just as it falls asleep, or to another thread, does not wake it. So it never sleeps for long.
    """
    while True:
        with contextlib.suppress(queue.Empty):
            return events.get(timeout=_SIGNAL_LAG)


def settle_collector() -> None:
    """Sets the garbage collector up for serving, once start-up is over."""
    gc.freeze()  # Or each full collection would stop all calls to walk numba's objects.
    gc.set_threshold(700)  # The command line collects rarely, but dead calls hold large buffers.
