from collections.abc import Iterable, Iterator
from typing import Annotated

import typer
from typer import Option

from fecstream.cli import ends, frames, options
from fecstream.cli.connection import Connection, with_connection
from fecstream.cli.console import Exit, say, show_json
from fecstream_codecs.base.errors import FecError, UncorrectableError, printable
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.pieces import Piece


@with_connection
def decode(
    connection: Connection,
    path: options.Input = ends.STANDARD,
    output: options.Output = None,
    raw: options.Raw = False,
    pipeline: Annotated[
        str | None,
        Option("--pipeline", "-p", metavar="PIPELINE", help="With --raw: what encoded IN."),
    ] = None,
    length: Annotated[
        int | None,
        Option(parser=options.size, metavar="N", help="With --raw: trim padding down to N bytes."),
    ] = None,
    soft: Annotated[
        str | None,
        Option(
            metavar="FORMAT",
            help="With --raw: IN holds a value for each bit. int8 and float32 are positive for "
            "a 0, uint8 is 0 for a sure 0, and bits is 0 or 1.",
        ),
    ] = None,
    invert: Annotated[
        bool, Option("--invert", help="With --raw: IN has 0 and 1 the other way round.")
    ] = False,
    frame_log: Annotated[
        str | None,
        Option(metavar="FILE", help="With a sync stage: write each frame's verdict as JSON."),
    ] = None,
    salvage: Annotated[
        bool, Option("--salvage", help="Keep what survives, with zeros for what is lost.")
    ] = False,
    force: options.Force = False,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Correct IN and write the original data.

    It goes to IN without its .fec, unless -o says otherwise. With --raw and a pipeline that has a
    sync stage, such as ccsds-tm, IN is a demodulator's output, and the good frames are written.
    """
    if length is not None and not raw:
        raise FecError("--length is for --raw; a container knows its own length")
    if invert and not raw:
        raise FecError("--invert is for --raw")
    if path.endswith(".parity") and not raw:
        raise FecError(f"{printable(path)} is a sidecar, which holds no data; `repair` uses it")
    with ends.reading(path, quiet, forgiving=not raw) as source, connection.codec(threads) as codec:
        output = _default_output(path) if output is None else output
        server = codec if connection.server else None
        if receives := bool(raw and pipeline and frames.is_receiver(pipeline, server)):
            salvage = True
        if (length is not None) if receives else frame_log:
            raise FecError("a pipeline with a sync stage takes --frame-log, and others --length")
        chunks = frames.inverted(source.chunks, soft) if invert else source.chunks
        stream = codec.decode_stream(chunks, pipeline, raw=raw, salvage=salvage, soft=soft)
        report = stream.report
        pieces = stream.pieces if length is None else _trimmed(stream.pieces, length, report)
        try:
            if receives:
                frames.write(stream, output, frame_log, source, force, quiet)
            else:
                ends.write(output, pieces, source, force)
        except UncorrectableError as error:
            report = error.report
    to_stdout = output == ends.STANDARD
    if as_json:
        show_json({"path": path, **report.to_dict()}, stdout_taken=to_stdout)
    noteworthy = receives or report.status != "clean"
    if not (as_json and to_stdout) and (report.lost or (noteworthy and not quiet)):
        hint = "; --salvage keeps the rest" if report.lost and not salvage else ""
        say(f"{source.name}: {report.summary()}{hint}")
    raise typer.Exit(Exit.LOST if report.lost else Exit.RIGHT)


def _default_output(path: str) -> str:
    if path != ends.STANDARD and not path.endswith(ends.SUFFIX):
        raise FecError(f"{printable(path)} does not end in {ends.SUFFIX}; name the output with -o")
    return path.removesuffix(ends.SUFFIX)


def _trimmed(pieces: Iterable[Piece], length: int, report: Report) -> Iterator[Piece]:
    wanted = length
    for piece in pieces:
        yield Piece(piece.data[:wanted])
        wanted = max(0, wanted - len(piece.data))
    if wanted and not report.lost:
        report.truncated = True
        report.lose(length - wanted, length)
        raise UncorrectableError(report)
