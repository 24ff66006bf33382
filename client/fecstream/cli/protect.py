from typing import Annotated

from typer import Option

from fecstream.cli import options, verdicts


def protect(
    paths: verdicts.Paths,
    store: verdicts.Store = None,
    overhead: Annotated[
        str | None,
        Option(
            metavar="PERCENT",
            help="The parity's size beside the data's.  [default: 14%, or as it was]",
        ),
    ] = None,
    update: Annotated[
        bool,
        Option(
            "--update",
            "-u",
            help="Accept the changes to files. `repair --revert` can undo small ones.",
        ),
    ] = False,
    prune: Annotated[
        bool, Option("--prune", help="With --update: remove the sidecars of files that are gone.")
    ] = False,
    exclude: verdicts.Exclude = None,
    force: Annotated[
        bool, Option("--force", "-f", help="Protect every file anew as it is now, even if damaged.")
    ] = False,
    scheduler: verdicts.Scheduler = None,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Write parity for files, and leave them as they are.

    With --store, one folder's parity is kept in STORE. Otherwise each file gets PATH.parity.
    """
    from fecstream.storage.cluster import executor_at

    options.warn_unused("--prune", prune and store, "with --store, which has no sidecars")
    with executor_at(scheduler) as executor:
        run = verdicts.run_of(paths, store, threads, exclude, executor)
        raise verdicts.conclude(run, run.protect(overhead, update, force, prune), quiet, as_json)
