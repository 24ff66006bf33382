"""Keeps a stream of bytes from closing over a hole, for callers that get nothing but the bytes."""

from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.formats.packets.assembly import Delivery
from fecstream_codecs.formats.packets.layout import Label

_MOST_ZEROS = 64 * 1024 * 1024


class Continuity:
    """Bytes stop for good at a loss, or when another stream cuts in. `salvage` goes on instead,
    with zeros for what is lost. Messages always pass.
    """

    def __init__(self, report: Report, salvage: bool) -> None:
        self._report, self._salvage = report, salvage
        self._label: Label | None = None
        self._position = 0
        self._stopped = False

    def check(self, deliveries: list[Delivery]) -> list[Delivery]:
        return [
            delivery._replace(parts=self._bytes(delivery))
            if delivery.label.byte_stream
            else delivery
            for delivery in deliveries
        ]

    def _bytes(self, delivery: Delivery) -> list[bytes]:
        if self._stopped:
            return []
        if delivery.label != self._label:
            if self._label and not self._may_go_on(UNKNOWN_END):
                return []
            self._label, self._position = delivery.label, 0
        start = delivery.lost[1] if delivery.lost else delivery.position
        zeros = 0
        if start != self._position or delivery.lost:
            if not self._may_go_on(start):
                return []
            # A live stream that is joined late has no hole in it.
            if start != UNKNOWN_END and (self._position or not delivery.label.delay):
                zeros = max(0, start - self._position)
            elif start != UNKNOWN_END:
                self._report.note("late_start", start)
        if zeros > _MOST_ZEROS:
            return self._stop()
        self._position = start + sum(map(len, delivery.parts))
        if delivery.ended:
            self._label = None
        return [bytes(zeros), *delivery.parts] if zeros else delivery.parts

    def _may_go_on(self, gap_end: int) -> bool:
        self._report.lose(self._position, gap_end)
        if not self._salvage:
            self._stop()
        return self._salvage

    def _stop(self) -> list[bytes]:
        self._report.lose(self._position, UNKNOWN_END)
        self._stopped = True
        return []
