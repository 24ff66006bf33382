"""What one call tells the metrics and the log."""

import logging
import math
import time

from fecstream_codecs.base.errors import FecError, UncorrectableError
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.portions import Portion
from fecstream_server import logs
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.refusals import reason_for
from fecstream_server.settings import OTHER


class CallAccount:
    def __init__(self, metrics: Metrics, method: str, peer: str) -> None:
        self._metrics, self._method, self._peer = metrics, method, peer
        self.client = self.pipeline = OTHER
        self.request_id = self.traceparent = ""
        """The caller's own text, which is never a metric's label."""
        self._started = time.monotonic()
        self._loss_logged, self._has_lost_group = -math.inf, False

    def record(self, operation: str, portion: Portion) -> None:
        self._metrics.record(operation, portion, self.client, self.pipeline)
        self.note_loss(portion.report)

    def record_link(self, findings: Report) -> None:
        self._metrics.record_link(findings)
        self.note_loss(findings)

    def note_loss(self, findings: Report | None) -> None:
        """Tell of it now, since a live stream may go on for days. One line a second at most."""
        if findings is None or not (findings.lost or findings.reception["lost"]):
            return
        # The range that a lost group leaves comes in a later portion, and is the same loss.
        count = findings.groups["lost"] + findings.reception["lost"] + findings.messages["lost"]
        if count or not self._has_lost_group:
            self._metrics.sources.losses.add(count or 1, self.client, self.pipeline)
        self._has_lost_group |= bool(findings.groups["lost"])
        if time.monotonic() - self._loss_logged >= 1:
            self._loss_logged = time.monotonic()
            self._log(logging.WARNING, "loss", findings.summary())

    def next_record(self) -> None:
        """In a batch, each record's loss is its own."""
        self._has_lost_group = False

    def close(self, code: str, error: FecError | None) -> None:
        """`code` is the name of the call's status."""
        seconds = time.monotonic() - self._started
        self._metrics.count_call(self._method, code, seconds)
        level, fields = logging.DEBUG, {}
        if isinstance(error, UncorrectableError):
            level = logging.WARNING
        elif error:
            level, fields = logging.INFO, {"reason": reason_for(error)}
            self._metrics.refusals.add(1, fields["reason"].lower())
        if logs.wanted(level):
            message = str(error or "the call ended")[:600]
            self._log(level, "call", message, code=code, seconds=round(seconds, 4), **fields)

    def _log(self, level: int, event: str, message: str, **fields: object) -> None:
        given = {"request_id": self.request_id, "traceparent": self.traceparent}
        logs.event(
            level,
            event,
            message,
            method=self._method,
            peer=self._peer,
            client=self.client,
            pipeline=self.pipeline,
            **{name: text for name, text in given.items() if text},
            **fields,
        )
