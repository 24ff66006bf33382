"""One serving process: the gRPC server, from warming up to draining."""

import contextlib
import gc
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from fecstream_proto import bulk
from fecstream_server import logs
from fecstream_server.calls import messages
from fecstream_server.calls.admission import window_for
from fecstream_server.calls.call import SharedState
from fecstream_server.calls.service import FecService
from fecstream_server.monitoring.metrics import SERVICE
from fecstream_server.process import listening
from fecstream_server.process.policy import Policy
from fecstream_server.process.signals import Signals
from fecstream_server.process.warming import is_default_cached, warm_default, warming_the_rest
from fecstream_server.refusals import Refusal
from fecstream_server.settings import socket_path

# Threads beyond max_streams, which do nothing but refuse.
_SPARE_THREADS = 16
_LARGEST_REFUSED = 16 * 1024 * 1024
# For the last statuses to leave.
_CLOSING_SECONDS = 0.5
_LULL_SECONDS = 1.0
# A small call takes the interpreter lock back hundreds of times, and waits this long each time
# that another thread is busy in Python.
_SWITCH_SECONDS = 0.0001


class Node:
    """`shared` means that other workers listen on the same ports."""

    def __init__(self, policy: Policy, signals: Signals, shared: bool = False) -> None:
        self._settings, self._signals, self._shared = policy.revision.settings, signals, shared
        self._access, self._catalog = policy.access, policy.catalog
        self._state = SharedState(self._settings, policy.access, policy.metrics)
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
    def listening(
        self, address: str, health_address: str | None
    ) -> Iterator[tuple[str, str | None]]:
        """Yields the real addresses of the service and of the health port. Drains on leaving."""
        settings, stopped = self._settings, threading.Event()
        if is_default_cached():
            # A proxy tries another replica if the port is closed, but passes on a refusal.
            self.warm_up()
            self._state.admission.open()
        server = self._server(settings.max_streams + _SPARE_THREADS)
        server.add_generic_rpc_handlers([FecService(self._state, self._catalog).handler()])
        server.add_generic_rpc_handlers(self._reflection())
        with contextlib.ExitStack() as stack:
            if health_address:
                probes = self._running(self._server(1), health_address, None)
                health_address, _ = stack.enter_context(probes)
            credentials = self._access.credentials()
            address, withdraw = stack.enter_context(self._running(server, address, credentials))
            threading.Thread(target=self._state.end_idle_calls, args=[stopped], daemon=True).start()
            stack.callback(stopped.set)
            stack.callback(self._drain, server, address)
            stack.callback(withdraw)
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

        def is_lull(seconds: float) -> bool:
            left = admission.last_arrival + _LULL_SECONDS - time.monotonic()
            time.sleep(max(0, min(left, seconds)))
            return left <= 0

        if aged < deadline and (socket_path(address) or listening.stop_accepting(address)):
            self._signals.wait(is_lull, aged)
        server.stop(settings.drain_timeout + _CLOSING_SECONDS)
        self._signals.wait(lambda seconds: not admission.drain(seconds), deadline)
        if left := admission.drain(0):
            cause = (
                "were cut off by a second signal"
                if self._signals.hurried
                else "outlasted drain_timeout"
            )
            logs.event(logging.WARNING, "cut_off", f"calls {cause}", calls=left)

    @contextlib.contextmanager
    def _running(
        self, server: grpc.Server, address: str, credentials: grpc.ServerCredentials | None
    ) -> Iterator[tuple[str, Callable[[], None]]]:
        """Yields the real address, and a way to give up a socket's file early, for a successor."""
        with contextlib.ExitStack() as door:
            address = door.enter_context(
                listening.accepting(server, address, credentials, self._shared)
            )
            server.start()
            try:
                yield address, door.close
            finally:
                door.close()
                server.stop(0 if self._signals.hurried else _CLOSING_SECONDS).wait()

    def _server(self, threads: int) -> grpc.Server:
        settings = self._settings
        # A call can name the cause only if gRPC lets the request through.
        largest = max(2 * self._state.largest_request, _LARGEST_REFUSED)
        options = [
            *bulk.channel_options(window_for(settings)),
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


def settle_interpreter() -> None:
    """Sets Python up for serving, once start-up is over."""
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.freeze()  # Or each full collection would stop all calls to walk numba's objects.
    gc.set_threshold(700)  # The command line collects rarely, but dead calls hold large buffers.
