"""What one call tells the metrics and the log."""

import logging
import math
import time

from fecstream_codecs.base.errors import FecError, UncorrectableError
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.portions import Portion
from fecstream_server import logs
from fecstream_server.monitoring.decoding import StreamAccount
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.refusals import reason_for


class CallAccount(StreamAccount):
    def __init__(self, metrics: Metrics, method: str, peer: str) -> None:
        super().__init__(metrics)
        self._metrics, self._method, self._peer = metrics, method, peer
        self.traceparent = ""
        self._started, self._loss_logged = time.monotonic(), -math.inf

    def record(self, operation: str, portion: Portion) -> None:
        self._metrics.bytes.add(len(portion.data), operation, "out")
        if portion.seconds:
            self._metrics.seconds.observe(portion.seconds, operation)
        if portion.report is not None:
            self.record_report(portion.report)

    def note_loss(self, findings: Report | None) -> None:
        """Tell of it now, since a live stream may go on for days. One line a second at most."""
        super().note_loss(findings)
        if findings and findings.lost and time.monotonic() - self._loss_logged >= 1:
            self._loss_logged = time.monotonic()
            self.log(logging.WARNING, "loss", findings.summary())

    def close(self, code: str, error: FecError | None) -> None:
        """`code` is the name of the call's status."""
        seconds = time.monotonic() - self._started
        self._metrics.count_call(self._method, code, seconds)
        level, fields = logging.DEBUG, {}
        if isinstance(error, UncorrectableError):
            if not self.has_lost:  # As before a checkpoint, on a replica that died unscraped.
                self._lose("stretch", 1, str(error))
        elif error:
            level, fields = logging.INFO, {"reason": reason_for(error)}
            self._metrics.refusals.add(1, fields["reason"].lower())
            if fields["reason"] == "FORMAT":
                self.note_unrecognised(error)
        # A Verify, a batch or a link ends with OK whatever it has lost.
        alarms = self.alarms()
        if logs.wanted(level := logging.WARNING if alarms else level):
            message = str(error or "; ".join(alarms) or "the call ended")[:600]
            self.log(level, "call", message, code=code, seconds=round(seconds, 4), **fields)

    def log(self, level: int, event: str, message: str, **fields: object) -> None:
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
