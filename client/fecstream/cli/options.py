"""Options that several commands share."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from fecstream_codecs import syntax
from fecstream_codecs.workers import MAX_THREADS

if TYPE_CHECKING:
    from fecstream.codec import Codec

Input = Annotated[str, Argument(metavar="IN", help="A file, or - for standard input.")]
Output = Annotated[
    str | None, Option("--output", "-o", metavar="OUT", help="A file, or - for standard output.")
]
Force = Annotated[bool, Option("--force", "-f", help="Overwrite OUT if it exists.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show nothing but errors.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Raw = Annotated[bool, Option("--raw", help="Only the stages' output, with no container.")]
Threads = Annotated[
    int,
    Option("--threads", "-T", min=0, max=MAX_THREADS, metavar="N", help="0 means one a processor."),
]
Server = Annotated[
    str | None, Option("--server", metavar="HOST:PORT", help="Have this server do the work.")
]


def size(text: str) -> int:
    try:
        return syntax.integer("".join(text.split()).lower())
    except ValueError as problem:
        raise BadParameter(str(problem)) from None


def open_codec(server: str | None, threads: int = 1) -> "Codec":
    if server is not None:
        from fecstream.remote.client import Client

        return Client(server)
    from fecstream.local import Local

    return Local(threads)
