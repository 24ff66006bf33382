"""Metrics of where damage comes from: which client and pipeline, and what kind of channel."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fecstream_codecs.analysis.planning.estimation import PEAKS, ChannelTotals
from fecstream_codecs.base.report import Report
from fecstream_server.monitoring.table import Counter, Histogram, Peak, Table, Totals

BLOCK_OUTCOMES = ("clean", "corrected", "uncorrectable")
LOAD_BUCKETS = (0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1)
_MOST_SHOWN = 20


class Sources:
    """A source is one client's use of one pipeline."""

    def __init__(self, table: Table, clients: Sequence[str], pipelines: Sequence[str]) -> None:
        labels = {"client": clients, "pipeline": pipelines}
        self._names = list(itertools.product(clients, pipelines))
        self.blocks = Counter(
            table, "fecstream_source_blocks", "Codewords decoded.", **labels, outcome=BLOCK_OUTCOMES
        )
        self.symbols = Counter(
            table, "fecstream_source_corrected_symbols", "Symbols corrected.", **labels
        )
        self.losses = Counter(
            table, "fecstream_source_losses", "Times that data was lost.", **labels
        )
        self.load = Histogram(
            table,
            "fecstream_source_load_ratio",
            "The share of its power that the outermost code used in each group.",
            LOAD_BUCKETS,
            **labels,
        )

    def record(self, report: Report, client: str, pipeline: str) -> None:
        total = report.total
        corrected, failed = total.corrected_blocks, total.uncorrectable_blocks
        counts = total.blocks - corrected - failed, corrected, failed
        for outcome, count in zip(BLOCK_OUTCOMES, counts, strict=True):
            self.blocks.add(count, client, pipeline, outcome)
        self.symbols.add(total.corrected_symbols, client, pipeline)
        if total.blocks:
            self.load.observe(1 - report.margin, client, pipeline)

    def snapshot(self, totals: Totals) -> Totals:
        """A row for each source: its losses, its blocks by outcome, and its buckets of load."""
        blocks = self.blocks.cells(totals).reshape(len(self._names), -1)
        return np.hstack((self.losses.cells(totals), blocks, self.load.cells(totals)[:, :-2]))

    def worst_first(self, before: Totals, now: Totals) -> list[dict[str, Any]]:
        """What the sources that have been used did between two snapshots."""
        rows = []
        for source in np.flatnonzero(now.any(axis=1)).tolist():
            losses, *blocks = (rise := now[source] - before[source])[:4].tolist()
            loads = np.flatnonzero(rise[4:])
            rows.append(
                dict(zip(("client", "pipeline"), self._names[source], strict=True))
                | {
                    "losses": losses,
                    "all_losses": float(now[source, 0]),
                    "margin": 1 - LOAD_BUCKETS[loads[-1]] if len(loads) else None,
                    "corrected": blocks[1] / sum(blocks) if sum(blocks) else None,
                }
            )
        return sorted(rows, key=_urgency)[:_MOST_SHOWN]


def _urgency(row: dict[str, Any]) -> tuple[float, ...]:
    margin = 2 if row["margin"] is None else row["margin"]
    return -row["losses"], margin, -(row["corrected"] or 0), -row["all_losses"]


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
