from collections import deque
from typing import Annotated

import typer

from fecstream.cli import ends, options
from fecstream.cli.connection import Connection, with_connection
from fecstream.cli.console import Exit, describe, say, show, show_json
from fecstream_codecs.errors import FormatError

_EXITS = {"clean": Exit.RIGHT, "repaired": Exit.REPAIRABLE, "lost": Exit.LOST}
_WORST_LAST = (Exit.RIGHT, Exit.REPAIRABLE, Exit.ERROR, Exit.LOST)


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
    """Check containers without writing anything. The exit status is that of the worst."""
    exits = []
    with connection.codec(threads) as codec:
        for path in paths or [ends.STANDARD]:
            try:
                with ends.reading(path, quiet) as source:
                    stream = codec.decode_stream(source.chunks, salvage=True)
                    deque(stream.pieces, maxlen=0)
            except (FormatError, OSError) as error:
                say(describe(error))
                exits.append(Exit.ERROR)
                if as_json:
                    show_json({"path": path, "error": describe(error)})
                continue
            report = stream.report
            exits.append(_EXITS[report.status])
            if as_json:
                show_json({"path": path, **report.to_dict()})
            elif report.lost or not quiet:
                show(f"{source.name}: {report.summary(repaired='damaged but repairable')}")
    raise typer.Exit(max(exits, key=_WORST_LAST.index))
