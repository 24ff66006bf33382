"""The storage functions of the public package. A path may also be an fsspec URL."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import BinaryIO, TypeAlias

from fecstream import files
from fecstream.storage import jobs, targets
from fecstream.storage.kinds.shards import Gathering, write_shards
from fecstream.storage.places import Location, Place, place
from fecstream.storage.verdicts.result import Result
from fecstream.storage.verdicts.summary import Scrub
from fecstream_codecs.base.errors import FecError

Locations: TypeAlias = Location | Iterable[Location]
_LEAST_OVERHEAD, _MOST_OVERHEAD = 0.004, 4.0


def protect(
    paths: Locations,
    overhead: float | str = "14%",
    *,
    update: bool = False,
    force: bool = False,
    threads: int = 0,
    executor: Executor | None = None,
) -> list[Result]:
    """Write PATH.parity beside each file, and beside each file below each folder.

    A sidecar that exists stays, unless `update` finds its file modified, or `force` is set.

    >>> import pathlib
    >>> _ = pathlib.Path("photo.raw").write_bytes(bytes(100_000))
    >>> [result.outcome for result in fecstream.protect("photo.raw", "10%")]
    ['protected']
    """
    return list(protecting(paths, overhead, update, force, threads, executor))


def verify(paths: Locations, *, threads: int = 0, executor: Executor | None = None) -> list[Result]:
    """Check containers, files with sidecars, and sets of shards. Nothing is written.

    >>> import pathlib
    >>> _ = pathlib.Path("a.fec").write_bytes(fecstream.encode(b"precious")[:-50])
    >>> [result.outcome for result in fecstream.verify("a.fec")]
    ['repairable']
    """
    return list(healing(paths, False, False, None, threads, executor))


def repair(
    paths: Locations,
    *,
    copy: Location | None = None,
    force: bool = False,
    threads: int = 0,
    executor: Executor | None = None,
) -> list[Result]:
    """Restore what is damaged, and leave alone what is lost or, without `force`, was modified.

    `copy` is another copy of the one file in `paths`, to read where that is beyond repair.

    >>> import pathlib
    >>> blob, path = fecstream.encode(b"precious"), pathlib.Path("a.fec")
    >>> _ = path.write_bytes(blob[50:])
    >>> fecstream.repair(path)[0].outcome, path.read_bytes() == blob
    ('repaired', True)
    """
    return list(healing(paths, True, force, copy, threads, executor))


def scrub(
    folder: Location,
    *,
    repair: bool = False,
    keep_clean: bool = True,
    threads: int = 0,
    executor: Executor | None = None,
) -> Scrub:
    """Verify or repair a whole tree. Without `keep_clean`, few clean files are listed.

    >>> import pathlib
    >>> _ = pathlib.Path("photo.raw").write_bytes(bytes(100_000))
    >>> fecstream.scrub(".").counts["unprotected"]
    1
    """
    results = scrubbing(folder, repair, threads, executor)
    return Scrub.of(os.fsdecode(folder), results, keep_clean)


def split(
    source: Location | BinaryIO,
    folder: Location,
    *,
    k: int,
    m: int,
    name: str | None = None,
    force: bool = False,
    threads: int = 0,
) -> list[str]:
    """Write k + m shards, any k of which give the data back. Returns their paths.

    >>> import pathlib
    >>> _ = pathlib.Path("photo.raw").write_bytes(bytes(100_000))
    >>> fecstream.split("photo.raw", "disks", k=1, m=1)
    ['disks/photo.raw.00.shard', 'disks/photo.raw.01.shard']
    """
    if not isinstance(source, str | os.PathLike):
        chunks = iter(lambda: source.read(files.CHUNK), b"")
        return write_shards(chunks, k, m, place(folder), name or "data", force, threads)
    with (file := place(source)).open() as opened:
        opened.forgiving, stem = False, name or file.basename
        return write_shards(
            opened.chunks(), k, m, place(folder), stem, force, threads, opened.status
        )


def join(
    shards: Locations, output: Location | BinaryIO, *, force: bool = False, threads: int = 0
) -> Result:
    """Write the data of these shards, or of those in these folders, or raise UncorrectableError.

    >>> import io
    >>> shards = fecstream.split(io.BytesIO(b"precious"), "disks", k=3, m=2)
    >>> fecstream.join(shards[2:], output := io.BytesIO()).notes, output.getvalue()
    (['missing: shard 0, 1'], b'precious')
    """
    with Gathering(shard_files(shards), threads) as gathering:
        if isinstance(output, str | os.PathLike):
            with place(output).create(force) as out:
                files.write_pieces(out, gathering.pieces(), sparse=True)
        else:
            for piece in gathering.pieces():
                output.write(memoryview(piece.data))  # type: ignore[arg-type]
        return gathering.result(written=True)


def protecting(
    paths: Locations,
    overhead: float | str,
    update: bool,
    force: bool,
    threads: int,
    executor: Executor | None,
) -> Iterator[Result]:
    job = jobs.Protect(parse_overhead(overhead), force, update, threads)
    return jobs.spread(job, targets.to_protect(_places(paths)), executor, threads)


def healing(
    paths: Locations,
    write: bool,
    force: bool,
    copy: Location | None,
    threads: int,
    executor: Executor | None,
) -> Iterator[Result]:
    found: Iterable[targets.Target | Result] = targets.to_heal(_places(paths))
    if copy is not None:
        found = list(found)
        if len(found) != 1 or found[0].kind == "shards":
            raise FecError("a copy is for one container or file; name a shard's copy as a shard")
    job = jobs.Heal(write, force, None if copy is None else place(copy), threads)
    return jobs.spread(job, found, executor, threads)


def scrubbing(
    folder: Location, write: bool, threads: int, executor: Executor | None
) -> Iterator[Result]:
    if not (root := place(folder)).is_folder():
        root.version()  # Raises if it is not there at all.
        raise NotADirectoryError(errno.ENOTDIR, "not a folder; `verify` takes files", root.name)
    return healing(folder, write, False, None, threads, executor)


def inspecting(path: Location, threads: int) -> Result:
    """The verdict on one file. A shard is judged with those of its set that lie beside it."""
    if (file := place(path)).is_folder():
        raise IsADirectoryError(errno.EISDIR, "a folder; `scrub` takes those", file.name)
    (first,) = targets.to_heal([file])
    if isinstance(first, Result):
        return first
    if first.kind == "shards":
        first = replace(first, places=(file, *targets.siblings(file)), named=False)
    return jobs.Heal(False, False, None, threads)(first)[0]


def shard_files(paths: Locations) -> list[Place]:
    places = []
    for path in _places(paths):
        is_folder = False
        with contextlib.suppress(OSError):  # Opening it will name the cause.
            is_folder = path.is_folder()
        for found in targets.files_below(path) if is_folder else [[path]]:
            places += found if isinstance(found, list) else []
    return places


def parse_overhead(overhead: float | str) -> float:
    """From "14%" or 0.14."""
    text = str(overhead).strip()
    with contextlib.suppress(ValueError):
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        # A bare 2 could mean 2% or 200%.
        if _LEAST_OVERHEAD <= share <= (_MOST_OVERHEAD if text.endswith("%") else 1):
            return share
    raise FecError(f"the overhead must be from 0.4% to 400%, written like 14%, not {text!r}")


def _places(paths: Locations) -> list[Place]:
    return [place(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
