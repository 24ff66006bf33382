import dataclasses
from typing import TYPE_CHECKING

import typer
from typer import BadParameter

from fecstream.cli import ends, options
from fecstream.cli.console import Exit, show, show_json, show_table
from fecstream.cli.options import flag

if TYPE_CHECKING:
    from fecstream_codecs.analysis.planning.estimation import Estimate
    from fecstream_codecs.analysis.planning.search import Candidate, Plan


def plan(
    channel: str | None = flag(
        "--channel -c CHANNEL", "The medium, as for corrupt: 'bsc(1e-5) | burst(64KiB,every=1MiB)'."
    ),
    source: str | None = flag(
        "--from FILE|URL", "Estimate the channel from a damaged container or a server's metrics."
    ),
    loss: float = flag(
        "--loss P", "The accepted chance of losing any data.", "1e-9", parser=options.share
    ),
    size: int = flag("--size SIZE", "How much data that is for.", "1GiB", parser=options.size),
    memory: int | None = flag("--memory SIZE", "The most for a decoder.", parser=options.size),
    overhead: float | None = flag(
        "--overhead SHARE", "The most, such as 20%.", parser=options.share
    ),
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Find the cheapest pipeline that keeps the chance of loss on a medium below a target.

    The exit status is 1 if there is none.
    """
    if (channel is None) == (source is None):
        raise BadParameter("give either --channel or --from")
    from fecstream_codecs.analysis.planning import search

    try:
        needs = search.Needs(loss, size, memory, overhead)
    except ValueError as problem:
        raise BadParameter(str(problem)) from None
    text, evidence = (channel or "", []) if source is None else _estimate(source, quiet)
    result = dataclasses.replace(search.plan(text, needs), evidence=evidence)
    show_json(result.to_dict()) if as_json else _show(result)
    raise typer.Exit(Exit.RIGHT if result.pipeline else Exit.LOST)


def _estimate(source: str, quiet: bool) -> "Estimate":
    from fecstream import evidence
    from fecstream_codecs.analysis.planning import survey

    if evidence.is_url(source):
        return evidence.estimate(source)
    with ends.reading(source, quiet) as file:
        return survey.from_container(file.chunks)


def _show(result: "Plan") -> None:
    rows = [("channel", result.channel + (" (estimate)" if result.evidence else ""))]
    rows += [("" if index else "seen", line) for index, line in enumerate(result.evidence)]
    rows.append(("target", f"a chance of {result.target:g} of losing any of {_size(result.size)}"))
    if result.pipeline:
        pipeline, overhead, loss, memory, work = _cells(result)
        rows += [
            ("pipeline", pipeline),
            ("overhead", overhead),
            ("loss", f"{loss} (upper bound)"),
            ("memory", f"about {memory} a thread (estimate)"),
            ("decoding", f"up to about {work} on one thread (estimate)"),
        ]
    show_table([*rows, ("limit" if result.pipeline else "verdict", result.verdict)])
    if result.runners_up:
        heads = "runners-up", "overhead", "loss at most", "memory", "decoding"
        show("")
        show_table([heads, *map(_cells, result.runners_up)])


def _cells(found: "Plan | Candidate") -> tuple[str, ...]:
    return (
        str(found.pipeline),
        f"{found.overhead:.2%}",
        f"{found.loss:.2g}",
        f"{(found.memory_bytes or 0) / 2**20:,.0f} MiB",
        f"{found.work_seconds:,.{0 if (found.work_seconds or 0) > 10 else 2}f} s",
    )


def _size(size: int) -> str:
    units = ("TiB", 2**40), ("GiB", 2**30), ("MiB", 2**20)
    name, unit = next((name, unit) for name, unit in units if size >= unit)
    return f"{size / unit:,.4g} {name}"
