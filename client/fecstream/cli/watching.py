"""The metrics port of `receive`."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from fecstream.cli.console import say
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import Report

if TYPE_CHECKING:
    from fecstream.links.session import Session


@contextlib.contextmanager
def watching(
    address: str | None, exposed: bool, quiet: bool, session: "Session"
) -> Iterator[Callable[[Report, int], None]]:
    """Enter this before the session listens, so that its page can end on the result."""
    if address is None:
        yield lambda findings, overflows: None
        return
    from fecstream_proto.security import is_loopback, split_address
    from fecstream_server.monitoring.port import monitoring

    if not (exposed or is_loopback(split_address(address)[0])):
        raise FecError(
            f"{address!r} is beyond loopback, and the metrics port has no TLS; "
            "give --insecure-monitoring to allow that"
        )
    watch = _LinkWatch(session)
    with monitoring(watch.metrics, address, serves=False, link=watch.state) as taken:
        if not quiet:
            say(f"metrics and the live page are at http://{taken}/")
        try:
            yield watch.observe
        except (FecError, OSError) as error:
            # The page has no token, so it does not name files.
            watch.result = {"status": "failed", "summary": getattr(error, "strerror", None) or ""}
            raise
        watch.conclude()


class _LinkWatch:
    """The link's findings are early news, but the output has the last word on what is lost."""

    def __init__(self, session: "Session") -> None:
        from fecstream_server.monitoring.metrics import Metrics

        self._session, self._has_counted_loss = session, False
        self.result: dict[str, Any] | None = None
        self.metrics = Metrics()
        self.metrics.workers.add(1)
        self.metrics.set_phase("ready")

    def state(self) -> dict[str, Any]:
        if (session := self._session).taken is None:
            return {}
        return {
            "address": session.taken,
            "keyed": session.key is not None,
            "waiting": session.receiver.waiting,
            "mid_stream": session.receiver.is_mid_stream,
            "refusal": session.receiver.refusal,
            "written": session.output.written,
            "result": self.result,
        }

    def observe(self, findings: Report, overflows: int) -> None:
        output = self._session.output if self._session.taken else None
        if output and output.interrupted:  # To stop listening to a live stream loses nothing.
            findings = dataclasses.replace(findings, lost_ranges=[], truncated=False)
        self.metrics.record_link(findings, overflows)
        self._has_counted_loss |= findings.lost
        if output:
            self._count_loss_in(output.verdict)

    def conclude(self) -> None:
        report = self._session.report()
        self._count_loss_in(report)
        self.result = {
            "status": report.status,
            "verified": report.verified,
            "summary": report.summary(),
        }

    def _count_loss_in(self, verdict: Report) -> None:
        """One that the link did not show, as when a sender gives way to another."""
        if verdict.lost and not self._has_counted_loss:
            self._has_counted_loss = True
            ranges = verdict.lost_ranges.copy()
            loss = Report(lost_ranges=ranges, truncated=not ranges, unit=verdict.unit)
            self.metrics.record_link(loss)
