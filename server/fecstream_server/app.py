"""Starting and stopping the server."""

import asyncio
import contextlib
import logging
import signal
import socket
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import grpc
import prometheus_client
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from fecstream_codecs import registry
from fecstream_codecs.engine import Decoder, Encoder
from fecstream_codecs.errors import FecError
from fecstream_codecs.workers import processors
from fecstream_proto import bulk
from fecstream_server.metrics import SERVICE, Metrics
from fecstream_server.service import FecService

MAX_REQUEST = 4 * 1024 * 1024 + 128 * 1024
_GRACE_SECONDS = 10
_log = logging.getLogger("fecstream")


@dataclass(frozen=True)
class Settings:
    listen: str = "127.0.0.1:50051"
    metrics: str | None = "127.0.0.1:9464"
    threads: int = 0


@dataclass(frozen=True)
class Addresses:
    """Where a server really listens, which matters when it was given port 0."""

    service: str
    metrics: str | None


@contextlib.asynccontextmanager
async def serving(settings: Settings) -> AsyncIterator[Addresses]:
    """Enters once the server is ready, and drains it on leaving."""
    metrics = Metrics()
    async with contextlib.AsyncExitStack() as stack:
        executor = stack.enter_context(ThreadPoolExecutor(settings.threads or processors()))
        server = grpc.aio.server(
            options=[
                *bulk.CHANNEL_OPTIONS,
                # Otherwise a second server would silently share the port.
                ("grpc.so_reuseport", 0),
                ("grpc.max_receive_message_length", MAX_REQUEST),
            ]
        )
        checker = health.aio.HealthServicer()
        server.add_generic_rpc_handlers([FecService(metrics, executor).handler()])
        health_pb2_grpc.add_HealthServicer_to_server(checker, server)
        names = SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME
        reflection.enable_server_reflection(names, server)

        async def announce(status: int) -> None:
            for name in ("", SERVICE.full_name):
                await checker.set(name, status)

        addresses = Addresses(
            _listen(server, settings.listen),
            settings.metrics and stack.enter_context(_metrics_endpoint(metrics, settings.metrics)),
        )
        await announce(health_pb2.HealthCheckResponse.NOT_SERVING)
        await server.start()
        stack.push_async_callback(server.stop, _GRACE_SECONDS)
        stack.push_async_callback(checker.enter_graceful_shutdown)
        await asyncio.to_thread(_warm_up)
        await announce(health_pb2.HealthCheckResponse.SERVING)
        yield addresses


def serve(settings: Settings) -> None:
    """Run until SIGINT or SIGTERM."""

    async def run() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with serving(settings) as addresses:
            scrape = f"; metrics at http://{addresses.metrics}/metrics" if addresses.metrics else ""
            _log.info("serving on %s%s", addresses.service, scrape)
            await stop.wait()

    asyncio.run(run())


@contextlib.contextmanager
def in_background(settings: Settings) -> Iterator[Addresses]:
    """A server on a thread of this process."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    stack = contextlib.AsyncExitStack()
    try:
        entering = stack.enter_async_context(serving(settings))
        yield asyncio.run_coroutine_threadsafe(entering, loop).result()
    finally:
        asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


def _warm_up() -> None:
    """Load or compile what the presets need, so that no request waits for the compiler."""
    for preset in registry.PRESETS:
        encoder = Encoder(preset)
        blob = bytearray(encoder.feed(bytes(1000)) + encoder.finish())
        blob[len(blob) // 2] ^= 1
        decoder = Decoder(salvage=True)
        decoder.feed(blob)
        decoder.finish()


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 2**16):
        raise FecError(f"{address!r} is not an address; write HOST:PORT")
    return host or "127.0.0.1", int(port)


def _listen(server: grpc.aio.Server, address: str) -> str:
    host, port = _split(address)
    with _naming(address):
        # gRPC does not say why it cannot bind, so ask the system first.
        family, *_, where = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        socket.create_server(where[:2], family=family).close()
        return f"{host}:{server.add_insecure_port(f'{host}:{port}')}"


@contextlib.contextmanager
def _metrics_endpoint(metrics: Metrics, address: str) -> Iterator[str]:
    host, port = _split(address)
    with _naming(address):
        http, _ = prometheus_client.start_http_server(port, host.strip("[]"), metrics.registry)
    with http:
        try:
            yield f"{host}:{http.server_port}"
        finally:
            http.shutdown()


@contextlib.contextmanager
def _naming(address: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise FecError(f"cannot listen on {address}: {reason.partition(' (while')[0]}") from None
