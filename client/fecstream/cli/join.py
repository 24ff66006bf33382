import contextlib
from typing import Annotated

import typer

from fecstream.cli import ends, options, verdicts
from fecstream.cli.connection import Connection, with_connection
from fecstream.cli.console import say, show_json
from fecstream.cli.options import flag, switch
from fecstream.storage.places import place
from fecstream_codecs.base.errors import UncorrectableError


@with_connection
def join(
    connection: Connection,
    paths: Annotated[
        list[str], typer.Argument(metavar="SHARD...", help="In any order; or their folders.")
    ],
    output: options.Output = None,
    name: str | None = flag("--name NAME", "Which set, as it was named to `split`."),
    salvage: bool = switch("--salvage", "Keep what survives, with zeros for what is lost."),
    force: options.Force = False,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Write the data that the shards were split from, to standard output or OUT."""
    from fecstream.storage.kinds.gathering import Gathering
    from fecstream.storage.kinds.served import ServedGathering
    from fecstream.storage.runs import shard_files

    output = ends.STANDARD if output is None else output
    shards = shard_files(map(place, paths), name)
    with (
        connection.served(threads) as server,
        ServedGathering(server, shards) if server else Gathering(shards, threads) as gathering,
    ):
        gathering.refuse_as_output(place(output))
        with contextlib.suppress(UncorrectableError):  # The result says which bytes.
            portions = gathering.portions(salvage=salvage)
            ends.write(output, portions, ends.CommandInput("the shards", None), force)
        result = gathering.joined()
    if result.outcome == "lost" and not salvage:
        result.notes.append("--salvage keeps the rest")
    to_stdout = output == ends.STANDARD
    if as_json:
        show_json(result.to_dict(), stdout_taken=to_stdout)
    if not (as_json and to_stdout) and (result.notable or (result.notes and not quiet)):
        say(str(result))
    raise verdicts.worst([result.outcome])
