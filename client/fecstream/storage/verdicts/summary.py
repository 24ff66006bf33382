"""What a scrub found in a whole tree."""

import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fecstream.storage.places import Location
from fecstream.storage.verdicts.result import WORST_FIRST, Outcome, Result

_CLEAN_LISTED = 100
_ALWAYS: tuple[Outcome, ...] = (
    "lost",
    "error",
    "repairable",
    "repaired",
    "changed",
    "unprotected",
    "clean",
)


@dataclass
class Scrub:
    """What a scrub found in a whole tree.

    >>> with fecstream.open("a.fec", "wb") as file:
    ...     _ = file.write(b"precious")
    >>> found = fecstream.scrub(".")
    >>> found.counts["clean"], found.bytes, found.worst_margin
    (1, 8, 1.0)
    """

    path: str
    results: list[Result] = field(default_factory=list)
    """Worst margin first. Past a hundred, clean files may be only counted."""
    counts: dict[Outcome, int] = field(default_factory=lambda: Counter(dict.fromkeys(_ALWAYS, 0)))
    """`missing` and `moved` are listed with a store, and otherwise only if there are any."""
    bytes: int = 0
    corrected_symbols: int = 0
    worst_margin: float | None = None
    """None if no margin is known, or if all are whole but something could not be checked."""
    seconds: float = 0.0
    ended: float = 0.0
    """As a Unix time."""
    labels: dict[str, str] = field(default_factory=dict, repr=False, compare=False, kw_only=True)
    """What tells its metrics from those of another run with the same `path`."""

    def follow(self, results: Iterable[Result], keep_clean: bool, metrics: Location | None) -> None:
        """The metrics are written however the results end."""
        try:
            self._take(results, keep_clean)
        finally:
            if metrics is not None:
                self.write_metrics(metrics)

    def _take(self, results: Iterable[Result], keep_clean: bool) -> None:
        self.gather(results, keep_clean, with_store=bool(self.labels.get("location_of_store")))

    def gather(self, results: Iterable[Result], keep_clean: bool, with_store: bool) -> None:
        started, margins = time.monotonic(), set()
        if with_store:
            self.counts["missing"] = self.counts["moved"] = 0
        try:
            for result in results:
                self.counts[result.outcome] += 1
                if result.report:
                    self.bytes += result.size
                    self.corrected_symbols += result.report.corrected_symbols
                margins.add(result.margin)
                if keep_clean or result.outcome != "clean" or self.counts["clean"] <= _CLEAN_LISTED:
                    result.damage = {}  # A map can be large, and there may be millions.
                    self.results.append(result)
        except BaseException:
            self.counts["error"] += 1
            raise
        finally:
            self.worst_margin = worst_margin(margins, self.counts["error"])
            self.counts = Counter({o: self.counts[o] for o in WORST_FIRST if o in self.counts})
            self.results.sort(key=urgency)
            self.seconds, self.ended = time.monotonic() - started, time.time()

    def to_dict(self) -> dict[str, Any]:
        totals = {"bytes": self.bytes, "corrected_symbols": self.corrected_symbols}
        timing = {"worst_margin": self.worst_margin, "seconds": self.seconds}
        return {"path": self.path, "files": dict(self.counts), **totals, **timing}

    def write_metrics(self, path: Location) -> None:
        """For node_exporter's textfile collector."""
        from fecstream.storage.verdicts.metrics import loss_found, write_metrics

        found = loss_found(Path(path), self.labels, self.counts["lost"], self.ended, self._saw_all)
        gauges = self._gauges() | {"scrub_loss_found_timestamp_seconds": found}
        write_metrics(Path(path), {"path": self.path, **self.labels}, self.counts, gauges)

    @property
    def _saw_all(self) -> bool:
        """A tree with no protected data may be a disk that is not mounted."""
        return bool(self.bytes) and not self.counts["error"]

    def _gauges(self) -> dict[str, float | None]:
        return {
            "scrub_bytes": self.bytes,
            "scrub_corrected_symbols": self.corrected_symbols,
            "scrub_worst_margin_ratio": self.worst_margin,
            "scrub_duration_seconds": self.seconds,
            "scrub_last_run_timestamp_seconds": self.ended,
        }


def worst_margin(margins: Iterable[float | None], errors: int) -> float | None:
    worst = min((margin for margin in margins if margin is not None), default=None)
    return None if worst == 1 and errors else worst


def urgency(result: Result) -> tuple[bool, float, int]:
    margin = 1.0 if result.margin is None else result.margin
    return result.outcome != "lost", margin, WORST_FIRST.index(result.outcome)
