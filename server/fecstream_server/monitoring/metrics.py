"""Prometheus metrics. Every label value comes from a fixed list, never from a client."""

import math
import os
import time
from collections.abc import Iterator, Sequence
from functools import partial

from google.rpc import code_pb2
from prometheus_client import ProcessCollector, core

from fecstream_codecs.base.report import Report
from fecstream_proto import fec_pb2
from fecstream_server.monitoring.decoding import BUILD as BUILD, DecodingMetrics, StreamAccount
from fecstream_server.monitoring.incidents import NEAR_MISS, UNRECOGNISED, Incident
from fecstream_server.monitoring.sources import ChannelSeen
from fecstream_server.monitoring.table import Counter, Gauge, Histogram, Peak, Table, Totals
from fecstream_server.monitoring.unscraped import UnscrapedLosses
from fecstream_server.refusals import CODES
from fecstream_server.settings import OTHER

SERVICE = fec_pb2.DESCRIPTOR.services_by_name["FecService"]
OPERATIONS = ("encode", "decode")
PHASES = ("starting", "ready", "draining")
_STATUS_CODES = sorted(code_pb2.Code.keys(), key=code_pb2.Code.Value)
_CALL_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600)
_SECONDS_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 10)
_REPLY_SECONDS = 0.3  # For what was collected to be sent.
_SUMMED = ("process_resident_memory_bytes", "process_virtual_memory_bytes", "process_open_fds")


class Metrics(DecodingMetrics):
    def __init__(
        self,
        clients: Sequence[str] = (OTHER,),
        pipelines: Sequence[str] = (OTHER,),
        rows: int = 1,
        own_row: int = 0,
        file: int | None = None,
    ) -> None:
        super().__init__(table := Table(rows, own_row, file))
        self.worker_pids: dict[int, int] = {}
        """By row."""
        self.is_scraped = False
        self._unscraped: UnscrapedLosses | None = None
        self.inherited: list[Incident] = []
        """What the last server here left unscraped."""
        self._alarms_scraped, self._scraped_at = 0.0, -math.inf
        counter = partial(Counter, table)
        gauge = partial(Gauge, table)
        histogram = partial(Histogram, table)
        self.overflows = counter(
            "fecstream_socket_overflows", "Drops by a receiver's own full socket buffer."
        )
        self.bytes = counter(
            "fecstream_bytes",
            "Data received and sent.",
            operation=OPERATIONS,
            direction=("in", "out"),
        )
        self.seconds = histogram(
            "fecstream_group_duration_seconds",
            "Time spent coding one group.",
            _SECONDS_BUCKETS,
            operation=OPERATIONS,
        )
        self.active = gauge("fecstream_streams_active", "Calls in progress.", operation=OPERATIONS)
        self.resumed = counter(
            "fecstream_streams_resumed",
            "Streams carried on from a checkpoint.",
            operation=OPERATIONS,
        )
        self.refusals = counter(
            "fecstream_refusals", "Calls refused.", reason=map(str.lower, CODES)
        )
        self.reserved = gauge(
            "fecstream_memory_reserved_bytes", "What calls have taken of max_memory."
        )
        self.cached = gauge(
            "fecstream_memory_cached_bytes", "What cached tables take of max_memory."
        )
        self.durations = histogram(
            "fecstream_call_duration_seconds",
            "Time from a call's start to its status.",
            _CALL_BUCKETS,
            method=SERVICE.methods_by_name,
        )
        self.queueing = histogram(
            "fecstream_queue_wait_seconds",
            "Time spent waiting for one turn at the processors.",
            _CALL_BUCKETS,
            queue=("cheap", "costly"),
        )
        self.channel = ChannelSeen(table)
        self.workers = gauge("fecstream_workers", "Processes that are serving calls.")
        self.restarts = counter("fecstream_worker_restarts", "Workers that died and were replaced.")
        self.handled = counter(
            "grpc_server_handled",
            "Calls completed, whether they succeeded or failed.",
            **dict.fromkeys(("grpc_type", "grpc_service", "grpc_method", "grpc_code"), ()),
        )
        self._call_labels = {
            (method, code): _call_labels(method, code)
            for method in SERVICE.methods_by_name
            for code in _STATUS_CODES
        }
        for labels in self._call_labels.values():
            self.handled.declare(*labels)
        self.reloads = counter(
            "fecstream_reloads", "Times that settings were read again.", outcome=("ok", "failed")
        )
        self._last_reload = Peak(
            table,
            "fecstream_last_reload_timestamp_seconds",
            "When the last reload with this outcome was, or 0.",
            outcome=("ok", "failed"),
        )
        self._certificate_expiry = gauge(
            "fecstream_certificate_expiry_timestamp_seconds",
            "When the server's certificate expires, or 0 without TLS.",
        )
        self._phases = gauge("fecstream_phase", "1 for the server's phase.", phase=PHASES)
        self._is_first, self._link = own_row == 0, StreamAccount(self)
        self.name_sources(clients, pipelines)
        self.set_phase("starting")

    def name_sources(self, clients: Sequence[str], pipelines: Sequence[str]) -> None:
        """Each process calls this for itself, in any order."""
        self.sources.name(clients, pipelines)

    def set_phase(self, phase: str) -> None:
        """The first process speaks for the server, here and of certificates."""
        self.phase = phase
        for known in PHASES:
            self._phases.set(self._is_first and known == phase, known)

    def set_certificate_expiry(self, unix_seconds: float) -> None:
        self._certificate_expiry.set(self._is_first * unix_seconds)

    def count_reload(self, ok: bool) -> None:
        outcome = "ok" if ok else "failed"
        self.reloads.add(1, outcome)
        self._last_reload.observe(time.time(), outcome)

    def keep_unscraped(self, address: str | None) -> None:
        """Hand losses on to the next server at this metrics address, and take on the last one's.

        Near misses and unrecognised inputs go on too, but of each only the source and the time,
        which is enough for the alerts. Each process calls this.
        """
        if address is None or address.endswith(":0"):
            return
        self._unscraped = UnscrapedLosses(address)
        for (kind, *names), when in self._unscraped.times().items() if self._is_first else ():
            client, pipeline = self.sources.known(names[0], names[-1])
            if kind == UNRECOGNISED:
                self.sources.last_unrecognised.observe(when, client)
            else:
                last = self.sources.last_near_miss if kind == NEAR_MISS else self.sources.last_loss
                last.observe(when, client, pipeline)
            self.inherited.append(Incident(when, kind, client, pipeline, "", None, "", 0))

    def count_loss(self, kind: str, count: int, *source: str) -> None:
        super().count_loss(kind, count, *source)
        if self._unscraped:
            self._unscraped.note(kind, *source)

    def count_near_miss(self, *source: str) -> None:
        super().count_near_miss(*source)
        if self._unscraped:
            self._unscraped.note(NEAR_MISS, *source)

    def count_unrecognised(self, client: str) -> None:
        super().count_unrecognised(client)
        if self._unscraped:
            self._unscraped.note(UNRECOGNISED, client, OTHER)

    def await_scrape(self, seconds: float) -> bool:
        """Wait this long at most, until a scrape has had every loss. Returns whether one has."""
        deadline = time.monotonic() + seconds
        while not (seen := self._alarms(self.table.totals()) <= self._alarms_scraped) or (
            time.monotonic() < self._scraped_at + _REPLY_SECONDS
        ):
            if (left := deadline - time.monotonic()) <= 0:
                break
            time.sleep(min(left, 0.05))
        return seen

    def _alarms(self, totals: Totals) -> float:
        counters = self.losses, self.sources.unrecognised, self.sources.near_misses
        return sum(counter.total(totals) for counter in counters)

    def count_call(self, method: str, code: str, seconds: float) -> None:
        self.durations.observe(seconds, method)
        self.handled.add(1, *self._call_labels[method, code])

    def record_link(self, findings: Report, overflows: int = 0) -> None:
        """For `receive`, which has one link and no calls."""
        self._link.record_link(findings)
        self.overflows.add(overflows)

    def collect(self) -> Iterator[core.Metric]:
        # These come first, so that the scrape has at least as much.
        began, alarms = time.time(), self._alarms(self.table.totals())
        yield from super().collect()
        yield from self._processes()
        self.is_scraped = True
        if self._unscraped:
            self._unscraped.forget(began)
        if alarms > self._alarms_scraped:
            self._scraped_at, self._alarms_scraped = time.monotonic(), alarms

    def _processes(self) -> Iterator[core.Metric]:
        """The customary process metrics, with the workers' use added in."""
        pids = self.worker_pids.copy().values()
        of_workers = [family.samples[0] for pid in pids for family in _process_metrics(pid)]
        for family in _process_metrics(os.getpid()):
            (own,) = family.samples
            extra = sum(sample.value for sample in of_workers if sample.name == own.name)
            if own.name == "process_cpu_seconds_total":
                dead = os.times().children_user + os.times().children_system
                family.samples = [own._replace(value=own.value + extra + dead)]
            elif own.name in _SUMMED:
                family.samples = [own._replace(value=own.value + extra)]
            yield family


def _process_metrics(pid: int) -> list[core.Metric]:
    return list(ProcessCollector(pid=lambda: pid, registry=None).collect())


def _call_labels(method: str, code: str) -> tuple[str, ...]:
    kind = "bidi_stream" if SERVICE.methods_by_name[method].client_streaming else "unary"
    # The spelling of go-grpc-prometheus, which dashboards expect.
    name = {"OK": "OK", "CANCELLED": "Canceled"}.get(code)
    return kind, SERVICE.full_name, method, name or code.title().replace("_", "")
