from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from fecstream.cli import options, verdicts
from fecstream.cli.console import Exit, describe, say, show
from fecstream.cli.options import flag, switch
from fecstream.storage.verdicts.result import Concern, Result
from fecstream_codecs.base.errors import printable

if TYPE_CHECKING:
    from fecstream.storage.verdicts.night import Night


def maintain(
    folder: Annotated[str, Argument(metavar="DIR", help="The tree that the store protects.")],
    store: str = flag("--store STORE", "The folder or URL of a store that `protect` made.", ...),
    max_change: str = flag(
        "--max-change PERCENT", "Hold changes to more of the bytes or files than this.", "10%"
    ),
    check: str = flag(
        "--check PERCENT", "Check this share of the volumes, those longest unchecked first.", "100%"
    ),
    metrics: verdicts.Metrics = None,
    dry_run: bool = switch("--dry-run -n", "Say what would be done, and write nothing."),
    scheduler: verdicts.Scheduler = None,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """The nightly run: repair rot, add new files, and accept edits and deletions.

    Changes that may be a mishap are held, with the old parity, and the exit status is then 4.
    """
    from fecstream.storage.cluster import executor_at
    from fecstream.storage.verdicts.night import Night

    options.warn_unused("--metrics", metrics and dry_run, "in a dry run")
    run = verdicts.run_of([folder], store, threads)
    night, has_failed = Night(run.name, labels=run.labels("maintain")), False

    def results() -> Iterator[Result]:
        with executor_at(scheduler) as run.executor:
            yield from run.maintain(max_change, check, dry_run=dry_run)

    try:
        with verdicts.counting(results(), quiet or as_json) as counted:
            night.follow(counted, as_json, None if dry_run else metrics)
    except OSError as error:  # Metrics that cannot be written must not hide a hold.
        say(describe(error))
        has_failed = True
    finally:
        _show(night, quiet, as_json)
    if quiet:  # That is every night's routine, once the history is full.
        run.concerns.dismiss(Concern.STEPS_DROPPED)
    outcomes = {outcome for outcome, count in night.counts.items() if count}
    outcomes.update(["held"] if night.held else ["error"] if has_failed else [])
    raise verdicts.ending(run, outcomes, {**verdicts.EXITS, "changed": Exit.RIGHT}, strict=False)


def _show(night: "Night", quiet: bool, as_json: bool) -> None:
    from fecstream.storage.steps.summing_up import by_folder

    hidden = {"clean", "unprotected", *(("protected", "moved") if quiet else ())}
    told = [r for r in night.results if r.outcome not in hidden and "held" not in r.facts]
    for result in night.results if as_json else by_folder(told):
        verdicts.tell(result, quiet=False, as_json=as_json)
    if night.tree and night.held and not as_json:
        headline, *lines = map(printable, night.tree.notes)
        show("\n  ".join([f"{printable(night.path)}: held: {headline}", *lines]))
    elif night.tree and (as_json or not quiet):
        verdicts.tell(night.tree, quiet=False, as_json=as_json)
