"""The series of what decoders find, which a server, `receive` and the library all have."""

import collections
import platform
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from prometheus_client import core

from fecstream_codecs import __version__
from fecstream_codecs.base.reception import LOCK_LOSSES, RECEPTION_OUTCOMES, UNCHECKED
from fecstream_codecs.base.report import (
    FRAME_OUTCOMES,
    GROUP_OUTCOMES,
    MESSAGE_OUTCOMES,
    PACKET_OUTCOMES,
    Report,
)
from fecstream_codecs.kernels.vector import BACKEND
from fecstream_codecs.pipeline import registry
from fecstream_server.monitoring.incidents import (
    LOSS_KINDS,
    NEAR_MISS,
    UNRECOGNISED,
    Incident,
    IncidentLog,
)
from fecstream_server.monitoring.sources import BLOCK_OUTCOMES, LOAD_BUCKETS, Sources
from fecstream_server.monitoring.table import Counter, Histogram, RecentMargin, Table, Totals
from fecstream_server.settings import OTHER

NEAR_MISS_MARGIN = 0.25
BUILD = {"version": __version__, "simd": BACKEND.name, "python": platform.python_version()}


class DecodingMetrics:
    def __init__(self, table: Table) -> None:
        """The caller names the sources, once it has declared any series of its own."""
        self.table, self.started = table, time.time()
        codes = [name for name in registry.STAGES if registry.stage_class(name).has_words]
        counter = partial(Counter, table)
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
        self.received = counter(
            "fecstream_receiver_frames", "Frames that receivers found.", outcome=RECEPTION_OUTCOMES
        )
        self.unchecked = counter(
            "fecstream_receiver_unchecked_frames", "Frames found that no CRC or code vouches for."
        )
        self.lock_losses = counter(
            "fecstream_receiver_lock_losses",
            "Times that a receiver's next frame was not where it was due.",
        )
        self.load = Histogram(
            table,
            "fecstream_correction_load_ratio",
            "The share of its correcting power that the worst word of each group used.",
            LOAD_BUCKETS,
            code=codes,
        )
        # Prometheus sees no rise in a counter's first sample, nor a restart that is followed by as
        # many losses as before. With a series for each life of a process, it can count them all.
        self._life = f"{self.started:.3f}"
        self.losses = counter(
            "fecstream_losses", "Losses since the start.", kind=LOSS_KINDS, started=[self._life]
        )
        self.margin = RecentMargin(
            table,
            "fecstream_worst_margin_ratio",
            "The least margin of the last minute: 0 after a loss, 2 if nothing was decoded.",
            period=1,
        )
        self.sources, self.incidents = Sources(table), IncidentLog(table)

    def count_blocks(self, report: Report, portions: int) -> None:
        for code, tally in report.codes.items():
            corrected, failed = tally.corrected_blocks, tally.uncorrectable_blocks
            self.blocks.add(tally.blocks - corrected - failed, code, "clean")
            self.load.observe(tally.load, code, times=portions)
            if corrected or failed or tally.corrected_symbols:
                self.blocks.add(corrected, code, "corrected")
                self.blocks.add(failed, code, "uncorrectable")
                self.symbols.add(tally.corrected_symbols, code)
        for counter, counts in ((self.frames, report.frames), (self.groups, report.groups)):
            for outcome, count in counts.items():
                counter.add(count, outcome)
        if report.reception:
            for outcome in RECEPTION_OUTCOMES:
                self.received.add(report.reception[outcome], outcome)
            self.unchecked.add(report.reception[UNCHECKED])
            self.lock_losses.add(report.reception[LOCK_LOSSES])

    def count_packets(self, findings: Report) -> None:
        for counter, counts in (self.packets, findings.packets), (self.messages, findings.messages):
            for outcome, count in counts.items():
                counter.add(count, outcome)

    def count_margin(self, margin: float, *source: str) -> None:
        self.margin.observe(1 - margin)
        self.sources.margin.observe(1 - margin, *source)

    def count_loss(self, kind: str, count: int, *source: str) -> None:
        self.sources.last_loss.observe(time.time(), *source)
        self.sources.losses.add(count, *source)
        self.count_margin(0, *source)
        self.losses.add(count, kind, self._life)  # Last, since it shows that a scrape had them all.

    def count_near_miss(self, *source: str) -> None:
        self.sources.last_near_miss.observe(time.time(), *source)
        self.sources.near_misses.add(1, *source)

    def count_unrecognised(self, client: str) -> None:
        self.sources.last_unrecognised.observe(time.time(), client)
        self.sources.unrecognised.add(1, client)

    def losses_by_kind(self, totals: Totals) -> dict[str, float]:
        return {kind: self.losses.total(totals, kind) for kind in LOSS_KINDS}

    def last_loss(self, totals: Totals) -> float | None:
        """Since the start."""
        latest = float(self.sources.last_loss.cells(totals).max())
        return latest if latest >= self.started else None

    def collect(self) -> Iterator[core.Metric]:
        yield from self.table.export(self.table.totals())
        meaning = "Always 1; the labels say what is running."
        build = core.GaugeMetricFamily("fecstream_build_info", meaning, labels=list(BUILD))
        build.add_metric(list(BUILD.values()), 1)
        yield build


class StreamAccount:
    """Counts what one stream's decoder finds, portion by portion."""

    def __init__(self, metrics: DecodingMetrics) -> None:
        self._counts = metrics
        self.client = self.pipeline = OTHER
        self.request_id = ""
        """The caller's own text, which is never a metric's label."""
        self.has_lost = self._has_lost_group = False
        self._listed: dict[str, tuple[int, Incident]] = {}

    def record_report(self, report: Report, portions: int = 1) -> None:
        """Portions can be recorded together if their loads are the same, and raise no alert."""
        counts = self._counts
        source = counts.sources.known(self.client, self.pipeline)
        counts.count_blocks(report, portions)
        counts.sources.record(report, *source)
        margin = report.margin
        if any(tally.blocks for tally in report.codes.values()):
            counts.sources.load.observe(1 - margin, *source, times=portions)
            counts.count_margin(margin, *source)
        if margin >= NEAR_MISS_MARGIN:
            return
        if report.lost:
            self.note_loss(report)
        else:
            self._note_near_miss(report, *source)

    def _note_near_miss(self, report: Report, *source: str) -> None:
        self._counts.count_near_miss(*source)
        self._list(NEAR_MISS, 1, report.margin, report.summary())

    def record_link(self, findings: Report) -> None:
        """Short blocks often use all their parity as planned, so they stay out of the margin."""
        client, _ = self._counts.sources.known(self.client, OTHER)
        self._counts.count_packets(findings)
        self._counts.sources.record_link(findings, client)
        self.note_loss(findings)

    def note_loss(self, findings: Report | None) -> None:
        if findings is None or not findings.lost:
            return
        counts = findings.groups["lost"], findings.reception["lost"], findings.messages["lost"]
        # The range that a lost group leaves comes in a later portion, and is the same loss.
        stretches = int(not any(counts) and not self._has_lost_group)
        # The packets of one moment would say nothing of the link.
        summary = replace(findings, packets=collections.Counter()).summary()
        for kind, count in zip(LOSS_KINDS, (*counts, stretches), strict=True):
            if count:
                self._lose(kind, count, summary)
        if not (any(counts) or stretches):
            self._list("group", 0, 0.0, summary)
        self._has_lost_group |= bool(findings.groups["lost"])

    def _lose(self, kind: str, count: int, summary: str) -> None:
        self.has_lost = True
        self._list(kind, count, 0.0, summary)
        source = self._counts.sources.known(self.client, self.pipeline)
        self._counts.count_loss(kind, count, *source)

    def note_unrecognised(self, error: Exception) -> None:
        """It may be a container that was wiped, or the caller's mistake."""
        client, _ = self._counts.sources.known(self.client, OTHER)
        self._list(UNRECOGNISED, 1, None, str(error))
        self._counts.count_unrecognised(client)

    def alarms(self) -> list[str]:
        """The latest of each kind of loss or unrecognised input, and how many there were."""
        return [
            each.summary + (f" ({kind}: {each.times:,} in all)" if each.times > 1 else "")
            for kind, (_, each) in self._listed.items()
            if kind != NEAR_MISS
        ]

    def next_record(self) -> None:
        """In a batch, each record's loss is its own."""
        self._has_lost_group = False

    def _list(self, kind: str, count: int, margin: float | None, summary: str) -> None:
        """A stream has one entry of each kind, so that a bad link cannot fill the list."""
        number, earlier = self._listed.get(kind, (None, None))
        if earlier:
            count += earlier.times
            if margin is not None and earlier.margin is not None and earlier.margin < margin:
                margin, summary = earlier.margin, earlier.summary
        incident = Incident(
            time.time(), kind, self.client, self.pipeline, self.request_id, margin, summary, count
        )
        self._listed[kind] = self._counts.incidents.write(incident, number), incident
