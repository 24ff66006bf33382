import errno
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from fecstream.cli import options, verdicts
from fecstream.cli.console import Exit, show, show_json, show_table
from fecstream.cli.options import switch
from fecstream.storage.rules import Intent
from fecstream.storage.verdicts.result import Result

if TYPE_CHECKING:
    from fecstream.storage.verdicts.summary import Scrub


def scrub(
    folders: Annotated[list[str], Argument(metavar="DIR...", help="Folders, here or at URLs.")],
    store: verdicts.Store = None,
    repair: bool = switch("--repair", "Also restore what is damaged."),
    metrics: verdicts.Metrics = None,
    every: bool = switch("--all -a", "List every clean file, not just 100."),
    exclude: verdicts.Exclude = None,
    strict: verdicts.Strict = False,
    padded: options.Padded = False,
    scheduler: verdicts.Scheduler = None,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Check everything below each DIR, and end with a table, worst margin first."""
    from fecstream.storage.cluster import executor_at
    from fecstream.storage.verdicts.summary import Scrub

    if metrics and not metrics.parent.is_dir():  # Better now than after hours of work.
        raise FileNotFoundError(errno.ENOENT, "no such folder", str(metrics.parent))
    options.warn_unused("--padded", padded and store, "with --store")
    run = verdicts.run_of(folders, store, threads, exclude)
    found = Scrub(run.name, labels=run.labels("scrub"))

    def results() -> Iterator[Result]:
        with executor_at(scheduler) as run.executor:
            yield from run.scrub(Intent(write=repair, padded=padded))

    try:
        with verdicts.counting(results(), quiet) as counted:
            found.follow(counted, every or as_json, None)
    except BaseException:  # Or the last run's metrics would go on saying that all is well.
        if metrics:
            found.write_metrics(metrics)
        raise
    try:
        if metrics:
            found.write_metrics(metrics)
    finally:
        if as_json:
            for result in found.results:
                show_json(result.to_dict())
        else:
            _show(found, quiet, strict)
    # Files get edited; only damage and errors should wake someone.
    exits = {**verdicts.EXITS, "changed": Exit.RIGHT}
    raise verdicts.ending(run, {outcome for outcome, n in found.counts.items() if n}, exits, strict)


def _show(found: "Scrub", quiet: bool, strict: bool) -> None:
    from fecstream.storage.steps.summing_up import by_folder
    from fecstream.storage.verdicts.summary import urgency

    told = {"lost", "error", "missing", "repairable", "repaired"}
    told |= {"changed", "unprotected"} if strict else set()
    rows = [
        (
            result.outcome,
            "" if result.margin is None else f"{result.margin:.0%}",
            result.path,
            result.details,
        )
        for result in sorted(by_folder(found.results), key=urgency)
        if not quiet or result.notable or result.outcome in told
    ]
    if rows:
        show_table([("outcome", "margin", "path", "details"), *rows])
    if not quiet:
        counts = ", ".join(f"{count:,} {outcome}" for outcome, count in found.counts.items())
        show(f"{counts}; {found.bytes / 2**20:,.1f} MiB in {found.seconds:.1f} s")
