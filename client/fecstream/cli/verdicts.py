"""What the storage commands share: options, a line for each result, and the exit status."""

import contextlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated

import typer

from fecstream.cli.console import Exit, say, show, show_json
from fecstream.storage.verdicts.result import Outcome, Result

Paths = Annotated[
    list[str], typer.Argument(metavar="PATH...", help="Files or folders, here or at URLs.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Spread the files over this Dask cluster."),
]

EXITS: Mapping[Outcome, Exit] = {
    "lost": Exit.LOST,
    "error": Exit.ERROR,
    "changed": Exit.ERROR,
    "repairable": Exit.REPAIRABLE,
    "missing": Exit.REPAIRABLE,
}
_WORST_LAST = (Exit.RIGHT, Exit.REPAIRABLE, Exit.ERROR, Exit.LOST)


def worst(outcomes: Iterable[Outcome], exits: Mapping[Outcome, Exit] = EXITS) -> typer.Exit:
    statuses = {exits.get(outcome, Exit.RIGHT) for outcome in outcomes}
    return typer.Exit(max(statuses, key=_WORST_LAST.index, default=Exit.RIGHT))


def conclude(results: Iterable[Result], quiet: bool, as_json: bool) -> typer.Exit:
    """Tell each result as it comes."""
    with counting(results, quiet or as_json) as counted:
        return worst(_tell(result, quiet, as_json) for result in counted)


def _tell(result: Result, quiet: bool, as_json: bool) -> Outcome:
    if result.outcome == "error":
        say(str(result).replace(": error: ", ": ", 1))
    if as_json:
        show_json(result.to_dict())
    elif result.outcome in ("lost", "changed") or not (quiet or result.outcome == "error"):
        show(str(result))
    return result.outcome


@contextlib.contextmanager
def counting(results: Iterable[Result], quiet: bool) -> Iterator[Iterable[Result]]:
    """The same results, with a running count if standard error is a terminal."""
    if quiet or not sys.stderr.isatty():
        yield results
        return
    from rich import progress as rich
    from rich.console import Console

    columns = rich.SpinnerColumn(), rich.TimeElapsedColumn(), rich.TextColumn("{task.description}")
    console, shared = Console(stderr=True), sys.stdout.isatty()
    with rich.Progress(*columns, console=console, transient=True, redirect_stdout=shared) as bar:
        task = bar.add_task("", total=None)

        def counted() -> Iterator[Result]:
            size = 0
            for count, result in enumerate(results, 1):
                size += result.size
                bar.update(task, description=f"{count:,} files, {size / 2**20:,.0f} MiB done")
                yield result

        yield counted()
