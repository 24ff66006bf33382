"""A command's input and output, with zstd's habits."""

import contextlib
import os
import stat
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

from fecstream import files
from fecstream.cli.console import progress, quiet_when_pipe_closes
from fecstream.storage.places import is_url, place
from fecstream_codecs.base import system
from fecstream_codecs.base.errors import FecError, FormatError, printable
from fecstream_codecs.formats.pieces import Piece

STANDARD = "-"
SUFFIX = ".fec"


@dataclass
class Source:
    name: str
    """As messages should show it."""
    status: os.stat_result | None
    """None unless it is a regular file."""
    chunks: Iterable[bytes] = ()
    size: int = 0
    """How much has been read."""


def is_stream(path: str) -> bool:
    """Whether it can only be read once, from the start."""
    return path == STANDARD or bool(path and place(path).is_special() and not Path(path).is_dir())


@contextlib.contextmanager
def reading(path: str, quiet: bool, forgiving: bool = False) -> Iterator[Source]:
    """If `forgiving`, a file's unreadable sectors come as zeros, for a decoder to erase."""
    with _opened(path, forgiving) as (chunks, status, size):
        name = "standard input" if path == STANDARD else printable(path)
        source = Source(name, status)

        def counted() -> Iterator[bytes]:
            with _naming(path):
                for chunk in chunks:
                    source.size += len(chunk)
                    yield chunk

        with progress(counted(), name, size, quiet) as source.chunks:
            try:
                yield source
            except FormatError as error:
                raise FormatError(f"{name}: {error}") from None


@contextlib.contextmanager
def _opened(
    path: str, forgiving: bool
) -> Iterator[tuple[Iterator[bytes], os.stat_result | None, int | None]]:
    if is_url(path) or (forgiving and not is_stream(path)):
        with place(path).open() as stored:
            stored.forgiving = forgiving
            chunks = stored.chunks(size=files.CHUNK * (8 if is_url(path) else 1))
            yield map(bytes, chunks), stored.status, stored.size
        return
    with FileIO(0, closefd=False) if path == STANDARD else FileIO(path) as file:
        if file.isatty():
            raise FecError("the input is a terminal; name a file, or pipe the data in")
        status = os.fstat(file.fileno())
        regular = stat.S_ISREG(status.st_mode)
        system.widen_pipe(file.fileno(), files.CHUNK)
        yield (
            files.read_chunks(file),
            status if regular else None,
            status.st_size if regular else None,
        )


def write(path: str, pieces: Iterable[Piece], source: Source, force: bool) -> int:
    """Write the pieces out, and return their size."""
    if is_url(path):
        with place(path).create(force, like=source.status) as file:
            return files.write_pieces(file, pieces, sparse=True)
    if path == STANDARD or (Path(path).exists() and not Path(path).is_file()):
        # A pipe or a device cannot be replaced whole, so it gets the data as it comes.
        if path != STANDARD and not force and Path(path).is_block_device():
            raise FecError(f"{printable(path)} is a disk; use -f to overwrite it")
        with FileIO(1, "w", closefd=False) if path == STANDARD else FileIO(path, "w") as file:
            if file.isatty():
                raise FecError("the output is a terminal; use -o FILE, or redirect it")
            _refuse_source(os.fstat(file.fileno()), source)
            system.widen_pipe(file.fileno(), files.CHUNK)
            with quiet_when_pipe_closes(), _naming(path):
                return files.write_pieces(file, pieces, sparse=False)
    if Path(path).exists():
        _refuse_source(Path(path).stat(), source)
    if not Path(path).name or path.endswith(os.sep):
        raise FecError(f"'{printable(path)}' does not name a file")
    with _naming(path), files.whole_file(Path(path), force, like=source.status) as file:
        return files.write_pieces(file, pieces, sparse=True)


def _refuse_source(output: os.stat_result, source: Source) -> None:
    if source.status and os.path.samestat(output, source.status):
        raise FecError(f"{source.name} is both the input and the output")


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.filename is None and path != STANDARD:
            error.filename = path
        raise
