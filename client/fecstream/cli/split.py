from typing import Annotated

from typer import Option

from fecstream.cli import ends, options
from fecstream.cli.console import show_json


def split(
    k: Annotated[int, Option("-k", metavar="K", help="How many shards it takes to join.")],
    m: Annotated[int, Option("-m", metavar="M", help="How many more to write, and may be lost.")],
    folder: Annotated[str, Option("--output", "-o", metavar="DIR", help="Where the shards go.")],
    path: options.Input = ends.STANDARD,
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="What to call them, if not after IN.")
    ] = None,
    force: Annotated[bool, Option("--force", "-f", help="Overwrite shards that exist.")] = False,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Write K + M shards, DIR/NAME.00.shard and on. Any K of them give IN back."""
    from fecstream.storage.kinds.splitting import write_shards
    from fecstream.storage.places import place

    name = name or ("data" if path == ends.STANDARD else place(path).basename)
    with ends.reading(path, quiet) as source:
        names = write_shards(
            source.chunks, k, m, place(folder), name, force, threads, source.status
        )
    if as_json:
        show_json({"path": path, "input_bytes": source.size, "k": k, "m": m, "shards": names})
