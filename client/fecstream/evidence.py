"""Fetching what a channel is estimated from: a damaged container, or a server's metrics."""

import http.client
import math
import os
import urllib.parse
import urllib.request
from io import FileIO

from prometheus_client.parser import text_string_to_metric_families

from fecstream import files
from fecstream_codecs.analysis.planning import estimation
from fecstream_codecs.analysis.planning.counters import Counters
from fecstream_codecs.analysis.planning.estimation import Estimate
from fecstream_codecs.base.errors import FecError, printable

_MOST_METRICS, _SECONDS = 16 * 1024 * 1024, 10


def is_url(source: str | os.PathLike[str]) -> bool:
    return isinstance(source, str) and source.lower().startswith(("http://", "https://"))


def estimate(source: str | os.PathLike[str]) -> Estimate:
    if is_url(source):
        return _counters(str(source)).estimate()
    with FileIO(source) as file:
        return estimation.from_container(files.read_chunks(file))


def _counters(url: str) -> Counters:
    try:
        parts = urllib.parse.urlsplit(url)
        # The server's front page is for people.
        address = parts._replace(path="/metrics").geturl() if parts.path in ("", "/") else url
        with urllib.request.urlopen(address, timeout=_SECONDS) as response:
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

    def total(name: str, **labels: str) -> float:
        return sum(
            sample.value
            for sample in samples
            if sample.name == f"fecstream_{name}_total" and labels.items() <= sample.labels.items()
        )

    return Counters(
        total("bytes", operation="decode", direction="in"),
        total("corrected_symbols"),
        total("blocks"),
        total("blocks", outcome="uncorrectable"),
        total("frames"),
        total("frames") - total("frames", outcome="intact"),
        total("groups"),
        total("groups") - total("groups", outcome="clean"),
    )
