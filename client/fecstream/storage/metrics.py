"""A scrub's findings, for node_exporter's textfile collector."""

from pathlib import Path
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from fecstream import files
from fecstream_codecs.errors import printable

if TYPE_CHECKING:
    from fecstream.storage.summary import Scrub


def write_metrics(scrub: "Scrub", path: Path) -> None:
    registry, root = CollectorRegistry(), printable(scrub.path)

    def gauge(name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"fecstream_scrub_{name}", meaning, ["path", *labels], registry=registry)

    outcomes = gauge("files", "Files by what the last scrub found.", "outcome")
    for outcome, count in scrub.counts.items():
        outcomes.labels(root, outcome).set(count)
    for name, meaning, value in (
        ("bytes", "Protected data that the last scrub checked.", scrub.bytes),
        (
            "corrected_symbols",
            "Symbols that it found wrong and can correct.",
            scrub.corrected_symbols,
        ),
        (
            "worst_margin_ratio",
            "Correcting power that its worst word had left.",
            scrub.worst_margin,
        ),
        ("duration_seconds", "How long it took.", scrub.seconds),
        ("last_run_timestamp_seconds", "When it ended.", scrub.ended),
    ):
        gauge(name, meaning).labels(root).set(value)
    with files.whole_file(path, overwrite=True) as out:
        files.write_all(out, generate_latest(registry))
