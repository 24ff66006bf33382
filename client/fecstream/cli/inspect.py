from typing import TYPE_CHECKING, Annotated

import typer

from fecstream.cli import ends, options, verdicts
from fecstream.cli.console import Exit, masked, say, show, show_json, show_table
from fecstream.storage.rules import Intent
from fecstream.storage.verdicts.result import Outcome, Result, failure
from fecstream_codecs.base.errors import FecError, printable
from fecstream_codecs.base.options import DecodeOptions

if TYPE_CHECKING:
    from fecstream_codecs.formats.damage import Damage

_WIDTH, _RANGES_SHOWN = 64, 4


def inspect(
    paths: Annotated[
        list[str] | None, typer.Argument(metavar="PATH...", help="- is standard input.")
    ] = None,
    store: verdicts.Store = None,
    padded: options.Padded = False,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Show how a container, a protected file or a shard was made, and where it is damaged."""
    options.warn_unused("--padded", padded and store, "with --store")
    outcomes: set[Outcome] = set()
    shown: set[str] = set()
    for path in paths or [ends.STANDARD]:
        try:
            result = _examine(path, store, DecodeOptions(padded=padded, threads=threads), quiet)
        except (FecError, OSError) as error:
            result = failure(masked(path), error)
        outcomes.add(result.outcome)
        if result.outcome == "error":
            say(f"{printable(path)}: {result.details}")
        elif result.path not in shown:  # `*` names a file and its sidecar, or all of a set.
            if shown and not as_json:
                show("")
            shown.add(result.path)
            _show(result, as_json)
    raise verdicts.worst(outcomes, {"lost": Exit.LOST, "error": Exit.ERROR})


def _show(result: Result, as_json: bool) -> None:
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


def _examine(path: str, store: str | None, asked: DecodeOptions, quiet: bool) -> Result:
    from fecstream.storage.kinds.containers import examine

    if not ends.is_stream(path):
        return verdicts.run_of([path], store, asked.threads).inspect(Intent(padded=asked.padded))
    options.warn_unused("--store", store, "on a stream")
    with ends.reading(path, quiet) as source:
        return examine(path, source.chunks, asked)


def _draw(damage: dict[str, "Damage"]) -> None:
    if not any(found.ranges for found in damage.values()):
        return
    show("\ndamage, as the share that fails its checksums; one wrong bit fails a whole stretch")
    show(". none  - a little  + over a tenth  # over half")
    for name, found in damage.items():
        marks = (
            "#" if share > 0.5 else "+" if share > 0.1 else "-" if share else "."
            for share in found.shares(_WIDTH)
        )
        show(f"[{''.join(marks)}] {printable(name)}")
        if found.verdict:
            show(f" {found.verdict}")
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
