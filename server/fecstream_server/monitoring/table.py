"""Numbers that several processes add to, and one reads out as Prometheus metrics.

Every series is known from the start, so each is a column of a table in shared memory, and each
process has a row. A worker's counts outlive it, and its successor carries on in the same row.

prometheus_client's multiprocess mode does not fit. It is switched on by an environment variable,
before the library is imported, for every metric in the process, so a program that embeds the
server would have its own changed. It needs a writable folder, which must be wiped between runs and
gains files for each worker that dies. Each count takes it three to five times as long. And its
totals come from parsing all those files, which takes milliseconds where ours take microseconds.
"""

import bisect
import contextlib
import itertools
import mmap
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from prometheus_client import core
from prometheus_client.utils import floatToGoString

Totals = NDArray[np.float64]


class Table:
    def __init__(self) -> None:
        self.families: list[Counter] = []
        self.width = 0
        self.peaks: list[int] = []
        """The columns of which the largest counts, and not the sum."""
        self.lock = threading.Lock()

    def attach(self, rows: int, own_row: int, file: int | None) -> None:
        """Once all the families are declared."""
        size = 8 * rows * self.width
        if file is not None and own_row == 0:
            os.ftruncate(file, size)
        memory = mmap.mmap(-1 if file is None else file, size)
        self._rows = np.frombuffer(memory, np.float64).reshape(rows, self.width)
        self.own: Any = self._rows[own_row].data

    def totals(self) -> Totals:
        with self.lock:
            totals: Totals = self._rows.sum(axis=0)
            totals[self.peaks] = self._rows[:, self.peaks].max(axis=0)
        return totals

    def clear_gauges(self, row: int) -> None:
        for family in self.families:
            if isinstance(family, Gauge):
                self._rows[row, list(family.columns.values())] = 0

    def collect(self) -> Iterator[core.Metric]:
        totals = self.totals()
        return (family.export(totals) for family in self.families)


class Counter:
    _kind: Any = core.CounterMetricFamily
    _span = 1

    def __init__(self, table: Table, name: str, meaning: str, **labels: Iterable[str]) -> None:
        self._table, self._name, self._meaning, self._labels = table, name, meaning, list(labels)
        self.columns: dict[tuple[str, ...], int] = {}
        for values in itertools.product(*labels.values()):
            self.declare(*values)
        table.families.append(self)

    def declare(self, *values: str) -> None:
        self.columns[values] = self._table.width
        self._table.width += self._span

    def add(self, amount: float, *values: str) -> None:
        if amount:
            with self._table.lock:
                self._table.own[self.columns[values]] += amount

    def total(self, totals: Totals, *wanted: str) -> float:
        """The sum of the series that have all these label values."""
        return float(totals[self._having(wanted)].sum())

    def cells(self, totals: Totals) -> Totals:
        """All its columns, with a row for each series in the order of `columns`."""
        first = next(iter(self.columns.values()))
        return totals[first : first + self._span * len(self.columns)].reshape(-1, self._span)

    def _having(self, wanted: Sequence[str]) -> list[int]:
        return [at for values, at in self.columns.items() if set(wanted).issubset(values)]

    def export(self, totals: Totals) -> core.Metric:
        family = self._kind(self._name, self._meaning, labels=self._labels)
        for values, column in self.columns.items():
            family.add_metric(values, *self._sample(totals[column : column + self._span]))
        exported: core.Metric = family
        return exported

    def _sample(self, cells: Totals) -> tuple[Any, ...]:
        return (cells[0],)


class Gauge(Counter):
    _kind = core.GaugeMetricFamily

    @contextlib.contextmanager
    def counting(self, *values: str) -> Iterator[None]:
        self.add(1, *values)
        try:
            yield
        finally:
            self.add(-1, *values)


class Peak(Counter):
    """The largest value that any process has seen."""

    _kind = core.GaugeMetricFamily

    def declare(self, *values: str) -> None:
        self._table.peaks.append(self._table.width)
        super().declare(*values)

    def observe(self, value: float, *values: str) -> None:
        if value:
            column, own = self.columns[values], self._table.own
            with self._table.lock:
                own[column] = max(own[column], value)


class Histogram(Counter):
    """A series takes a column for each bucket, and one more for the sum."""

    _kind = core.HistogramMetricFamily

    def __init__(
        self,
        table: Table,
        name: str,
        meaning: str,
        bounds: Sequence[float],
        **labels: Iterable[str],
    ) -> None:
        self.bounds = (*bounds, float("inf"))
        self._span = len(self.bounds) + 1
        super().__init__(table, name, meaning, **labels)

    def observe(self, value: float, *values: str) -> None:
        column, own = self.columns[values], self._table.own
        with self._table.lock:
            own[column + bisect.bisect_left(self.bounds, value)] += 1
            own[column + len(self.bounds)] += value

    def counts(self, totals: Totals, *wanted: str) -> Totals:
        """How many fell in each bucket."""
        counts: Totals = totals[np.add.outer(self._having(wanted), range(len(self.bounds)))].sum(0)
        return counts

    def _sample(self, cells: Totals) -> tuple[Any, ...]:
        names = map(floatToGoString, self.bounds)
        return list(zip(names, cells[:-1].cumsum(), strict=True)), cells[-1]
