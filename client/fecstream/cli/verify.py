from collections.abc import Iterator
from typing import Annotated

import typer

from fecstream.cli import ends, options, verdicts
from fecstream.cli.connection import Connection, with_connection
from fecstream.codec import Codec
from fecstream.storage.names import CONTAINER, SIDECAR
from fecstream.storage.places import place
from fecstream.storage.verdicts.result import Result, failure, outcome_of
from fecstream_codecs.base.errors import FormatError


@with_connection
def verify(
    connection: Connection,
    paths: Annotated[
        list[str] | None, typer.Argument(metavar="PATH...", help="- is standard input.")
    ] = None,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Check containers, files with sidecars, and sets of shards, without writing anything.

    The exit status is that of the worst.
    """
    with connection.codec(threads) as codec:
        results = _results(paths or [ends.STANDARD], codec, connection, threads)
        raise verdicts.conclude(results, quiet, as_json)


def _results(
    paths: list[str], codec: Codec, connection: Connection, threads: int
) -> Iterator[Result]:
    stored = []
    for path in paths:
        if connection.server is None and not ends.is_stream(path):
            stored.append(path)
        else:
            yield _streamed(path, codec)
    if stored:
        from fecstream.storage.api import healing

        yield from healing(stored, False, False, None, threads, None)


def _streamed(path: str, codec: Codec) -> Result:
    try:
        plain = not (ends.is_stream(path) or path.endswith(CONTAINER))
        if path.endswith(SIDECAR) or (plain and place(path).plus(SIDECAR).is_file()):
            raise FormatError("a server checks only containers; leave out --server for sidecars")
        with ends.reading(path, quiet=True, forgiving=True) as source:
            stream = codec.decode_stream(source.chunks, salvage=True)
            size = sum(piece.gap + len(piece.data) for piece in stream.pieces)
    except (FormatError, OSError) as error:
        return failure(path, error, "container")
    return Result(path, "container", outcome_of(stream.report, False), stream.report, size)
