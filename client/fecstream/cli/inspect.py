from typing import Any

import typer

from fecstream.cli import ends, options
from fecstream.cli.console import Exit, show_json, show_table


def inspect(
    path: options.Input = ends.STANDARD,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Show how a container was made and what state it is in."""
    from fecstream.engine import Decoder
    from fecstream.local import run
    from fecstream_codecs.container.descriptor import VERSION

    decoder = Decoder(salvage=True, threads=threads)
    with ends.reading(path, quiet) as source:
        size = sum(piece.gap + len(piece.data) for piece in run(decoder, source.chunks))
    facts: dict[str, Any] = {"path": path}
    if descriptor := decoder.descriptor:
        facts |= {
            "format_version": VERSION,
            "pipeline": descriptor.pipeline.replace("|", " | "),
            "stream_id": descriptor.stream_id.hex(),
            "group_bytes": descriptor.group_size,
            "frame_bytes": descriptor.frame_size,
        }
    overhead = source.size / size - 1 if size and not decoder.report.truncated else None
    facts |= {"data_bytes": size, "encoded_bytes": source.size, "overhead": overhead}
    report = decoder.report.to_dict()
    if as_json:
        show_json(facts | report)
    else:
        facts |= {name: report[name] for name in ("groups", "frames", "blocks")}
        facts["verdict"] = decoder.report.summary(repaired="damaged but repairable")
        show_table((name.replace("_", " "), _text(value)) for name, value in facts.items())
    raise typer.Exit(Exit.LOST if decoder.report.lost else Exit.RIGHT)


def _text(value: object) -> str:
    match value:
        case dict():
            return ", ".join(f"{count:,} {outcome}" for outcome, count in value.items())
        case float():
            return f"{value:.1%}"
        case int():
            return f"{value:,}"
    return "unknown" if value is None else str(value)
