"""Prometheus metrics. Every label value comes from a fixed list, never from a client."""

import os
import platform
from collections.abc import Iterator, Sequence
from functools import partial

from google.rpc import code_pb2
from prometheus_client import ProcessCollector, core

from fecstream_codecs import __version__
from fecstream_codecs.base.reception import LOCK_LOSSES, RECEPTION_OUTCOMES
from fecstream_codecs.base.report import (
    FRAME_OUTCOMES,
    GROUP_OUTCOMES,
    MESSAGE_OUTCOMES,
    PACKET_OUTCOMES,
    Report,
)
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.kernels.vector import BACKEND
from fecstream_codecs.pipeline import registry
from fecstream_proto import fec_pb2
from fecstream_server.monitoring.sources import BLOCK_OUTCOMES, LOAD_BUCKETS, ChannelSeen, Sources
from fecstream_server.monitoring.table import Counter, Gauge, Histogram, Table
from fecstream_server.refusals import CODES
from fecstream_server.settings import OTHER

SERVICE = fec_pb2.DESCRIPTOR.services_by_name["FecService"]
OPERATIONS = ("encode", "decode")
BUILD = {"version": __version__, "simd": BACKEND.name, "python": platform.python_version()}
_STATUS_CODES = sorted(code_pb2.Code.keys(), key=code_pb2.Code.Value)
_CALL_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600)
_SECONDS_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 10)
_SUMMED = ("process_resident_memory_bytes", "process_virtual_memory_bytes", "process_open_fds")


class Metrics:
    """Row 0 belongs to the first process. With workers, they have the others and share `file`."""

    def __init__(
        self,
        clients: Sequence[str] = (OTHER,),
        pipelines: Sequence[str] = (OTHER,),
        rows: int = 1,
        own_row: int = 0,
        file: int | None = None,
    ) -> None:
        self.table = table = Table()
        self.worker_pids: dict[int, int] = {}
        """By row."""
        codes = [name for name in registry.STAGES if registry.stage_class(name).has_words]
        counter = partial(Counter, table)
        gauge = partial(Gauge, table)
        histogram = partial(Histogram, table)
        self.blocks = counter(
            "fecstream_blocks", "Codewords decoded.", code=codes, outcome=BLOCK_OUTCOMES
        )
        self.symbols = counter("fecstream_corrected_symbols", "Symbols corrected.", code=codes)
        self.frames = counter("fecstream_frames", "Container frames read.", outcome=FRAME_OUTCOMES)
        self.groups = counter(
            "fecstream_groups", "Container groups decoded.", outcome=GROUP_OUTCOMES
        )
        self.packets = counter(
            "fecstream_packets", "Packets on links, before repair.", outcome=PACKET_OUTCOMES
        )
        self.messages = counter(
            "fecstream_messages", "Messages on links, after repair.", outcome=MESSAGE_OUTCOMES
        )
        self.overflows = counter(
            "fecstream_socket_overflows", "Drops by a receiver's own full socket buffer."
        )
        self.received = counter(
            "fecstream_receiver_frames", "Frames that receivers found.", outcome=RECEPTION_OUTCOMES
        )
        self.lock_losses = counter(
            "fecstream_receiver_lock_losses",
            "Times that a receiver's next frame was not where it was due.",
        )
        self.bytes = counter(
            "fecstream_bytes",
            "Data received and sent.",
            operation=OPERATIONS,
            direction=("in", "out"),
        )
        self.load = histogram(
            "fecstream_correction_load_ratio",
            "The share of its correcting power that the worst word of each group used.",
            LOAD_BUCKETS,
            code=codes,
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
        self.sources, self.channel = Sources(table, clients, pipelines), ChannelSeen(table)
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
        table.attach(rows, own_row, file)

    def count_call(self, method: str, code: str, seconds: float) -> None:
        self.durations.observe(seconds, method)
        self.handled.add(1, *self._call_labels[method, code])

    def record(self, operation: str, portion: Portion, client: str, pipeline: str) -> None:
        self.bytes.add(len(portion.data), operation, "out")
        if portion.seconds:
            self.seconds.observe(portion.seconds, operation)
        if (report := portion.report) is None:
            return
        self.sources.record(report, client, pipeline)
        for code, tally in report.codes.items():
            corrected, failed = tally.corrected_blocks, tally.uncorrectable_blocks
            self.blocks.add(tally.blocks - corrected - failed, code, "clean")
            self.blocks.add(corrected, code, "corrected")
            self.blocks.add(failed, code, "uncorrectable")
            self.symbols.add(tally.corrected_symbols, code)
            self.load.observe(tally.load, code)
        for counter, counts in ((self.frames, report.frames), (self.groups, report.groups)):
            for outcome, count in counts.items():
                counter.add(count, outcome)
        if report.reception:
            for outcome in RECEPTION_OUTCOMES:
                self.received.add(report.reception[outcome], outcome)
            self.lock_losses.add(report.reception[LOCK_LOSSES])

    def record_link(self, findings: Report, overflows: int = 0) -> None:
        """Short blocks often use all their parity as planned, so they stay out of the margin."""
        for counter, counts in (self.packets, findings.packets), (self.messages, findings.messages):
            for outcome, count in counts.items():
                counter.add(count, outcome)
        self.overflows.add(overflows)

    def collect(self) -> Iterator[core.Metric]:
        yield from self.table.collect()
        meaning = "Always 1; the labels say what is running."
        build = core.GaugeMetricFamily("fecstream_build_info", meaning, labels=list(BUILD))
        build.add_metric(list(BUILD.values()), 1)
        yield build
        yield from self._processes()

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
