"""Starting and stopping the server."""

import contextlib
import logging
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fecstream_codecs.base import system
from fecstream_codecs.base.errors import FecError
from fecstream_proto.security import split_address
from fecstream_server import logs
from fecstream_server.calls.access import Access, is_exposed
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.monitoring.port import Entrance, monitoring
from fecstream_server.process import listening
from fecstream_server.process.node import Node, settle_interpreter
from fecstream_server.process.policy import Policy, Revision
from fecstream_server.process.reloading import Reloader
from fecstream_server.process.signals import Signals
from fecstream_server.process.supervisor import Supervisor
from fecstream_server.process.worker import Orders
from fecstream_server.settings import Settings, socket_path


class Addresses(NamedTuple):
    """Where a server really listens, which matters when it was given port 0."""

    service: str
    metrics: str | None
    health: str | None


def serve(settings: Settings) -> None:
    """Run until SIGINT or SIGTERM, and then drain. A second signal stops it at once."""
    system.share_one_heap()
    signals = Signals()
    signals.handle_as_server()
    with logs.structured(settings):
        with _monitored(settings) as (policy, entrance, monitor):
            with (
                _in_this_process(
                    policy, entrance, signals, lambda: signals.stopping, warms_all=True
                )
                if settings.workers == 1
                else _in_workers(policy, entrance, signals)
            ) as (service, health):
                settle_interpreter()
                if not signals.stopping:
                    _log_addresses(Addresses(service, monitor, health))
                signals.await_stop()
                signals.let_echoes_pass()
                policy.metrics.set_phase("draining")
                deadline = time.monotonic() + settings.drain_timeout
                message = f"finishing the calls in progress, for up to {settings.drain_timeout:g} s"
                logs.event(logging.INFO, "draining", message)
            # A port on loopback that nothing has scraped is there only because it is the default.
            if monitor and (policy.metrics.is_scraped or is_exposed(monitor)):
                _await_last_scrape(policy.metrics, signals, deadline)
        logs.event(logging.INFO, "stopped", "stopped")
    if signals.hurried:
        os._exit(0)  # Python would wait for each thread to finish its group.


@contextlib.contextmanager
def in_background(
    settings: Settings, stopping: Callable[[], bool] = lambda: False
) -> Iterator[Addresses]:
    """A server on threads of this process. Enters once it is ready, and drains it on leaving."""
    with (
        _monitored(settings) as (policy, entrance, monitor),
        _in_this_process(policy, entrance, Signals(), stopping) as (service, health),
    ):
        try:
            yield Addresses(service, monitor, health)
        finally:
            policy.metrics.set_phase("draining")


@contextlib.contextmanager
def _monitored(settings: Settings) -> Iterator[tuple[Policy, Entrance, str | None]]:
    """The page answers from before the server starts until it has drained."""
    revision = Revision(settings, Access(settings).keyring)
    if settings.workers == 1:
        policy = Policy(revision)
    else:
        policy = Policy(revision, settings.workers + 1, 0, _shared_memory_file("fecstream-metrics"))
    entrance = Entrance(
        tls=bool(settings.tls_cert),
        client_certificate=bool(settings.tls_client_ca),
        token=bool(settings.token_file),
    )
    with monitoring(
        policy.metrics,
        settings.metrics,
        service=entrance,
        show_request_ids=settings.show_request_ids,
    ) as monitor:
        yield policy, entrance, monitor


@contextlib.contextmanager
def _in_this_process(
    policy: Policy,
    entrance: Entrance,
    signals: Signals,
    stopping: Callable[[], bool],
    warms_all: bool = False,
) -> Iterator[tuple[str, str | None]]:
    settings, node = policy.revision.settings, Node(policy, signals)
    with (
        Reloader(policy).watching(signals),
        node.listening(settings.listen, settings.health) as (entrance.address, health),
    ):
        node.warm_up(stopping)
        if not stopping():
            node.declare_ready()
            policy.metrics.set_phase("ready")
        with node.warming_the_rest() if warms_all and not stopping() else contextlib.nullcontext():
            yield entrance.address, health


@contextlib.contextmanager
def _in_workers(
    policy: Policy, entrance: Entrance, signals: Signals
) -> Iterator[tuple[str, str | None]]:
    if sys.platform != "linux":
        raise FecError("--workers needs Linux, which spreads a port's connections over processes")
    settings, file = policy.revision.settings, policy.metrics_file
    assert file is not None
    with contextlib.ExitStack() as stack:
        entrance.address = service = stack.enter_context(listening.reserved(settings.listen))
        health = settings.health and stack.enter_context(listening.reserved(settings.health))
        orders = [Orders(row, file, service, health) for row in range(1, settings.workers + 1)]
        supervisor = Supervisor(policy.revision, policy.metrics, orders, signals)
        stack.enter_context(Reloader(policy, supervisor.pass_on).watching(signals))
        stack.callback(supervisor.stop)
        supervisor.start()
        if not signals.stopping:
            policy.metrics.set_phase("ready")
        yield service, health


def _await_last_scrape(metrics: Metrics, signals: Signals, deadline: float) -> None:
    """Or a loss or a near miss since the last scrape would never raise an alert."""
    if not metrics.await_scrape(0):
        logs.event(
            logging.INFO, "awaiting_scrape", "waiting for a scrape to collect the last alarm"
        )
    if signals.wait(metrics.await_scrape, deadline):
        metrics.await_scrape(1)  # This lingers until the scrape has had its reply.
    else:
        logs.event(logging.WARNING, "not_scraped", "no scrape has collected the last alarm")


def _log_addresses(addresses: Addresses) -> None:
    message = f"serving on {addresses.service}"
    if addresses.metrics:
        message += f"; live page and /metrics at http://{addresses.metrics}/"
    if addresses.health:
        message += f"; health also on {addresses.health}"
    ports = {name: at for name, at in addresses._asdict().items() if at and not socket_path(at)}
    taken = {f"{name}_port": split_address(at)[1] for name, at in ports.items()}
    logs.event(logging.INFO, "serving", message, **taken)


def _shared_memory_file(name: str) -> int:
    """A file with no name, which child processes can inherit and map."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create(name)
    with tempfile.TemporaryFile(prefix=name) as file:
        return os.dup(file.fileno())
