import itertools
from typing import Annotated

import typer

from fecstream.cli import ends, options, verdicts
from fecstream.cli.connection import Connection, with_connection
from fecstream.cli.options import switch
from fecstream.interface import Codec
from fecstream.storage.names import CONTAINER, SIDECAR
from fecstream.storage.places import place
from fecstream.storage.rules import Intent
from fecstream.storage.verdicts.result import Result, failure, outcome_of
from fecstream_codecs.base.errors import FecError, FormatError


@with_connection
def verify(
    connection: Connection,
    paths: Annotated[
        list[str] | None, typer.Argument(metavar="PATH...", help="- is standard input.")
    ] = None,
    store: verdicts.Store = None,
    exclude: verdicts.Exclude = None,
    strict: verdicts.Strict = False,
    padded: options.Padded = False,
    threads: options.Threads = 0,
    quiet: bool = switch(
        "--quiet -q",
        "Show only errors and what is lost, missing or changed. "
        "Repairable damage shows only as exit status 3; `scrub -q` names it.",
        callback=options.hush,
    ),
    as_json: options.Json = False,
) -> None:
    """Check containers, protected files, and sets of shards, without writing anything.

    The exit status is that of the worst.
    """
    paths = paths or [ends.STANDARD]
    if store is not None and connection.server is not None:
        raise FecError("a server checks only containers; leave out --server for a store")
    streamed = [p for p in paths if connection.server is not None or ends.is_stream(p)]
    stored = [path for path in paths if path not in streamed]
    if not stored:
        options.warn_unused("--store", store, "on a stream")
        options.warn_unused("--exclude", exclude, "on a stream, or with --server")
    options.warn_unused("--padded", padded and store and not streamed, "with --store")
    run = verdicts.run_of(stored, store, threads, exclude) if stored else None
    with connection.codec(threads) as codec:
        results = itertools.chain(
            (_streamed(path, codec, padded) for path in streamed),
            run.heal(Intent(padded=padded)) if run else (),
        )
        raise verdicts.conclude(run, results, quiet, as_json, strict)


def _streamed(path: str, codec: Codec, padded: bool) -> Result:
    try:
        plain = not (ends.is_stream(path) or path.endswith(CONTAINER))
        if path.endswith(SIDECAR) or (plain and place(path).plus(SIDECAR).is_file()):
            raise FormatError("a server checks only containers; leave out --server for sidecars")
        if not ends.is_stream(path) and place(path).is_folder():
            raise FormatError("a server checks only containers; leave out --server for folders")
        with ends.reading(path, quiet=True, forgiving=True) as source:
            stream = codec.verify_stream(source.chunks, padded=padded, request_id=path)
            stream.read()
    except (FormatError, OSError) as error:
        return failure(path, error, "container")
    size = stream.contents.length if stream.contents else 0
    return Result(path, "container", outcome_of(stream.report, False), stream.report, size)
