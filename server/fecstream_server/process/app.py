"""Starting and stopping the server."""

import contextlib
import dataclasses
import logging
import os
import queue
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from fecstream_codecs.base.errors import FecError
from fecstream_proto.security import split_address
from fecstream_server import logs
from fecstream_server.calls.access import Access
from fecstream_server.calls.catalog import Catalog
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.monitoring.port import monitoring
from fecstream_server.process import listening
from fecstream_server.process.node import Node, next_event, settle_interpreter, stop_requests
from fecstream_server.process.supervisor import Supervisor
from fecstream_server.settings import Settings


class Addresses(NamedTuple):
    """Where a server really listens, which matters when it was given port 0."""

    service: str
    metrics: str | None
    health: str | None


def serve(settings: Settings) -> None:
    """Run until SIGINT or SIGTERM, and then drain."""
    events = stop_requests()
    with logs.structured(settings):
        with (
            in_background(settings, lambda: not events.empty(), warms_all=True)
            if settings.workers == 1
            else _in_workers(settings, events)
        ) as addresses:
            settle_interpreter()
            if events.empty():
                _log_addresses(addresses)
            next_event(events)
            logs.event(
                logging.INFO,
                "draining",
                f"finishing the calls in progress, for up to {settings.drain_timeout:g} s",
            )
        logs.event(logging.INFO, "stopped", "stopped")


@contextlib.contextmanager
def in_background(
    settings: Settings, stopping: Callable[[], bool] = lambda: False, warms_all: bool = False
) -> Iterator[Addresses]:
    """A server on threads of this process. Enters once it is ready, and drains it on leaving."""
    access, catalog = Access(settings), Catalog(settings)
    metrics = Metrics(access.labels(), catalog.labels())
    node = Node(settings, access, catalog, metrics)
    with monitoring(metrics, settings.metrics) as monitor, node.listening() as (service, health):
        node.warm_up(stopping)
        if not stopping():
            node.declare_ready()
        with node.warming_the_rest() if warms_all and not stopping() else contextlib.nullcontext():
            yield Addresses(service, monitor, health)


@contextlib.contextmanager
def _in_workers(settings: Settings, events: "queue.SimpleQueue[Any]") -> Iterator[Addresses]:
    if sys.platform != "linux":
        raise FecError("--workers needs Linux, which spreads a port's connections over processes")
    access, file = Access(settings), _shared_memory_file("fecstream-metrics")
    metrics = Metrics(access.labels(), Catalog(settings).labels(), settings.workers + 1, 0, file)
    with contextlib.ExitStack() as stack:
        service = stack.enter_context(listening.reserved(settings.listen))
        health = settings.health and stack.enter_context(listening.reserved(settings.health))
        monitor = stack.enter_context(monitoring(metrics, settings.metrics))
        settled = dataclasses.replace(settings, listen=service, health=health)
        supervisor = Supervisor(settled, access, metrics, file, events)
        supervisor.start()
        stack.callback(supervisor.stop)
        if isinstance(outcome := next_event(events), FecError):
            raise outcome
        if outcome is None:
            events.put(None)
        yield Addresses(service, monitor, health)


def _log_addresses(addresses: Addresses) -> None:
    message = f"serving on {addresses.service}"
    if addresses.metrics:
        message += f"; live page and /metrics at http://{addresses.metrics}/"
    if addresses.health:
        message += f"; health also on {addresses.health}"
    taken = {f"{k}_port": split_address(at)[1] for k, at in addresses._asdict().items() if at}
    logs.event(logging.INFO, "serving", message, **taken)


def _shared_memory_file(name: str) -> int:
    """A file with no name, which child processes can inherit and map."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create(name)
    with tempfile.TemporaryFile(prefix=name) as file:
        return os.dup(file.fileno())
