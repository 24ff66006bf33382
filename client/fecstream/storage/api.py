"""The storage functions of the public package. A path may also be an fsspec URL."""

import datetime
import logging
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import BinaryIO, TypeAlias

from fecstream import files
from fecstream.storage.kinds.gathering import Gathering
from fecstream.storage.kinds.splitting import Splitting
from fecstream.storage.places import Location, Place, place
from fecstream.storage.places.sources import Source
from fecstream.storage.rules import Intent
from fecstream.storage.runs import StorageRun, parse_keep, parse_overhead, shard_files
from fecstream.storage.steps.acting import refuse_if_moved_on
from fecstream.storage.verdicts.history import HistoryStep
from fecstream.storage.verdicts.night import Night
from fecstream.storage.verdicts.result import DECODED, Result
from fecstream.storage.verdicts.summary import Scrub
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import FormatError, UncorrectableError, printable
from fecstream_codecs.base.report import Report
from fecstream_codecs.base.witness import Witness
from fecstream_codecs.formats.shards.api import DEFAULT_PIPELINE

Locations: TypeAlias = Location | Iterable[Location]
Patterns: TypeAlias = str | Iterable[str]


def protect(
    paths: Locations,
    overhead: float | str | None = None,
    *,
    store: Location | None = None,
    exclude: Patterns = (),
    update: bool = False,
    prune: bool = False,
    force: bool = False,
    dry_run: bool = False,
    keep: float | str | datetime.timedelta | None = None,
    threads: int = 0,
    executor: Executor | None = None,
) -> list[Result]:
    """Write PATH.parity beside each file, or with `store`, one set of parity for a whole folder.

    Parity that exists stays, unless `update` finds its file modified, or `force` is set. It keeps
    its overhead unless another is given, and new parity gets 14%. `prune` removes the sidecars of
    files that are gone. A store's history drops no step younger than `keep`, such as "7d".

    >>> import pathlib
    >>> _ = pathlib.Path("photo.raw").write_bytes(bytes(100_000))
    >>> [result.outcome for result in fecstream.protect("photo.raw", "10%")]
    ['protected']
    """
    run = _run(paths, store, exclude, threads, executor)
    intent = Intent(update=update, prune=prune, force=force, dry_run=dry_run)
    intent = replace(intent, overhead=parse_overhead(overhead), keep=parse_keep(keep))
    return list(_warning(run, run.protect(intent)))


def maintain(
    folder: Location,
    *,
    store: Location,
    max_change: float | str = "10%",
    check: float | str = "100%",
    metrics: Location | None = None,
    dry_run: bool = False,
    keep_clean: bool = True,
    threads: int = 0,
    executor: Executor | None = None,
) -> Night:
    """The nightly run: repair rot, add new files, and accept edits and deletions, or hold them.

    They are held if they come to more than `max_change`, or may be a mishap. `check` is the share
    of the store's volumes to read, those longest unchecked first.

    >>> import pathlib
    >>> pathlib.Path("notes").mkdir()
    >>> _ = pathlib.Path("notes/all.txt").write_text("precious")
    >>> _ = fecstream.protect("notes", store="notes.store")
    >>> _ = pathlib.Path("notes/all.txt").write_text("")
    >>> fecstream.maintain("notes", store="notes.store").held
    ['too_much']
    """
    run = _run(folder, store, (), threads, executor)
    night = Night(run.name, labels=run.labels("maintain"))
    results = run.maintain(max_change, check, dry_run=dry_run)
    night.follow(_warning(run, results), keep_clean, None if dry_run else metrics)
    return night


def history(
    folder: Location, paths: Locations = (), *, store: Location, threads: int = 0
) -> list[HistoryStep]:
    """The steps of a store's history, oldest first, or only those that have one of `paths`.

    >>> import pathlib
    >>> pathlib.Path("notes").mkdir()
    >>> _ = fecstream.protect("notes", store="notes.store")
    >>> fecstream.history("notes", store="notes.store")
    []
    """
    return _run(folder, store, (), threads, None).history(_places(paths))


def verify(
    paths: Locations,
    *,
    store: Location | None = None,
    exclude: Patterns = (),
    padded: bool = False,
    threads: int = 0,
    executor: Executor | None = None,
) -> list[Result]:
    """Check containers, files with sidecars, and sets of shards. Nothing is written.

    >>> import pathlib
    >>> _ = pathlib.Path("a.fec").write_bytes(fecstream.encode(b"precious")[:-50])
    >>> [result.outcome for result in fecstream.verify("a.fec")]
    ['repairable']
    """
    run = _run(paths, store, exclude, threads, executor)
    return list(_warning(run, run.heal(Intent(padded=padded))))


def repair(
    paths: Locations,
    *,
    store: Location | None = None,
    copy: Location | None = None,
    output: Location | None = None,
    dry_run: bool = False,
    revert: bool = False,
    to: int | None = None,
    padded: bool = False,
    force: bool = False,
    threads: int = 0,
    executor: Executor | None = None,
) -> list[Result]:
    """Restore what is damaged, and leave alone what is lost or, without `force`, was modified.

    `copy` is another copy of the one file in `paths`, to read where that is beyond repair.
    `output` is where to write good copies instead, `dry_run` writes nothing, and `revert` brings
    back the content from before the last change, or from before the step `to` of a store's history.

    >>> import pathlib
    >>> blob, path = fecstream.encode(b"precious"), pathlib.Path("a.fec")
    >>> _ = path.write_bytes(blob[50:])
    >>> fecstream.repair(path)[0].outcome, path.read_bytes() == blob
    ('repaired', True)
    """
    run = _run(paths, store, (), threads, executor)
    intent = Intent(
        write=True,
        force=force,
        revert=revert,
        to_step=to,
        dry_run=dry_run,
        output=_optional(output),
        padded=padded,
    )
    return list(_warning(run, run.heal(intent, _optional(copy))))


def scrub(
    folder: Locations | None = None,
    *,
    folders: Locations | None = None,
    store: Location | None = None,
    exclude: Patterns = (),
    repair: bool = False,
    padded: bool = False,
    metrics: Location | None = None,
    keep_clean: bool = True,
    threads: int = 0,
    executor: Executor | None = None,
) -> Scrub:
    """Verify or repair whole trees. Without `keep_clean`, few clean files are listed.

    `folder` and `folders` are two names for one argument.

    >>> import pathlib
    >>> _ = pathlib.Path("photo.raw").write_bytes(bytes(100_000))
    >>> fecstream.scrub(".").counts["unprotected"]
    1
    """
    if (folder is None) == (folders is None):
        raise TypeError("scrub takes its folders once")
    given = folders if folder is None else folder
    run = _run(() if given is None else given, store, exclude, threads, executor)
    found = Scrub(run.name, labels=run.labels("scrub"))
    found.follow(_warning(run, run.scrub(Intent(write=repair, padded=padded))), keep_clean, metrics)
    return found


def split(
    source: Location | BinaryIO,
    folder: Locations,
    *,
    k: int,
    m: int,
    pipeline: str | None = DEFAULT_PIPELINE,
    name: str | None = None,
    force: bool = False,
    threads: int = 0,
) -> list[str]:
    """Write k + m shards, any k of which give the data back. Returns their paths.

    Several folders get them in turn. `pipeline` is the code inside each shard, or None for none.

    >>> import pathlib
    >>> _ = pathlib.Path("photo.raw").write_bytes(bytes(100_000))
    >>> fecstream.split("photo.raw", "disks", k=1, m=1)
    ['disks/photo.raw.00.shard', 'disks/photo.raw.01.shard']
    """
    stem = name or (place(source).basename if isinstance(source, str | os.PathLike) else "data")
    splitting = Splitting(k, m, _places(folder), stem, pipeline, force, threads)
    if not isinstance(source, str | os.PathLike):
        return splitting.write(iter(lambda: source.read(files.CHUNK), b""), None)
    with (file := place(source)).open() as opened:
        opened.forgiving = False
        return splitting.write(_unchanging(file, opened), opened.status)


def join(
    shards: Locations,
    output: Location | BinaryIO,
    *,
    name: str | None = None,
    salvage: bool = False,
    force: bool = False,
    threads: int = 0,
) -> Result:
    """Write the data of these shards, or of those in these folders, or raise UncorrectableError.

    `name` chooses among several sets. With `salvage`, zeros stand for what is lost, and the
    result's report names those ranges.

    >>> import io
    >>> shards = fecstream.split(io.BytesIO(b"precious"), "disks", k=3, m=2)
    >>> fecstream.join(shards[2:], output := io.BytesIO()).notes[0], output.getvalue()
    ('missing: shard 0, 1', b'precious')
    """
    with Gathering(shard_files(_places(shards), name), threads) as gathering:
        portions = gathering.portions(salvage=salvage)
        try:
            if isinstance(output, str | os.PathLike):
                gathering.refuse_as_output(place(output))
                with place(output).deliver(force) as out:
                    files.write_portions(out, portions, sparse=True)
            else:
                for chunk in (chunk for portion in portions for chunk in portion.chunks()):
                    output.write(memoryview(chunk))  # type: ignore[arg-type]
        except UncorrectableError:
            _witness(gathering.joined())
            raise
        return _witness(gathering.joined())


def _unchanging(file: Place, source: Source) -> Iterator[Bytes]:
    yield from source.chunks()
    refuse_if_moved_on(file, source)


def _run(
    paths: Locations,
    store: Location | None,
    exclude: Patterns,
    threads: int,
    executor: Executor | None,
) -> StorageRun:
    patterns = [exclude] if isinstance(exclude, str) else list(exclude)
    return StorageRun(_places(paths), _optional(store), patterns, threads, executor)


def _warning(run: StorageRun, results: Iterable[Result]) -> Iterator[Result]:
    for result in results:
        _witness(result)
        yield result
    for warning in run.concerns.warnings():
        logging.getLogger("fecstream").warning(printable(warning))


def _witness(result: Result) -> Result:
    """Tell the program's log and metrics."""
    if result.outcome in DECODED:
        report = result.report or Report()
        if result.kind == "store":  # Its blocks are bytes.
            report = replace(report, codes={})
        if result.outcome == "lost" and not report.lost:
            report = replace(report, truncated=True)
        verdict = None if result.outcome == "clean" else result.verdict()
        Witness(result.path).conclude(report, verdict)
    elif "unrecognised" in result.facts:
        Witness(result.path).refuse(FormatError(result.details))
    return result


def _optional(location: Location | None) -> Place | None:
    return None if location is None else place(location)


def _places(paths: Locations) -> list[Place]:
    return [place(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
