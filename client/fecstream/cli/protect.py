from fecstream.cli import options, verdicts
from fecstream.cli.options import flag, switch


def protect(
    paths: verdicts.Paths,
    store: verdicts.Store = None,
    overhead: str | None = flag(
        "--overhead PERCENT", "The parity's size beside the data's.  [default: 14%, or as it was]"
    ),
    update: bool = switch(
        "--update -u", "Accept the changes to files. `repair --revert` can undo small ones."
    ),
    prune: bool = switch("--prune", "With --update: remove the sidecars of files that are gone."),
    exclude: verdicts.Exclude = None,
    force: bool = switch("--force -f", "Protect every file anew as it is now, even if damaged."),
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
