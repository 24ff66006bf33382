from fecstream.cli import options, verdicts
from fecstream.cli.options import flag, switch
from fecstream.storage.rules import Intent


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
    keep: str | None = flag(
        "--keep TIME", "How long a store's history keeps each step.  [default: 7d, or as it was]"
    ),
    dry_run: bool = switch("--dry-run -n", "Say what would be done and the room it needs."),
    scheduler: verdicts.Scheduler = None,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Write parity for files, and leave them as they are.

    With --store, one folder's parity is kept in STORE. Otherwise each file gets PATH.parity.
    """
    from fecstream.storage.cluster import executor_at
    from fecstream.storage.runs import parse_keep, parse_overhead

    options.warn_unused("--prune", prune and store, "with --store, which has no sidecars")
    options.warn_unused("--keep", keep and not store, "without --store")
    intent = Intent(
        update=update,
        prune=prune,
        force=force,
        dry_run=dry_run,
        overhead=parse_overhead(overhead),
        keep=parse_keep(keep),
    )
    with executor_at(scheduler) as executor:
        run = verdicts.run_of(paths, store, threads, exclude, executor)
        raise verdicts.conclude(run, run.protect(intent), quiet, as_json)
