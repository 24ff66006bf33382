from fecstream.cli import ends, options
from fecstream.cli.console import show_json
from fecstream.cli.options import flag, switch


def split(
    k: int = flag("-k K", "How many shards it takes to join.", ...),
    m: int = flag("-m M", "How many more to write, and may be lost.", ...),
    folder: str = flag("--output -o DIR", "Where the shards go.", ...),
    path: options.Input = ends.STANDARD,
    name: str | None = flag("--name NAME", "What to call them, if not after IN."),
    force: bool = switch("--force -f", "Overwrite shards that exist."),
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
