import contextlib
import sys

from fecstream.cli import ends, options, verdicts
from fecstream.cli.connection import Connection, with_connection
from fecstream.cli.options import flag, switch
from fecstream.storage.places import place
from fecstream.storage.rules import Intent
from fecstream_codecs.base.errors import FecError


@with_connection
def repair(
    connection: Connection,
    paths: verdicts.Paths,
    store: verdicts.Store = None,
    copy: str | None = flag(
        "--from COPY", "Another copy of PATH, to read where that is beyond repair."
    ),
    output: str | None = flag(
        "--output -o OUT", "Write good copies to this file or folder, and leave PATH as it is."
    ),
    dry_run: bool = switch("--dry-run -n", "Say what would be done, and write nothing."),
    revert: bool = switch(
        "--revert", "Discard the last change to each file, however long ago it was accepted."
    ),
    to: int | None = flag(
        "--to STEP", "With --revert: go back to before this step of `history`.", min=1
    ),
    force: bool = switch(
        "--force -f",
        "Also undo edits and deletions, which loses the edits. With -o, overwrite OUT.",
    ),
    padded: options.Padded = False,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Restore containers, protected files and sets of shards, parity included."""
    if output == "-":
        raise FecError("-o names a file or a folder; a repair is checked before it is given out")
    if connection.server is not None and (store is not None or revert):
        raise FecError(
            "a server repairs only containers; leave out --server for --store or --revert"
        )
    options.warn_unused("--padded", padded and store, "with --store")
    takes_stdout = ends.output_name(output) == ends.STANDARD
    elsewhere, other = (None if path is None else place(path) for path in (output, copy))
    run = verdicts.run_of(paths, store, threads)
    intent = Intent(
        write=True,
        force=force,
        revert=revert,
        to_step=to,
        dry_run=dry_run,
        output=elsewhere,
        padded=padded,
    )
    shown = contextlib.redirect_stdout(sys.stderr if takes_stdout else sys.stdout)
    with connection.served(threads) as server, shown:
        raise verdicts.conclude(run, run.heal(intent, other, server), quiet, as_json)
