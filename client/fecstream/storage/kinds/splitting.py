"""Writing a set of shards."""

import contextlib
import errno
import os
from collections.abc import Iterable

from fecstream import file_calls, files
from fecstream.file_names import with_slashes
from fecstream.storage.names import SHARD, set_name, shard_name
from fecstream.storage.places import Place
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.shards.api import row_size, split_stream


def write_shards(
    chunks: Iterable[Buffer],
    k: int,
    m: int,
    folder: Place,
    stem: str,
    force: bool,
    threads: int,
    like: os.stat_result | None = None,
) -> list[str]:
    row_size(k, m)  # Refuses impossible numbers before anything is created.
    if "/" in with_slashes(stem):
        raise FecError("the shards' name cannot hold a /; the folder is given apart")
    places = [folder.child(shard_name(stem, number, k + m)) for number in range(k + m)]
    folder.make_folder()
    if older := sorted({s.name for s in siblings(places[0])} - {place.name for place in places}):
        # Left there, they could outvote the new set, and `join` would give the old data.
        problem = (
            f"is from a set of another size; remove that set's {len(older)} spare shards first"
        )
        raise FileExistsError(errno.EEXIST, problem, older[0])
    with contextlib.ExitStack() as stack:
        outs = [stack.enter_context(place.create(force, like)) for place in places]
        for parts in split_stream(chunks, k, m, threads):
            for out, part in zip(outs, parts, strict=True):
                files.write_all(out, part)
                files.start_writeback(out)
        for out in outs:  # A full disk must show before any shard replaces an older one.
            file_calls.sync(out.fileno())
    return [place.name for place in places]


def siblings(shard: Place) -> list[Place]:
    """The files beside a shard that are named as the others of its set would be."""
    folder, stem = shard.sibling(""), set_name(shard.basename)
    names = folder.listing().files if folder.is_folder() else []
    return [folder.child(name) for name in names if name.endswith(SHARD) and set_name(name) == stem]
