"""Fetching what a channel is estimated from: a damaged container, or a server's metrics."""

import http.client
import math
import os
import urllib.parse
import urllib.request
from io import FileIO

from prometheus_client.parser import text_string_to_metric_families

from fecstream import files
from fecstream.storage.places.addresses import Url, masked
from fecstream_codecs.analysis.planning import survey
from fecstream_codecs.analysis.planning.estimation import PEAKS, ChannelTotals, Estimate
from fecstream_codecs.base.errors import FecError, printable
from fecstream_proto.security import is_loopback

_MOST_METRICS, _SECONDS = 16 * 1024 * 1024, 10


def is_url(source: str | os.PathLike[str]) -> bool:
    return isinstance(source, str) and source.lower().startswith(("http://", "https://"))


def estimate(source: str | os.PathLike[str]) -> Estimate:
    if is_url(source):
        return _from_metrics(str(source))
    with FileIO(source) as file:
        return survey.from_container(files.read_chunks(file))


def _from_metrics(url: str) -> Estimate:
    if Url.parse(url).login:  # urllib would take the password for a port, and quote it.
        raise FecError(f"cannot read {printable(masked(url))}: a login is not supported here")
    try:
        parts = urllib.parse.urlsplit(url)
        # The server's front page is for people.
        address = parts._replace(path="/metrics").geturl() if parts.path in ("", "/") else url
        direct = [urllib.request.ProxyHandler({})] if is_loopback(parts.hostname or "") else []
        with urllib.request.build_opener(*direct).open(address, timeout=_SECONDS) as response:
            page = response.read(_MOST_METRICS + 1)
    except (OSError, ValueError, http.client.HTTPException) as error:
        reason = printable(str(getattr(error, "reason", error)))
        raise FecError(f"cannot read {printable(url)}: {reason}") from None
    if len(page) > _MOST_METRICS:
        raise FecError(f"{printable(url)} sends more than the limit of 16 MiB")
    try:
        families = text_string_to_metric_families(page.decode())
        samples = [s for family in families for s in family.samples if "fecstream_" in s.name]
    except (ValueError, IndexError):
        samples = []
    if not samples or not all(0 <= sample.value < math.inf for sample in samples):
        raise FecError(f"{printable(url)} does not show the metrics of a fecstream server")

    def values(name: str, **labels: str) -> list[float]:
        named = (sample for sample in samples if sample.name == f"fecstream_{name}")
        return [sample.value for sample in named if labels.items() <= sample.labels.items()]

    if not values("channel_seen_total"):
        raise _no_bound("this server is too old to tell flips, holes and slips apart")
    totals = ChannelTotals()
    for name, zero in vars(ChannelTotals()).items():
        if name in PEAKS:
            value = max(values("channel_worst", what=name), default=0)
        else:
            value = sum(values("channel_seen_total", what=name))
        setattr(totals, name, type(zero)(value))
    decoded = sum(values("bytes_total", operation="decode", direction="in"))
    if not decoded:
        raise FecError("the server has decoded nothing yet, so its counters show no channel")
    if totals.size < decoded / 2:
        raise _no_bound(
            "most of what the server has decoded was raw, in packets or unreadable, "
            "and only containers show what a channel did to them"
        )
    estimate = totals.estimate()
    estimate.evidence.append("this covers all the server's clients since it started")
    return estimate


def _no_bound(reason: str) -> FecError:
    return FecError(f"{reason}, so no bound can be given; use --from FILE or --channel")
