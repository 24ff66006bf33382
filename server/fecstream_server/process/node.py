"""One serving process: the gRPC server, from warming up to draining."""

import contextlib
import gc
import logging
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from fecstream_codecs.base import system
from fecstream_proto import bulk
from fecstream_server import logs
from fecstream_server.calls import messages
from fecstream_server.calls.access import Access
from fecstream_server.calls.call import SharedState
from fecstream_server.calls.catalog import Catalog
from fecstream_server.calls.service import FecService
from fecstream_server.monitoring.metrics import SERVICE, Metrics
from fecstream_server.process import listening
from fecstream_server.process.warming import is_default_cached, warm_default, warming_the_rest
from fecstream_server.refusals import Refusal
from fecstream_server.settings import KIB, Settings

# Threads beyond max_streams, which do nothing but refuse.
_SPARE_THREADS = 16
# For the last statuses to leave.
_CLOSING_SECONDS = 0.5
_SIGNAL_LAG = 0.25
_LULL_SECONDS = 1.0
# A small call takes the interpreter lock back hundreds of times, and waits this long each time
# that another thread is busy in Python.
_SWITCH_SECONDS = 0.0001


class Node:
    """`shared` means that other workers listen on the same ports."""

    def __init__(
        self,
        settings: Settings,
        access: Access,
        catalog: Catalog,
        metrics: Metrics,
        shared: bool = False,
    ) -> None:
        self._settings, self._access, self._shared = settings, access, shared
        self._catalog = catalog
        self._state = SharedState(settings, access, metrics)
        self._health = health.HealthServicer()
        self._health.Check = _on_own_threads(self._health.Check)
        self._announce(health_pb2.HealthCheckResponse.NOT_SERVING)

    def warm_up(self, stopping: Callable[[], bool] = lambda: False) -> None:
        """Load or compile what default calls need."""
        if not stopping():
            warm_default(self._catalog, damaged=False)

    def warming_the_rest(self, compiles: bool = True) -> contextlib.AbstractContextManager[None]:
        return warming_the_rest(self._catalog, compiles)

    def declare_ready(self) -> None:
        self._state.admission.open()
        self._announce(health_pb2.HealthCheckResponse.SERVING)
        self._state.metrics.workers.add(1)

    @contextlib.contextmanager
    def listening(self) -> Iterator[tuple[str, str | None]]:
        """Yields the real addresses of the service and of the health port. Drains on leaving."""
        settings, stopped = self._settings, threading.Event()
        if is_default_cached():
            # A proxy tries another replica if the port is closed, but passes on a refusal.
            self.warm_up()
            self._state.admission.open()
        server, health_address = self._server(settings.max_streams + _SPARE_THREADS), None
        server.add_generic_rpc_handlers([FecService(self._state, self._catalog).handler()])
        server.add_generic_rpc_handlers(self._reflection())
        with contextlib.ExitStack() as stack:
            if settings.health:
                probes = self._running(self._server(1), settings.health, None)
                health_address = stack.enter_context(probes)
            credentials = self._access.credentials()
            address = stack.enter_context(self._running(server, settings.listen, credentials))
            threading.Thread(target=self._state.end_idle_calls, args=[stopped], daemon=True).start()
            stack.callback(stopped.set)
            stack.callback(self._drain, server, address)
            yield address, health_address

    def _drain(self, server: grpc.Server, address: str) -> None:
        """Serve calls until no more come, send GOAWAY, and wait for those in progress.

        gRPC's own shutdown fails the calls that cross its GOAWAY on the wire. The GOAWAY of a
        connection that has reached its age fails none, so busy clients are left to go that way.
        """
        settings, admission = self._settings, self._state.admission
        self._health.enter_graceful_shutdown()
        deadline = time.monotonic() + settings.drain_timeout
        # gRPC lets a connection outlive its age by up to a tenth.
        aged = time.monotonic() + 1.1 * settings.max_connection_age + _LULL_SECONDS
        if aged < deadline and listening.stop_accepting(address):
            while (
                wait := min(aged, admission.last_arrival + _LULL_SECONDS) - time.monotonic()
            ) > 0:
                time.sleep(wait)
        server.stop(settings.drain_timeout + _CLOSING_SECONDS)
        if left := admission.drain(max(0, deadline - time.monotonic())):
            logs.event(logging.WARNING, "cut_off", "calls outlasted drain_timeout", calls=left)

    @contextlib.contextmanager
    def _running(
        self, server: grpc.Server, address: str, credentials: grpc.ServerCredentials | None
    ) -> Iterator[str]:
        if not self._shared:
            listening.check_free(address)
        address = listening.listen(server, address, credentials)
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
            # On a slow link, a ping and its answer queue behind whole windows of data.
            ("grpc.keepalive_timeout_ms", bulk.PING_PATIENCE_MS),
            ("grpc.http2.ping_timeout_ms", bulk.PING_PATIENCE_MS),
            ("grpc.keepalive_permit_without_calls", 1),
            ("grpc.http2.min_ping_interval_without_data_ms", 500),
        ]
        server = grpc.server(ThreadPoolExecutor(threads, "call"), options=options)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        return server

    def _reflection(self) -> list[grpc.GenericRpcHandler]:
        names = SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME
        servicer = reflection.ReflectionServicer(names)

        def guarded(requests: Iterator[Any], context: grpc.ServicerContext) -> Any:
            try:
                self._access.identify(context)
            except Refusal as refusal:
                context.abort_with_status(messages.status_of(refusal))
            return servicer.ServerReflectionInfo(requests, context)

        method = grpc.stream_stream_rpc_method_handler(
            _on_own_threads(guarded),
            reflection_pb2.ServerReflectionRequest.FromString,
            reflection_pb2.ServerReflectionResponse.SerializeToString,
        )
        return [  # The two versions are the same on the wire.
            grpc.method_handlers_generic_handler(
                f"grpc.reflection.{version}.ServerReflection", {"ServerReflectionInfo": method}
            )
            for version in ("v1", "v1alpha")
        ]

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


def settle_interpreter() -> None:
    """Sets Python up for serving, once start-up is over."""
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.freeze()  # Or each full collection would stop all calls to walk numba's objects.
    gc.set_threshold(700)  # The command line collects rarely, but dead calls hold large buffers.
