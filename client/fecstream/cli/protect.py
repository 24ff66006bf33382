from typing import Annotated

from typer import Option

from fecstream.cli import options, verdicts


def protect(
    paths: verdicts.Paths,
    overhead: Annotated[
        str, Option(metavar="PERCENT", help="The size of the parity, beside the file's.")
    ] = "14%",
    update: Annotated[
        bool, Option("--update", "-u", help="Replace the sidecars of files that were modified.")
    ] = False,
    force: Annotated[
        bool, Option("--force", "-f", help="Replace every sidecar, even of a damaged file.")
    ] = False,
    scheduler: verdicts.Scheduler = None,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Write PATH.parity beside each file, and leave the file as it is."""
    from fecstream.storage.api import protecting
    from fecstream.storage.cluster import executor_at

    with executor_at(scheduler) as executor:
        results = protecting(paths, overhead, update, force, threads, executor)
        raise verdicts.conclude(results, quiet, as_json)
