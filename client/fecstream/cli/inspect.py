from typing import TYPE_CHECKING

import typer

from fecstream.cli import ends, options
from fecstream.cli.console import Exit, show, show_json, show_table
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.errors import FecError, printable

if TYPE_CHECKING:
    from fecstream_codecs.formats.damage import Damage

_WIDTH, _RANGES_SHOWN = 64, 4


def inspect(
    path: options.Input = ends.STANDARD,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Show how a container, a file with a sidecar or a shard was made, and where it is damaged."""
    result = _examine(path, threads, quiet)
    if result.outcome == "error":
        raise FecError(f"{printable(path)}: {result.details}")
    if as_json:
        damage = {name: found.ranges for name, found in result.damage.items()}
        show_json(result.to_dict() | {"damage": damage})
    else:
        facts = {"path": result.path, "kind": result.kind, "data_bytes": result.size}
        facts |= {name: fact for name, fact in result.facts.items() if not isinstance(fact, list)}
        if result.report:
            report = result.report.to_dict()
            facts |= {name: report[name] for name in ("groups", "frames", "blocks")}
        facts["verdict"] = result.verdict()
        show_table((name.replace("_", " "), _text(value)) for name, value in facts.items())
        _draw(result.damage)
    raise typer.Exit(Exit.LOST if result.outcome == "lost" else Exit.RIGHT)


def _examine(path: str, threads: int, quiet: bool) -> Result:
    from fecstream.storage.api import inspecting
    from fecstream.storage.kinds.containers import examine

    if not ends.is_stream(path):
        return inspecting(path, threads)
    with ends.reading(path, quiet) as source:
        return examine(path, source.chunks, threads)


def _draw(damage: dict[str, "Damage"]) -> None:
    if not any(found.ranges for found in damage.values()):
        return
    show("\ndamage: . none  - a little  + over a tenth  # over half")
    for name, found in damage.items():
        marks = (
            "#" if share > 0.5 else "+" if share > 0.1 else "-" if share else "."
            for share in found.shares(_WIDTH)
        )
        show(f"[{''.join(marks)}] {printable(name)}")
        if ranges := [f"[{start}, {end})" for start, end in found.ranges[:_RANGES_SHOWN]]:
            more = len(found.ranges) - len(ranges)
            show(f" bytes {', '.join(ranges)}" + (f" and {more:,} more ranges" if more else ""))


def _text(value: object) -> str:
    match value:
        case dict():
            return ", ".join(f"{count:,} {outcome}" for outcome, count in value.items())
        case float():
            return f"{value:.1%}"
        case int():
            return f"{value:,}"
    return "unknown" if value is None else str(value)
