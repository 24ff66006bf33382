"""Metrics of where damage comes from: which client and pipeline, and what kind of channel."""

import itertools
import threading
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fecstream_codecs.analysis.planning.estimation import PEAKS, ChannelTotals
from fecstream_codecs.base.report import MESSAGE_OUTCOMES, PACKET_OUTCOMES, Report
from fecstream_server.monitoring.table import (
    MOST_COLUMNS,
    Counter,
    Histogram,
    Peak,
    RecentMargin,
    Table,
    Totals,
)
from fecstream_server.settings import OTHER

BLOCK_OUTCOMES = ("clean", "corrected", "uncorrectable")
LOAD_BUCKETS = (0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1)
MOST_SOURCES = MOST_COLUMNS // 50
"""A source takes 27 columns, and its client a dozen more."""


class SourceFigures(NamedTuple):
    """Counts are since the start. A time is 0 for never."""

    blocks: dict[str, float]
    losses: float
    last_loss: float
    near_misses: float
    last_near_miss: float
    margin: float | None
    """The least of the last minute."""


class ClientFigures(NamedTuple):
    packets: dict[str, float]
    messages: dict[str, float]
    unrecognised: float
    last_unrecognised: float


class Sources:
    """A source is one client's use of one pipeline."""

    def __init__(self, table: Table) -> None:
        self._table, self._naming = table, threading.Lock()
        self._names: dict[str, dict[str, None]] = {"client": {}, "pipeline": {}}
        counter = partial(Counter, table, client=(), pipeline=())
        latest = partial(Peak, table, client=(), pipeline=())
        self.blocks = counter("fecstream_source_blocks", "Codewords decoded.", outcome=())
        self.symbols = counter("fecstream_source_corrected_symbols", "Symbols corrected.")
        self.losses = counter("fecstream_source_losses", "Times that data was lost.")
        self.last_loss = latest(
            "fecstream_source_last_loss_timestamp_seconds", "When data was last lost, or 0."
        )
        self.near_misses = counter(
            "fecstream_source_near_misses", "Groups repaired with a margin under 25%."
        )
        self.last_near_miss = latest(
            "fecstream_source_last_near_miss_timestamp_seconds", "When the last one was, or 0."
        )
        self.load = Histogram(
            table,
            "fecstream_source_load_ratio",
            "The share of its power that the outermost code used in each group.",
            LOAD_BUCKETS,
            client=(),
            pipeline=(),
        )
        self.margin = RecentMargin(
            table,
            "fecstream_source_worst_margin_ratio",
            "The least margin of the last minute: 0 after a loss, 2 if nothing was decoded.",
            period=10,
            client=(),
            pipeline=(),
        )
        # Links have no pipeline, and that of an unrecognised container cannot be read.
        counter = partial(Counter, table, client=())
        self.packets = counter("fecstream_client_packets", "Packets, before repair.", outcome=())
        self.messages = counter("fecstream_client_messages", "Messages, after repair.", outcome=())
        self.unrecognised = counter(
            "fecstream_client_unrecognised", "Inputs that were wiped, or never were containers."
        )
        self.last_unrecognised = Peak(
            table,
            "fecstream_client_last_unrecognised_timestamp_seconds",
            "When the last one came, or 0.",
            client=(),
        )

    def name(self, clients: Sequence[str], pipelines: Sequence[str]) -> None:
        """Give series to these too, while there is room. Names are never taken back."""
        wanted = [["client", OTHER], ["pipeline", OTHER]]
        wanted += [["pipeline", name] for name in pipelines]
        wanted += [["client", name] for name in clients]
        with self._naming:
            for label, name in self._table.agree_on(wanted):
                if name not in self._names[label]:
                    with self._table.lock:
                        self._declare(label, name)

    def _declare(self, label: str, name: str) -> None:
        sources = list(itertools.product(*(self._names | {label: {name: None}}).values()))
        if len(self.losses.columns) + len(sources) > MOST_SOURCES:
            return
        for source in sources:
            for outcome in BLOCK_OUTCOMES:
                self.blocks.declare(*source, outcome)
            for family in (
                *(self.symbols, self.load, self.margin, self.near_misses, self.last_near_miss),
                *(self.last_loss, self.losses),
            ):
                family.declare(*source)
        if label == "client":
            for outcome in PACKET_OUTCOMES:
                self.packets.declare(name, outcome)
            for outcome in MESSAGE_OUTCOMES:
                self.messages.declare(name, outcome)
            self.last_unrecognised.declare(name)
            self.unrecognised.declare(name)
        self._names[label][name] = None

    def known(self, client: str, pipeline: str) -> tuple[str, str]:
        """What has no series counts as `other`."""
        return (
            client if client in self._names["client"] else OTHER,
            pipeline if pipeline in self._names["pipeline"] else OTHER,
        )

    def record(self, report: Report, client: str, pipeline: str) -> None:
        """Its blocks."""
        for tally in report.codes.values():
            corrected, failed = tally.corrected_blocks, tally.uncorrectable_blocks
            self.blocks.add(tally.blocks - corrected - failed, client, pipeline, "clean")
            if corrected or failed or tally.corrected_symbols:
                self.blocks.add(corrected, client, pipeline, "corrected")
                self.blocks.add(failed, client, pipeline, "uncorrectable")
                self.symbols.add(tally.corrected_symbols, client, pipeline)

    def record_link(self, findings: Report, client: str) -> None:
        for counter, counts in (self.packets, findings.packets), (self.messages, findings.messages):
            for outcome, count in counts.items():
                counter.add(count, client, outcome)

    def by_source(self, totals: Totals) -> dict[tuple[str, ...], SourceFigures]:
        """By client and pipeline, for those that have decoded or lost anything."""
        losses, blocks = self.losses.cells(totals), self.blocks.cells(totals)
        blocks, names = blocks.reshape(len(losses), -1), list(self.losses.columns)
        figures = {}
        for index in np.flatnonzero(losses[:, 0] + blocks.sum(axis=1)).tolist():
            source = names[index]
            families = self.losses, self.last_loss, self.near_misses, self.last_near_miss
            count, last, *misses = (float(totals[family.columns[source]]) for family in families)
            figures[source] = SourceFigures(
                dict(zip(BLOCK_OUTCOMES, blocks[index].tolist(), strict=True)),
                count,
                count and last,  # That of a killed server is for the alerts alone.
                misses[0],
                misses[1],
                self.margin.least(totals, *source),
            )
        return figures

    def by_client(self, totals: Totals) -> dict[str, ClientFigures]:
        """For those that have used a link, or sent something unrecognised."""
        figures, cell = {}, totals.item
        for (client,), column in self.unrecognised.series(totals):
            packets = {o: cell(self.packets.columns[client, o]) for o in PACKET_OUTCOMES}
            messages = {o: cell(self.messages.columns[client, o]) for o in MESSAGE_OUTCOMES}
            if (count := cell(column)) or any(packets.values()) or any(messages.values()):
                last = cell(self.last_unrecognised.columns[client,])
                figures[client] = ClientFigures(packets, messages, count, count and last)
        return figures


class ChannelSeen:
    """What `fecstream plan --from URL` reads."""

    def __init__(self, table: Table) -> None:
        summed = [name for name in vars(ChannelTotals()) if name not in PEAKS]
        meaning = "What comparing containers with their corrected selves has shown"
        self._seen = Counter(table, "fecstream_channel_seen", f"{meaning}, in all.", what=summed)
        self._worst = Peak(table, "fecstream_channel_worst", f"{meaning}, at worst.", what=PEAKS)

    def record(self, totals: ChannelTotals) -> None:
        for name, value in vars(totals).items():
            if value:
                (self._worst.observe if name in PEAKS else self._seen.add)(value, name)
