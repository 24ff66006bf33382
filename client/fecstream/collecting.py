"""A server's series of blocks, groups, losses and margins, for the decoding in this process."""

import os
import threading
from collections import Counter
from collections.abc import Iterator

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.base.witness import Witness
from fecstream_codecs.framing.frame import Framing
from fecstream_codecs.pipeline import registry
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_server.monitoring.decoding import DecodingMetrics, StreamAccount
from fecstream_server.monitoring.table import Table

_MOST_WAITING = 256
_making = threading.Lock()


class DecodingCollector(Collector):
    """Until a scrape, what raises no alert is only summed: a dozen series are slow to update."""

    def __init__(self) -> None:
        self._labels: dict[str, str] = {}
        """By a pipeline's text, as raw mode and as a container have it."""
        for name in reversed(registry.PRESETS):
            parsed = ParsedPipeline(name)
            framed = "|".join(map(str, (*parsed.stages, parsed.framing or Framing.build())))
            self._labels |= {framed: name, str(parsed): name}
        self.start_afresh()

    def start_afresh(self) -> None:
        self._metrics, self._lock = DecodingMetrics(Table()), threading.Lock()
        self._metrics.sources.name([], list(registry.PRESETS))
        self._clean: dict[str, dict[str, list[int]]] = {
            text: {code: [0, 0, 0, 0] for code in registry.STAGES} for text in ("", *self._labels)
        }
        """By pipeline and code: how many reports, blocks, frames and groups."""
        self._unnamed = self._clean[""]
        self._calm: dict[tuple[object, ...], tuple[str, Report, int]] = {}
        """Reports with the same loads, in one, and how many there were."""

    def label(self, pipeline: str) -> str:
        return self._labels.get(pipeline, "other")

    def account(self) -> StreamAccount:
        return StreamAccount(self._metrics)

    def add_clean(self, report: Report, pipeline: str) -> None:
        frames = report.frames["intact"] if report.frames else 0
        groups = report.groups["clean"] if report.groups else 0
        by_code, codes = self._clean.get(pipeline, self._unnamed), report.codes
        if len(codes) > 1:
            self.add_calm(report, pipeline)
            return
        for code in codes:
            sums, blocks = by_code[code], codes[code].blocks
            # Python changes threads only at calls and loops, so these need no lock.
            sums[0] += 1
            sums[1] += blocks
            sums[2] += frames
            sums[3] += groups

    def add_calm(self, report: Report, pipeline: str) -> None:
        key = pipeline, report.load, *[(code, tally.load) for code, tally in report.codes.items()]
        with self._lock:
            _, total, count = self._calm.get(key) or (pipeline, Report(), 0)
            total.add(report)
            self._calm[key] = pipeline, total, count + 1
            if len(self._calm) > _MOST_WAITING:
                self._record_calm()

    def _record_calm(self) -> None:
        while self._calm:
            self._record(*self._calm.popitem()[1])

    def _record(self, pipeline: str, total: Report, reports: int) -> None:
        account = self.account()
        account.pipeline = self.label(pipeline)
        account.record_report(total, reports)

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            self._record_calm()
            for pipeline, by_code in self._clean.items():
                for code, sums in by_code.items():
                    reports, blocks, frames, groups = taken = sums.copy()
                    for index, count in enumerate(taken):
                        sums[index] -= count
                    if reports:
                        counts = Counter(intact=frames), Counter(clean=groups)
                        self._record(
                            pipeline, Report(True, {code: Tally(blocks)}, *counts), reports
                        )
        return self._metrics.collect()


def collector() -> Collector:
    """The prometheus_client collector that counts this process's decoding, from the first call on.

    Each call returns the same one. In a forked child it starts again from zero.

    >>> import prometheus_client
    >>> registry = prometheus_client.CollectorRegistry()
    >>> registry.register(fecstream.collector())
    >>> _ = fecstream.decode(fecstream.encode(b"precious"))
    >>> registry.get_sample_value("fecstream_groups_total", {"outcome": "clean"}) > 0
    True
    """
    with _making:
        if not isinstance(Witness.counts, DecodingCollector):
            Witness.counts = DecodingCollector()
            if hasattr(os, "register_at_fork"):
                os.register_at_fork(after_in_child=Witness.counts.start_afresh)
        return Witness.counts
