"""A scrub's findings, for node_exporter's textfile collector."""

import contextlib
from collections.abc import Mapping
from pathlib import Path

from prometheus_client import CollectorRegistry, Gauge, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from fecstream import file_calls, files
from fecstream.storage.verdicts.result import Outcome
from fecstream_codecs.base.errors import printable

_MEANINGS = {
    "scrub_files": "Files by what the last scrub found.",
    "scrub_bytes": "Protected data that the last scrub checked.",
    "scrub_corrected_symbols": "Symbols that it found wrong and can correct.",
    "scrub_worst_margin_ratio": "Correcting power that its worst word had left.",
    "scrub_duration_seconds": "How long it took.",
    "scrub_last_run_timestamp_seconds": "When it ended.",
    "scrub_loss_found_timestamp_seconds": "When a loss was found that is not known to be mended.",
    "maintain_held": "1 if the last nightly run held the changes that it found.",
    "maintain_oldest_check_age_seconds": "For how long a volume had gone unchecked when it ended.",
}


def loss_found(
    path: Path, labels: Mapping[str, str], lost: int, ended: float, saw_all: bool
) -> float | None:
    """Goes on from the file's last run, since one that could not look must not clear a loss.

    Nights that find 1 lost file, then no store, then 1, 2 and 0, give the times of the first,
    the first, the first and the fourth, and then None.
    """
    earlier, location = {}, printable(labels.get("location", ""))
    with contextlib.suppress(OSError, ValueError):
        families = text_string_to_metric_families(path.read_text("utf-8") if path.is_file() else "")
        earlier = {
            sample.labels.get("outcome", sample.name): sample.value
            for family in families
            for sample in family.samples
            if sample.labels.get("location", "") == location
        }
    found = earlier.get("fecstream_scrub_loss_found_timestamp_seconds")
    if not lost:
        return None if saw_all else found
    return ended if not found or 0 < earlier.get("lost", 0) < lost else found


def write_metrics(
    path: Path,
    labels: Mapping[str, str],
    counts: Mapping[Outcome, int],
    values: Mapping[str, float | None],
) -> None:
    """A value that is not known is left out."""
    registry, run = CollectorRegistry(), list(map(printable, labels.values()))

    def gauge(name: str, *more: str) -> Gauge:
        return Gauge(f"fecstream_{name}", _MEANINGS[name], [*labels, *more], registry=registry)

    outcomes = gauge("scrub_files", "outcome")
    for outcome, count in counts.items():
        outcomes.labels(*run, outcome).set(count)
    for name, value in values.items():
        if value is not None:
            gauge(name).labels(*run).set(value)
    with files.whole_output(path, overwrite=True) as out:
        files.write_all(out, generate_latest(registry))
        if path.is_file():  # The exporter is another user, and must go on reading it.
            file_calls.set_owner(out.fileno(), status := path.stat())
            file_calls.set_mode(out.fileno(), status.st_mode & 0o777)
