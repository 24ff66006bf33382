"""Prometheus metrics. Every label value comes from a fixed list, never from a client."""

import functools
import itertools
import platform
from collections.abc import Callable, Iterable
from typing import TypeVar

import grpc
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from fecstream_codecs import __version__, registry
from fecstream_codecs.kernels.vector import BACKEND
from fecstream_codecs.pieces import Piece
from fecstream_codecs.report import FRAME_OUTCOMES, GROUP_OUTCOMES
from fecstream_proto import fec_pb2

Metric = TypeVar("Metric", Counter, Gauge, Histogram)

SERVICE = fec_pb2.DESCRIPTOR.services_by_name["FecService"]
_OPERATIONS = ("encode", "decode")
_LOAD_BUCKETS = (0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1)
_SECONDS_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 10)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        codes = [name for name in registry.STAGES if registry.stage_class(name).has_words]
        self._blocks = self._series(
            Counter,
            "fecstream_blocks",
            "Codewords decoded.",
            code=codes,
            outcome=("clean", "corrected", "uncorrectable"),
        )
        self._symbols = self._series(
            Counter, "fecstream_corrected_symbols", "Symbols corrected.", code=codes
        )
        self._frames = self._series(
            Counter, "fecstream_frames", "Container frames read.", outcome=FRAME_OUTCOMES
        )
        self._groups = self._series(
            Counter, "fecstream_groups", "Container groups decoded.", outcome=GROUP_OUTCOMES
        )
        self.bytes = self._series(
            Counter,
            "fecstream_bytes",
            "Data received and sent.",
            operation=_OPERATIONS,
            direction=("in", "out"),
        )
        self._load = self._series(
            functools.partial(Histogram, buckets=_LOAD_BUCKETS),
            "fecstream_correction_load_ratio",
            "The share of its correcting power that the worst word of each group used.",
            code=codes,
        )
        self._seconds = self._series(
            functools.partial(Histogram, buckets=_SECONDS_BUCKETS),
            "fecstream_group_duration_seconds",
            "Time spent coding one group.",
            operation=_OPERATIONS,
        )
        self.active = self._series(
            Gauge, "fecstream_streams_active", "Calls in progress.", operation=_OPERATIONS
        )
        self._handled = Counter(
            "grpc_server_handled",
            "Calls completed, whether they succeeded or failed.",
            ("grpc_type", "grpc_service", "grpc_method", "grpc_code"),
            registry=self.registry,
        )
        for method in SERVICE.methods_by_name:
            for code in grpc.StatusCode:
                self.handled(method, code)
        self._series(
            Gauge,
            "fecstream_build_info",
            "Always 1; the labels say what is running.",
            version=[__version__],
            simd=[BACKEND.name],
            python=[platform.python_version()],
        ).labels(__version__, BACKEND.name, platform.python_version()).set(1)

    def handled(self, method: str, code: grpc.StatusCode) -> Counter:
        kind = "bidi_stream" if SERVICE.methods_by_name[method].client_streaming else "unary"
        # The spelling of go-grpc-prometheus, which dashboards expect.
        name = {"OK": "OK", "CANCELLED": "Canceled"}.get(code.name)
        name = name or code.name.title().replace("_", "")
        return self._handled.labels(kind, SERVICE.full_name, method, name)

    def record(self, operation: str, piece: Piece) -> None:
        self.bytes.labels(operation, "out").inc(len(piece.data))
        if piece.seconds:
            self._seconds.labels(operation).observe(piece.seconds)
        if (report := piece.report) is None:
            return
        for code, tally in report.codes.items():
            corrected, failed = tally.corrected_blocks, tally.uncorrectable_blocks
            self._blocks.labels(code, "clean").inc(tally.blocks - corrected - failed)
            self._blocks.labels(code, "corrected").inc(corrected)
            self._blocks.labels(code, "uncorrectable").inc(failed)
            self._symbols.labels(code).inc(tally.corrected_symbols)
            self._load.labels(code).observe(tally.load)
        for counter, counts in ((self._frames, report.frames), (self._groups, report.groups)):
            for outcome, count in counts.items():
                counter.labels(outcome).inc(count)

    def _series(
        self, kind: Callable[..., Metric], name: str, meaning: str, **labels: Iterable[str]
    ) -> Metric:
        """A metric with every series there from the start, so `rate` sees the first event."""
        metric = kind(name, meaning, list(labels), registry=self.registry)
        for values in itertools.product(*labels.values()):
            metric.labels(*values)
        return metric
