"""What /status.json holds, which is all that the live page knows."""

import dataclasses
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from fecstream_codecs.base.reception import RECEPTION_OUTCOMES
from fecstream_codecs.base.report import GROUP_OUTCOMES, MESSAGE_OUTCOMES, PACKET_OUTCOMES
from fecstream_server.monitoring.incidents import UNRECOGNISED, Incident
from fecstream_server.monitoring.metrics import BUILD, OPERATIONS, Metrics
from fecstream_server.monitoring.rows import SourceRows
from fecstream_server.monitoring.sources import BLOCK_OUTCOMES
from fecstream_server.monitoring.table import Totals
from fecstream_server.refusals import CODES

_SAMPLES = 301  # Five minutes, a second apart.
_NOT_ERRORS = ("OK", "Canceled", "OutOfRange")
Json = dict[str, Any]


@dataclasses.dataclass
class Entrance:
    """What a client needs to get in, for the command that the idle page offers."""

    address: str | None = None
    """Set once it is known which port was taken."""
    tls: bool = False
    client_certificate: bool = False
    token: bool = False


class StatusHistory:
    """Running totals of the headline figures, so that a page has charts as soon as it opens."""

    def __init__(
        self, metrics: Metrics, serves: bool, service: Entrance | None, link: Callable[[], Json]
    ) -> None:
        self._metrics, self._serves, self._service, self._link = metrics, serves, service, link
        self._rows, self._lock = SourceRows(metrics.sources), threading.Lock()
        self._samples = deque([self._sample(metrics.table.totals(), None)], _SAMPLES)
        self._stopped = threading.Event()

    def keep_sampling(self) -> None:
        while not self._stopped.wait(1):
            self._take_sample()

    def stop(self) -> None:
        self._take_sample()
        self._stopped.set()

    def _take_sample(self) -> None:
        with self._lock:
            totals = self._metrics.table.totals()
            self._samples.append(self._sample(totals, self._samples[-1]["time"]))
            self._rows.update(time.time(), totals)

    def status(self, since: float | None, with_request_ids: bool) -> Json:
        """If `since` is the time of a sample, the caller has those before it."""
        metrics, stopped = self._metrics, self._stopped.is_set()
        with self._lock:
            totals, samples = metrics.table.totals(), list(self._samples)
            now = self._sample(totals, None)
            sources = self._rows.update(now["time"], totals)
        first = next((at for at, sample in enumerate(samples) if sample["time"] == since), 0)
        unrecognised = metrics.sources.last_unrecognised.cells(totals).max()
        return {
            "build": BUILD,
            "bounds": {
                "load": metrics.sources.load.bounds[:-1],
                "seconds": metrics.seconds.bounds[:-1],
            },
            "samples": samples[first:],
            "serves": self._serves,
            "sources": sources,
            "now": now,
            "started": metrics.started,
            "phase": "stopped" if stopped else metrics.phase,
            "workers": metrics.workers.total(totals),
            "service": self._service and dataclasses.asdict(self._service),
            "link": self._link(),
            "losses_by_kind": metrics.losses_by_kind(totals),
            "last_loss": metrics.last_loss(totals),
            "last_unrecognised": unrecognised or None,
            "incidents": [_told(each, with_request_ids) for each in metrics.incidents.recent()],
            "inherited_incidents": [each._asdict() for each in metrics.inherited],
            "shows_request_ids": with_request_ids,
        }

    def _sample(self, totals: Totals, since: float | None) -> Json:
        """Its margin is the least `since` then, or in the last minute."""
        metrics = self._metrics
        handled = metrics.handled.total
        calls = handled(totals)
        refusals = {
            reason: metrics.refusals.total(totals, reason) for reason in map(str.lower, CODES)
        }
        return {
            "time": time.time(),
            **{f"{o}_blocks": metrics.blocks.total(totals, o) for o in BLOCK_OUTCOMES},
            **{f"{o}_groups": metrics.groups.total(totals, o) for o in GROUP_OUTCOMES},
            **{f"{o}_bytes": metrics.bytes.total(totals, o, "in") for o in OPERATIONS},
            **{f"{o}_seconds": metrics.seconds.counts(totals, o).tolist() for o in OPERATIONS},
            **{f"{o}_packets": metrics.packets.total(totals, o) for o in PACKET_OUTCOMES},
            **{f"{o}_messages": metrics.messages.total(totals, o) for o in MESSAGE_OUTCOMES},
            **{f"{o}_frames": metrics.received.total(totals, o) for o in RECEPTION_OUTCOMES},
            "lock_losses": metrics.lock_losses.total(totals),
            "overflows": metrics.overflows.total(totals),
            "load": metrics.sources.load.counts(totals).tolist(),
            "margin": metrics.margin.least(totals, since=since),
            "active": metrics.active.total(totals),
            "calls": calls,
            "losses": metrics.losses.total(totals),
            "unrecognised": metrics.sources.unrecognised.total(totals),
            "errors": calls - sum(handled(totals, code) for code in _NOT_ERRORS),
            "refusals": {reason: count for reason, count in refusals.items() if count},
        }


def _told(incident: Incident, with_request_ids: bool) -> Json:
    """A report's summary is only counts, but a refusal may quote the input."""
    hidden = ("request_id", "summary") if incident.kind == UNRECOGNISED else ("request_id",)
    return incident._asdict() | dict.fromkeys(() if with_request_ids else hidden, "")
