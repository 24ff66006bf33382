"""A scrub's findings, for node_exporter's textfile collector."""

from collections.abc import Mapping
from pathlib import Path

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from fecstream import file_calls, files
from fecstream.storage.verdicts.result import Outcome
from fecstream_codecs.base.errors import printable

_GAUGES = {
    "bytes": "Protected data that the last scrub checked.",
    "corrected_symbols": "Symbols that it found wrong and can correct.",
    "worst_margin_ratio": "Correcting power that its worst word had left.",
    "duration_seconds": "How long it took.",
    "last_run_timestamp_seconds": "When it ended.",
}


def write_metrics(
    path: Path, tree: str, counts: Mapping[Outcome, int], **values: float | None
) -> None:
    """`values` has one for each gauge. One that is not known is left out."""
    registry, root = CollectorRegistry(), printable(tree)

    def gauge(name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"fecstream_scrub_{name}", meaning, ["path", *labels], registry=registry)

    outcomes = gauge("files", "Files by what the last scrub found.", "outcome")
    for outcome, count in counts.items():
        outcomes.labels(root, outcome).set(count)
    for name, meaning in _GAUGES.items():
        if (value := values[name]) is not None:
            gauge(name, meaning).labels(root).set(value)
    with files.whole_output(path, overwrite=True) as out:
        files.write_all(out, generate_latest(registry))
        if path.is_file():  # The exporter is another user, and must go on reading it.
            file_calls.set_owner(out.fileno(), status := path.stat())
            file_calls.set_mode(out.fileno(), status.st_mode & 0o777)
