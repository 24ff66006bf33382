"""Adding to a stored container, so that old and new data share one chain of digests.

The last group of a container says that it is the last, and a short container is shaped to fit its
data. The file is replaced whole in any case, so its data is simply decoded and encoded again.
"""

import contextlib
import os
import time
from collections.abc import Iterator
from io import FileIO
from pathlib import Path

from fecstream import file_calls, files
from fecstream.file_names import WINDOWS
from fecstream.storage.places import Place, is_url
from fecstream.storage.places.sources import FileSource, Source
from fecstream_codecs.base.errors import FormatError, UncorrectableError, printable
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Report
from fecstream_codecs.engine import StreamEncoder
from fecstream_codecs.formats.container.api import group_of, read_portions
from fecstream_codecs.pipeline.parser import ParsedPipeline

_LONGEST_WAIT = 5.0
_WAY_OUT = "`decode {} -o -` piped into `encode` makes a new container of its data"


@contextlib.contextmanager
def first(where: Place) -> Iterator[FileIO]:
    """A file where there was none, unless someone else has made one meanwhile."""
    try:
        with contextlib.ExitStack() as lock, where.create(overwrite=False) as out:
            yield out
            _hold_folder(where, lock)
    except FileExistsError:
        raise files.modified_meanwhile(where.name) from None


@contextlib.contextmanager
def successor(where: Place) -> Iterator[tuple[Source, FileIO]]:
    """The old file and a new one, which replaces it unless someone else has done so meanwhile."""
    with (
        _locked(where) as old,
        contextlib.ExitStack() as lock,
        where.rewrite(old, modified=time.time_ns()) as out,
    ):
        yield old, out
        _hold_folder(where, lock)


def _locked(where: Place) -> Source:
    """NFS locks only a descriptor that can write, and SMB then refuses reads through any other."""
    if not _has_locks(where):
        return where.open()
    file = FileIO(where.address, "r+" if os.access(where.address, os.W_OK) else "r")
    if not file_calls.try_lock(file.fileno()):
        file.close()
        raise files.in_use(where.name)
    return FileSource(where.name, file)


def _hold_folder(where: Place, lock: contextlib.ExitStack) -> None:
    """So that no other appender comes between our last look at the file and its renaming."""
    if _has_locks(where):
        folder = os.open(Path(where.address).resolve().parent, os.O_RDONLY)
        lock.callback(os.close, folder)
        deadline = time.monotonic() + _LONGEST_WAIT
        while not file_calls.try_lock(folder) and time.monotonic() < deadline:
            time.sleep(0.005)


def _has_locks(where: Place) -> bool:
    """Windows itself refuses to replace a file that is open."""
    return not (WINDOWS or is_url(where.address))


def carry_over(
    old: Source, pipeline: ParsedPipeline | None, threads: int, out: FileIO
) -> StreamEncoder | None:
    """Encode the old data again, and return the encoder that is to go on, if there was any.

    Without `pipeline` all data keeps its own, so containers that differ in that stay apart.
    """
    encoder, current, report = None, None, Report()
    try:
        for portion in (
            read_portions(old.chunks(), DecodeOptions(threads=threads)) if old.size else ()
        ):
            report.add(portion.report or Report())
            if (group := group_of(portion)) is None or report.lost:
                continue
            wanted = pipeline or group.layout.pipeline
            if encoder is None or wanted != current:
                files.write_portions(
                    out, encoder.finish_portions() if encoder else (), sparse=False
                )
                encoder, current = StreamEncoder(wanted, threads=threads), wanted
            files.write_portions(out, encoder.feed_portions(portion.data), sparse=False)
    except FormatError as error:
        raise FormatError(f"cannot append to {printable(old.name)}: {error}") from None
    if report.lost:
        lost = UncorrectableError(report)
        lost.add_note(f"cannot append to {printable(old.name)}; {_WAY_OUT.format('--salvage')}")
        raise lost
    if report.caveats:  # Coding it again would leave no sign of them.
        problem = (
            f"{report.caveats[0]}; if `decode` gives the data that you want, `repair` it first"
        )
        raise FormatError(f"cannot append to {printable(old.name)}: {problem}")
    if report.skipped_bytes:
        raise FormatError(
            f"cannot append to {printable(old.name)}: {report.skipped_bytes:,} of its bytes lie "
            f"outside any container, and would be dropped; {_WAY_OUT.format('--padded')}"
        )
    return encoder
