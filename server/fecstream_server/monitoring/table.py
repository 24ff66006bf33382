"""Numbers that several processes add to, and one reads out as Prometheus metrics.

Each series is a column of a table in shared memory, and each process has a row. A worker's counts
outlive it, and its successor carries on in the same row. All declare the same series in the same
order, and so agree on the columns.

prometheus_client's multiprocess mode does not fit. It is switched on by an environment variable,
before the library is imported, for every metric in the process, so a program that embeds the
server would have its own changed. It needs a writable folder, which must be wiped between runs and
gains files for each worker that dies. Each count takes it three to five times as long. And its
totals come from parsing all those files, which takes milliseconds where ours take microseconds.
"""

import bisect
import contextlib
import itertools
import json
import mmap
import os
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from prometheus_client import core
from prometheus_client.utils import floatToGoString

Totals = NDArray[np.float64]

MOST_COLUMNS = 2**20
"""Those that are never declared take addresses, but no memory."""
NOTE_BYTES = 2**18


class Table:
    """Row 0 belongs to the first process. With workers, they have the others and share `file`."""

    def __init__(self, rows: int = 1, own_row: int = 0, file: int | None = None) -> None:
        self.families: list[Counter] = []
        self.width = 0
        self.peaks: list[int] = []
        """The columns of which the largest counts, and not the sum."""
        self.lock = threading.Lock()
        self._file, self._size = file, rows * (8 * MOST_COLUMNS + NOTE_BYTES)
        if file is not None and own_row == 0:
            os.ftruncate(file, self._size)
        shared = file is not None and np.frombuffer(mmap.mmap(file, self._size), np.uint8)
        memory = (np.zeros(self._size, np.uint8) if shared is False else shared).reshape(rows, -1)
        self._rows = memory[:, NOTE_BYTES:].view(np.float64)
        self.own: Any = self._rows[own_row].data
        self.notes = memory[:, :NOTE_BYTES]
        """Room in each row for what is not a number."""
        self.own_notes = self.notes[own_row]

    def agree_on(self, names: list[list[str]]) -> list[list[str]]:
        """All that any process has proposed, these too, in one order. They follow the rows."""
        if self._file is None:
            return names
        os.lockf(self._file, os.F_LOCK, 0)
        try:
            end = os.fstat(self._file).st_size
            lines = os.pread(self._file, end - self._size, self._size).splitlines()
            known = set(lines)
            new = [line for name in names if (line := json.dumps(name).encode()) not in known]
            os.pwrite(self._file, b"".join(line + b"\n" for line in new), end)
        finally:
            os.lockf(self._file, os.F_ULOCK, 0)
        return [json.loads(line) for line in lines + new]

    def totals(self) -> Totals:
        with self.lock:
            totals: Totals = self._rows[:, : self.width].sum(axis=0)
            totals[self.peaks] = self._rows[:, self.peaks].max(axis=0)
        return totals

    def clear_gauges(self, row: int) -> None:
        for family in self.families:
            if isinstance(family, Gauge):
                self._rows[row, list(family.columns.values())] = 0

    def export(self, totals: Totals) -> Iterator[core.Metric]:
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
        return float(totals[self._having(totals, wanted)].sum())

    def cells(self, totals: Totals) -> Totals:
        """All its columns, with a row for each series in the order of `columns`."""
        return totals[np.add.outer(self._having(totals, ()), range(self._span))]

    def series(self, totals: Totals) -> list[tuple[tuple[str, ...], int]]:
        """Label values and columns, but for any that were declared after `totals` were taken."""
        return [series for series in self.columns.copy().items() if series[1] < len(totals)]

    def _having(self, totals: Totals, wanted: Sequence[str]) -> NDArray[np.intp]:
        series, labels = self.columns.copy(), set(wanted)
        if wanted:
            series = {values: at for values, at in series.items() if labels.issubset(values)}
        columns = np.fromiter(series.values(), np.intp)
        return columns[columns < len(totals)]

    def export(self, totals: Totals) -> core.Metric:
        family = self._kind(self._name, self._meaning, labels=self._labels)
        for values, column in self.series(totals):
            family.add_metric(values, *self._sample(totals[column : column + self._span]))
        exported: core.Metric = family
        return exported

    def _sample(self, cells: Totals) -> tuple[Any, ...]:
        return (float(cells[0]),)


class Gauge(Counter):
    _kind = core.GaugeMetricFamily

    def set(self, value: float, *values: str) -> None:
        self._table.own[self.columns[values]] = value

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
        self._table.peaks += range(self._table.width, self._table.width + self._span)
        super().declare(*values)

    def observe(self, value: float, *values: str) -> None:
        if value:
            column, own = self.columns[values], self._table.own
            with self._table.lock:
                own[column] = max(own[column], value)


class RecentMargin(Peak):
    """The least margin of the last minute, exactly, or 2 if nothing was decoded.

    Periods take a series' columns in turn. A cell holds twice its period's number plus the load, so
    the largest value is the worst load of the latest period, and nothing ever needs clearing:
    a load of 0.25 in period 1000 is 2000.25, which displaces 1986.75 from seven periods before.
    """

    SECONDS = 60
    _NOTHING = 2.0  # It is never the least. `plan --from` takes no infinity, nor NaN.

    def __init__(
        self, table: Table, name: str, meaning: str, period: int, **labels: Iterable[str]
    ) -> None:
        self._period, self._span = period, self.SECONDS // period + 1
        super().__init__(table, name, meaning, **labels)

    def observe(self, value: float, *values: str) -> None:
        """`value` is a load."""
        period, own = int(time.time() // self._period), self._table.own
        column, cell = self.columns[values] + period % self._span, 2 * period + value
        if cell > own[column]:
            with self._table.lock:
                own[column] = max(own[column], cell)

    def least(self, totals: Totals, *values: str, since: float | None = None) -> float | None:
        """`since` is a time in the last minute. All of the period that holds it counts."""
        column = self.columns[values]
        return self._least(totals[column : column + self._span], since)

    def _least(self, cells: Totals, since: float | None = None) -> float | None:
        first = (since or time.time() - self.SECONDS) // self._period
        loads = [cell % 2 for cell in cells.tolist() if cell >= 2 * first]
        return round(1 - max(loads), 5) if loads else None

    def _sample(self, cells: Totals) -> tuple[Any, ...]:
        return (self._NOTHING if (margin := self._least(cells)) is None else margin,)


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

    def observe(self, value: float, *values: str, times: int = 1) -> None:
        column, own = self.columns[values], self._table.own
        with self._table.lock:
            own[column + bisect.bisect_left(self.bounds, value)] += times
            own[column + len(self.bounds)] += value * times

    def counts(self, totals: Totals, *wanted: str) -> Totals:
        """How many fell in each bucket."""
        columns = np.add.outer(self._having(totals, wanted), range(len(self.bounds)))
        counts: Totals = totals[columns].sum(axis=0)
        return counts

    def _sample(self, cells: Totals) -> tuple[Any, ...]:
        names = map(floatToGoString, self.bounds)
        return list(zip(names, cells[:-1].cumsum().tolist(), strict=True)), float(cells[-1])
