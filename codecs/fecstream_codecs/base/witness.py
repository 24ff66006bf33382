"""How decoding in a user's own process reaches its log and its metrics."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import ClassVar, Protocol

from fecstream_codecs.base.errors import printable
from fecstream_codecs.base.report import Report

_log = logging.getLogger("fecstream")
_CALLS_BETWEEN_COUNTS = 256
_CALM_LOAD = 0.5  # Up to this, no alert needs to know just when it was.


class Account(Protocol):
    pipeline: str

    def record_report(self, report: Report) -> None: ...
    def record_link(self, findings: Report) -> None: ...
    def note_unrecognised(self, error: Exception) -> None: ...


class Counts(Protocol):
    def add_clean(self, report: Report, pipeline: str) -> None: ...
    def add_calm(self, report: Report, pipeline: str) -> None: ...
    def label(self, pipeline: str) -> str: ...
    def account(self) -> Account: ...


class Witness:
    """Follows one stream or file. Simulations and a server's calls have none.

    It logs only if the program has a handler, since Python would otherwise print each warning.
    """

    counts: ClassVar[Counts | None] = None
    """Set by `fecstream.collector`."""
    _account: Account | None = None
    _untold: Report | None = None
    _link: tuple[Counter[str], Counter[str], Counter[str]] | None = None
    _calls, _told_at = 0, -math.inf

    def __init__(self, name: str = "", at_end: bool = False) -> None:
        """`at_end` gives one line for the whole stream."""
        self._name, self._at_end = name, at_end

    def see(self, report: Report, pipeline: str = "") -> None:
        """Count the findings on one portion, and keep any damage for `tell`."""
        if not (counts := Witness.counts) and not _log.hasHandlers():
            return
        is_clean = _is_clean(report)
        if counts and is_clean and not report.reception:
            counts.add_clean(report, pipeline)
        elif counts and report.load <= _CALM_LOAD and not report.lost:
            counts.add_calm(report, pipeline)
        elif counts:
            self._account_for(counts, pipeline).record_report(report)
        if not is_clean and _log.hasHandlers():
            self._keep(report)

    def _account_for(self, counts: Counts, pipeline: str = "") -> Account:
        self._account = self._account or counts.account()
        self._account.pipeline = counts.label(pipeline)
        return self._account

    def follow_link(self, total: Report, last: bool, overdue: Callable[[], int]) -> None:
        """Given a packet decoder's running report. A packet's time allows only a glance at it.

        `overdue` says how many of its missing packets may yet prove late.
        """
        if not Witness.counts and not _log.hasHandlers():
            return
        self._calls += 1
        messages = total.messages
        if self._link is None or self._link[0] is not messages:  # The report has started afresh.
            self._link = messages, Counter(), Counter()
        _, old_messages, old_packets = self._link
        has_lost = messages.get("lost", 0) != old_messages.get("lost", 0)
        has_lost |= last and total.lost and not messages["lost"]  # As with a wrong key.
        if not (has_lost or last or self._calls % _CALLS_BETWEEN_COUNTS == 0):
            return
        packets = total.packets - Counter(missing=overdue())
        news = Report(messages=messages - old_messages, packets=packets - old_packets)
        self._link = messages, messages.copy(), packets | old_packets
        news.unit, news.truncated = total.unit, last and total.truncated
        news.lost_ranges = total.lost_ranges[-1:] if has_lost else []
        if counts := Witness.counts:
            self._account_for(counts).record_link(news)
        if news.status != "clean":
            self._keep(news)
        self.tell(last)

    def _keep(self, report: Report) -> None:
        self._untold = self._untold or Report()
        self._untold.add(report)

    def tell(self, last: bool = False) -> None:
        """One line for what is kept. A lost group waits for its range, which comes later.

        Damage to raw data, frames and packets is routine, and gets one line a second at most.
        """
        if (report := self._untold) is None:
            return
        is_routine, now = not report.groups and not report.skipped_bytes, time.monotonic()
        awaits_range = report.groups["lost"] and not report.lost_ranges
        if last or not (self._at_end or awaits_range or (is_routine and now < self._told_at + 1)):
            self._untold, self._told_at = None, now
            level = logging.INFO if is_routine else logging.WARNING
            self._say(logging.ERROR if report.lost else level, report.summary(), report)

    def refuse(self, error: Exception) -> None:
        """The input is no container, which is how one looks that was wiped."""
        self.tell(last=True)
        if counts := Witness.counts:
            counts.account().note_unrecognised(error)
        self._say(logging.WARNING, str(error), None)

    def conclude(self, report: Report, verdict: str | None) -> None:
        """In place of `see` and `tell`, for a whole file with its verdict if that is not clean."""
        if counts := Witness.counts:
            self._account_for(counts).record_report(report)
        if verdict:
            self._say(logging.ERROR if report.lost else logging.WARNING, verdict, report)

    def _say(self, level: int, text: str, report: Report | None) -> None:
        if _log.hasHandlers():
            name = f"{printable(self._name)}: " if self._name else ""
            _log.log(level, "%s%s", name, text, extra={"report": report})


def _is_clean(report: Report) -> bool:
    """`Report.status` says the same, but takes a few percent of a small message's time."""
    if report.lost_ranges or report.truncated or report.skipped_bytes:
        return False
    for tally in report.codes.values():
        if tally.corrected_blocks or tally.uncorrectable_blocks:
            return False
    groups, frames = report.groups, report.reception
    if "repaired" in groups or "lost" in groups or frames:
        return not (groups["repaired"] or groups["lost"] or frames["lost"])
    return True
