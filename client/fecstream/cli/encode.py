import contextlib
import math
import sys
from collections.abc import Iterable

from fecstream.cli import ends, live, options
from fecstream.cli.connection import Connection, with_connection
from fecstream.cli.console import Exit, say, show_json
from fecstream.cli.interruption import Interruption
from fecstream.cli.options import flag
from fecstream.interface import Chunk
from fecstream_codecs.base.system import hangup_signals

_SLOW_INPUT = (
    "the input is slow, and waits until a whole group has come; "
    "for a live stream, use -p live --flush-after 50ms"
)
_COSTLY_FLUSH = "each flush of the default pipeline takes 133 KiB; with -p live it takes 703 bytes"


@with_connection
def encode(
    connection: Connection,
    paths: options.Inputs = None,
    output: options.Output = None,
    pipeline: str = flag("--pipeline -p PIPELINE", "A preset or stages; see `codes`.", "default"),
    flush_after: float | None = flag(
        "--flush-after TIME",
        "Keep no byte of a live input waiting longer than this, such as 50ms. "
        "A bare number is seconds. Use it with -p live.",
        parser=options.seconds,
    ),
    raw: options.Raw = False,
    force: options.Force = False,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Protect each IN, writing IN.fec unless -o says otherwise."""
    warns = ends.leaves_room_for_warnings(paths, output, as_json)

    def hint(text: str) -> None:
        if sys.stderr.isatty() and not (quiet or raw):
            say(text)

    def encode_one(path: str, target: str) -> Exit:
        with ends.reading(path, quiet) as source, contextlib.ExitStack() as stack:
            chunks: Iterable[Chunk] = source.chunks
            flushing = source.is_live and flush_after not in (None, math.inf)
            unused = warns and not flushing and flush_after not in (None, math.inf)
            options.warn_unused("--flush-after", unused, f"on {source.name}, which is not live")
            if flushing and flush_after is not None:
                if pipeline == "default":
                    hint(_COSTLY_FLUSH)
                if not (raw or connection.server):
                    live.warm_up(codec, pipeline, decoding=False)
                interruption = stack.enter_context(Interruption(also=hangup_signals()))
                chunks = live.flushed_after(source.chunks, flush_after, interruption)
            elif source.is_live:
                chunks = live.unflushed(source.chunks, lambda: hint(_SLOW_INPUT))
            stream = codec.encode_stream(chunks, pipeline, raw=raw, request_id=path)
            size = ends.write(target, stream.portions, source, force, as_it_comes=flushing)
        if as_json:
            result = {"path": path, "input_bytes": source.size, "output_bytes": size}
            show_json(result, stdout_taken=target == ends.STANDARD)
        return Exit.RIGHT

    with connection.codec(threads, warns) as codec:
        raise ends.for_each(paths, output, _default_output, encode_one)


def _default_output(path: str) -> str:
    return path if path == ends.STANDARD else path + ends.SUFFIX
