"""What the storage commands share: options, a line for each result, and the exit status."""

import contextlib
import sys
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fecstream.cli.console import Exit, progress_bar, say, show, show_json
from fecstream.storage.places import place
from fecstream.storage.verdicts.result import WORST_FIRST, Outcome, Result
from fecstream_codecs.base.errors import printable

if TYPE_CHECKING:
    from fecstream.storage.runs import StorageRun

Paths = Annotated[
    list[str], typer.Argument(metavar="PATH...", help="Files or folders, here or at URLs.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the files over this Dask cluster.")
]
Store = Annotated[
    str | None,
    typer.Option(
        "--store", metavar="STORE", help="The folder or URL that holds the whole tree's parity."
    ),
]
Exclude = Annotated[
    list[str] | None,
    typer.Option(
        metavar="GLOB", help="Leave out what matches by name or by path. May be repeated."
    ),
]
Metrics = Annotated[
    Path | None,
    typer.Option(
        "--metrics",
        "--textfile",
        metavar="FILE",
        help="Write metrics here, for node_exporter's textfile collector.",
    ),
]
Strict = Annotated[
    bool,
    typer.Option(
        "--strict", help="Exit 2 if any file is changed or unprotected, or a folder is empty."
    ),
]

EXITS: Mapping[Outcome, Exit] = {
    "held": Exit.HELD,
    "lost": Exit.LOST,
    "error": Exit.ERROR,
    "changed": Exit.ERROR,
    "repairable": Exit.REPAIRABLE,
    "missing": Exit.REPAIRABLE,
}
# What is lost beside held changes may be mended once those are undone.
_WORST_LAST = (Exit.RIGHT, Exit.REPAIRABLE, Exit.ERROR, Exit.LOST, Exit.HELD)


def worst(outcomes: Iterable[Outcome], exits: Mapping[Outcome, Exit] = EXITS) -> typer.Exit:
    statuses = {exits.get(outcome, Exit.RIGHT) for outcome in outcomes}
    return typer.Exit(max(statuses, key=_WORST_LAST.index, default=Exit.RIGHT))


def run_of(
    paths: Sequence[str],
    store: str | None,
    threads: int,
    exclude: Sequence[str] | None = None,
    executor: Executor | None = None,
) -> "StorageRun":
    from fecstream.storage.runs import StorageRun

    where = None if store is None else place(store)
    return StorageRun([place(path) for path in paths], where, exclude or (), threads, executor)


def conclude(
    run: "StorageRun | None",
    results: Iterable[Result],
    quiet: bool,
    as_json: bool,
    strict: bool = False,
) -> typer.Exit:
    """Tell each result as it comes. A store's clean files are only counted, unless named."""
    from fecstream.storage.steps.summing_up import by_folder

    named = {path.name for path in run.paths} if run else set()
    counts, passed_over, has_lost_container = Counter[Outcome](), False, False

    def tallied(results: Iterable[Result]) -> Iterator[Result]:
        nonlocal has_lost_container
        for result in results:
            counts[result.outcome] += 1
            has_lost_container |= (result.kind, result.outcome) == ("container", "lost")
            yield result

    with counting(results, quiet or as_json) as counted:
        for result in tallied(counted) if as_json else by_folder(tallied(counted)):
            routine = result.kind == "store" and result.outcome == "clean" and not result.notes
            if routine and not as_json and result.path not in named:
                passed_over = True
            else:
                tell(result, quiet, as_json)
    if passed_over and not quiet:
        show("in all: " + ", ".join(f"{counts[o]:,} {o}" for o in WORST_FIRST if counts[o]))
    if has_lost_container and not (quiet or as_json):
        say("`repair --from COPY` can use a second copy, and `decode --salvage` keeps what is left")
    return ending(run, set(counts), EXITS, strict)


def ending(
    run: "StorageRun | None", outcomes: set[Outcome], exits: Mapping[Outcome, Exit], strict: bool
) -> typer.Exit:
    """Give the run's warnings, even if it is a quiet one."""
    for warning in run.concerns.warnings() if run else ():
        say(f"warning: {printable(warning)}")
    if strict and ((run and run.concerns.left_unchecked) or outcomes & {"changed", "unprotected"}):
        outcomes = outcomes | {"error"}
    return worst(outcomes, exits)


def tell(result: Result, quiet: bool, as_json: bool) -> None:
    if result.outcome == "error":
        say(str(result).replace(": error: ", ": ", 1))
    if as_json:
        show_json(result.to_dict())
    elif result.outcome != "error" and (
        not quiet or result.notable or result.outcome in ("lost", "missing", "changed")
    ):
        show(str(result))


@contextlib.contextmanager
def counting(results: Iterable[Result], quiet: bool) -> Iterator[Iterable[Result]]:
    """The same results, with a bar if standard error is a terminal."""
    if quiet or not sys.stderr.isatty():
        yield results
        return
    from fecstream.storage.progress import totals

    with progress_bar(redirect_stdout=sys.stdout.isatty()) as bar:
        task, stopped = bar.add_task("", total=None), threading.Event()

        def follow() -> None:
            while not stopped.wait(0.1):
                done, expected = totals()
                bar.update(task, completed=done, total=expected or None)

        def counted() -> Iterator[Result]:
            for count, result in enumerate(results, 1):
                bar.update(task, description=f"{count:,} files")
                yield result

        threading.Thread(target=follow, daemon=True).start()
        try:
            yield counted()
        finally:
            stopped.set()
