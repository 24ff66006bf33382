"""A scrub's findings, for node_exporter's textfile collector."""

from collections.abc import Mapping
from pathlib import Path

from prometheus_client import CollectorRegistry, Gauge, generate_latest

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
    "maintain_held": "1 if the last nightly run held the changes that it found.",
    "maintain_oldest_check_age_seconds": "For how long a volume had gone unchecked when it ended.",
}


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
