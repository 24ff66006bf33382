from typing import Annotated

from typer import Option

from fecstream.cli import ends, options
from fecstream.cli.connection import Connection, with_connection
from fecstream.cli.console import show_json


@with_connection
def encode(
    connection: Connection,
    path: options.Input = ends.STANDARD,
    output: options.Output = None,
    pipeline: Annotated[
        str,
        Option("--pipeline", "-p", metavar="PIPELINE", help="A preset or stages; see `codes`."),
    ] = "default",
    raw: options.Raw = False,
    force: options.Force = False,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Protect IN, writing IN.fec unless -o says otherwise."""
    if output is None:
        output = path if path == ends.STANDARD else path + ends.SUFFIX
    with ends.reading(path, quiet) as source, connection.codec(threads) as codec:
        stream = codec.encode_stream(source.chunks, pipeline, raw=raw)
        size = ends.write(output, stream.pieces, source, force)
    if as_json:
        result = {"path": path, "input_bytes": source.size, "output_bytes": size}
        show_json(result, stdout_taken=output == ends.STANDARD)
