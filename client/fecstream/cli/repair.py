from typing import Annotated

from typer import Option

from fecstream.cli import options, verdicts


def repair(
    paths: verdicts.Paths,
    copy: Annotated[
        str | None,
        Option("--from", metavar="COPY", help="Another copy, to read where PATH is beyond repair."),
    ] = None,
    force: Annotated[
        bool, Option("--force", "-f", help="Also revert a file that was modified or deleted.")
    ] = False,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Restore containers, files with sidecars, and sets of shards, parity included."""
    from fecstream.storage.api import healing

    results = healing(paths, True, force, copy, threads, None)
    raise verdicts.conclude(results, quiet, as_json)
