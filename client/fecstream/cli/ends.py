"""A command's input and output, with zstd's habits."""

import contextlib
import errno
import itertools
import operator
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import typer

from fecstream import file_calls, files
from fecstream.cli.console import Exit, describe, progress, quiet_when_pipe_closes, say
from fecstream.storage.places import is_url, place
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError, FormatError, printable
from fecstream_codecs.formats.portions import Portion

STANDARD = "-"
SUFFIX = ".fec"
# A decoder that gets so much at once sees past any hole that another container may fill.
_FIRST_CHUNK = 6 * files.CHUNK


class FileError(FecError):
    """What is wrong with one input or its output, and need not stop the others."""


@dataclass
class CommandInput:
    name: str
    """As messages should show it."""
    status: os.stat_result | None
    """None unless it is a regular file."""
    chunks: Iterable[Buffer] = ()
    size: int = 0
    """How much has been read."""
    is_live: bool = False
    """Whether it comes in its own time, as through a pipe."""


def for_each(
    paths: list[str] | None,
    output: str | None,
    default_output: Callable[[str], str],
    job: Callable[[str, str], Exit],
    gaps: bool = False,
) -> typer.Exit:
    """Give each input and its output to the job. The status is that of the worst.

    An input that fails does not stop the others, unless it would leave unwanted `gaps` in an output
    that they share.
    """
    paths = paths or [STANDARD]
    if len(paths) > 1 and output not in (None, STANDARD):
        raise FecError("-o takes the output of one input; with -o -, those of several are joined")
    inputs = {os.path.realpath(path) for path in paths if len(paths) > 1 and path != STANDARD}
    statuses = set()
    for path in paths:
        try:
            target = default_output(path) if output is None else output
            if target != STANDARD and os.path.realpath(target) in inputs:
                raise FileError(f"{printable(target)} is an input, so it cannot be an output too")
            statuses.add(job(path, target))
        except (FormatError, FileError, OSError) as error:
            say(describe(error))
            statuses.add(Exit.ERROR)
        if output and statuses != {Exit.RIGHT} and not gaps:
            break
    return typer.Exit(Exit.LOST if Exit.LOST in statuses else max(statuses))


def shown(path: str) -> str:
    return "standard input" if path == STANDARD else printable(path)


def is_stream(path: str) -> bool:
    """Whether it can only be read once, from the start."""
    return path == STANDARD or bool(path and place(path).is_special() and not Path(path).is_dir())


def is_outlet(path: str) -> bool:
    """Whether what is written there cannot be replaced or taken back."""
    return path == STANDARD or bool(path and place(path).is_outlet())


def is_standard_output(path: str) -> bool:
    return path == STANDARD or file_calls.descriptor_named(path) == (1, True)


def leaves_room_for_warnings(paths: list[str] | None, output: str | None, as_json: bool) -> bool:
    """JSON goes to standard error if the data takes standard output, and must be alone there."""
    return not (as_json and STANDARD in ([output] if output else paths or [STANDARD]))


def output_name(path: str | None) -> str | None:
    """Standard output has many names, and commands know it by one."""
    if path and file_calls.descriptor_named(path):
        Path(path).stat()  # If it is not open now, it may soon be a file of our own.
    return STANDARD if path and is_standard_output(path) else path


@contextlib.contextmanager
def reading(
    path: str, quiet: bool, forgiving: bool = False, steady: bool = True
) -> Iterator[CommandInput]:
    """If `forgiving`, a file's unreadable sectors come as zeros, for a decoder to erase.

    If `steady`, a file that changes while it is read raises instead of ending.
    """
    with _opened(path, forgiving, steady) as (chunks, status, size):
        name = shown(path)
        source = CommandInput(name, status, is_live=size is None)

        def counted() -> Iterator[Buffer]:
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
    path: str, forgiving: bool, steady: bool
) -> Iterator[tuple[Iterator[Buffer], os.stat_result | None, int | None]]:
    if is_url(path) or (forgiving and not is_stream(path)):
        with place(path).open() as stored:
            stored.forgiving = forgiving
            chunks: Iterator[Buffer] = itertools.chain(
                stored.chunks(stop=_FIRST_CHUNK, size=_FIRST_CHUNK),
                stored.chunks(_FIRST_CHUNK, size=files.CHUNK * (8 if is_url(path) else 1)),
            )
            if steady and not forgiving:
                chunks = _unchanged(chunks, path, stored.version, place(path).version)
            yield chunks, stored.status, stored.size
        return
    with FileIO(0, closefd=False) if path == STANDARD else FileIO(path) as file:
        if file_calls.is_terminal(file.fileno()):
            raise FecError("the input is a terminal; name a file, or pipe the data in")
        status = os.fstat(file.fileno())
        file_calls.widen_pipe(file.fileno(), files.CHUNK)
        chunks = files.read_chunks(file)
        if not stat.S_ISREG(status.st_mode):
            yield chunks, None, None
            return
        if steady and not forgiving:
            version = operator.attrgetter("st_size", "st_mtime_ns")
            chunks = _unchanged(
                chunks, path, version(status), lambda: version(os.fstat(file.fileno()))
            )
        yield chunks, status, status.st_size


def _unchanged(
    chunks: Iterator[Buffer], path: str, before: object, now: Callable[[], object]
) -> Iterator[Buffer]:
    """What was read of a file that was being written may never have been its content."""
    yield from chunks
    if now() != before:
        problem = "it was modified while it was being read"
        raise files.BusyError(errno.EBUSY, problem, "standard input" if path == STANDARD else path)


def write(
    path: str,
    portions: Iterable[Portion],
    source: CommandInput,
    force: bool,
    as_it_comes: bool = False,
) -> int:
    """Write the portions out, and return their size.

    A file appears whole or not at all, unless it is to be written `as_it_comes`.
    """
    if is_url(path):
        if as_it_comes:
            raise FecError("a URL is written whole, so it cannot take a live stream")
        with place(path).deliver(force, like=source.status) as file:
            return files.write_portions(file, portions, sparse=True)
    if is_outlet(path) or Path(path).is_dir():  # It gets the data as it comes; a folder, an error.
        with (
            FileIO(1, "w", closefd=False)
            if path == STANDARD
            else files.open_in_place(Path(path), force)
        ) as file:
            if file_calls.is_terminal(file.fileno()):
                raise FecError("the output is a terminal; use -o FILE, or redirect it")
            _refuse_source(os.fstat(file.fileno()), source)
            file_calls.widen_pipe(file.fileno(), files.CHUNK)
            with quiet_when_pipe_closes(), _naming(path):
                return files.write_portions(file, portions, sparse=False)
    if Path(path).exists():
        _refuse_source(Path(path).stat(), source)
    if not Path(path).name or path.endswith(("/", os.sep)):
        raise FecError(f"'{printable(path)}' does not name a file")
    if as_it_comes:
        return _write_in_place(path, iter(portions), force)
    with _naming(path), files.whole_file(Path(path), force, like=source.status) as file:
        return files.write_portions(file, portions, sparse=True)


def is_pipe(path: str) -> bool:
    """Whether the output goes where nothing can seek."""
    mode = (
        os.fstat(1).st_mode if path == STANDARD else is_stream(path) and Path(path).stat().st_mode
    )
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


def _write_in_place(path: str, portions: Iterator[Portion], force: bool) -> int:
    """An old file stays until there is something to put in its place."""
    if not force and os.path.lexists(path):
        raise files.already_exists(path)
    first = list(itertools.islice(portions, 1 if os.path.lexists(path) else 0))
    with _naming(path), FileIO(path, "w" if force else "x") as file:
        try:
            return files.write_portions(file, itertools.chain(first, portions), sparse=False)
        finally:
            file_calls.sync(file.fileno())


def _refuse_source(output: os.stat_result, source: CommandInput) -> None:
    if source.status and os.path.samestat(output, source.status):
        raise FileError(f"{source.name} is both the input and the output")


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.filename is None and path != STANDARD:
            error.filename = path
        raise
