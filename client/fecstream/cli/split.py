from fecstream.cli import ends, options
from fecstream.cli.connection import Connection, with_connection
from fecstream.cli.console import show_json
from fecstream.cli.options import flag, switch


@with_connection
def split(
    connection: Connection,
    k: int = flag("-k K", "How many shards it takes to join.", ...),
    m: int = flag("-m M", "How many more to write, and may be lost.", ...),
    folders: list[str] = flag(
        "--output -o DIR", "Where the shards go. Repeat it to deal them over several disks.", ...
    ),
    path: options.Input = ends.STANDARD,
    name: str | None = flag("--name NAME", "What to call them, if not after IN."),
    pipeline: str = flag(
        "--pipeline -p PIPELINE", "The code inside each shard, or none for format 1.", "light"
    ),
    force: bool = switch("--force -f", "Replace a set of this name."),
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Write K + M shards, DIR/NAME.00.shard and on. Any K of them give IN back."""
    from fecstream.storage.kinds.splitting import Splitting
    from fecstream.storage.places import place

    name = name or ("data" if path == ends.STANDARD else place(path).basename)
    with connection.served(threads) as server:
        places = list(map(place, folders))
        splitting = Splitting(k, m, places, name, pipeline, force, threads, server)
        with ends.reading(path, quiet) as source:
            names = splitting.write(source.chunks, source.status)
    if as_json:
        show_json({"path": path, "input_bytes": source.size, "k": k, "m": m, "shards": names})
