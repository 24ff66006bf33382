"""Reading files in chunks, and writing them whole or not at all."""

import contextlib
import errno
import operator
import os
import re
import secrets
import stat
import tempfile
from collections.abc import Iterable, Iterator
from io import FileIO
from pathlib import Path

import numpy as np

from fecstream import file_calls
from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes
from fecstream_codecs.base.errors import printable
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.stored import CHUNK as CHUNK, SECTOR

DRAFT_PREFIX = ".fecstream-"
_DRAFT = re.compile(re.escape(DRAFT_PREFIX) + r"[0-9a-f]{12}\.tmp")
_SMALLEST_HOLE = 4  # In sectors.
_WRITEBACK = 8 * CHUNK


def read_chunks(file: FileIO) -> Iterator[bytes]:
    while chunk := os.read(file.fileno(), CHUNK):
        yield chunk


def write_all(file: FileIO, data: Buffer) -> None:
    view = memoryview(data)  # type: ignore[arg-type]
    while len(view):
        view = view[os.write(file.fileno(), view) :]


def write_at(file: FileIO, data: Buffer, offset: int) -> None:
    view = memoryview(data)  # type: ignore[arg-type]
    while len(view):
        count = file_calls.write_at(file.fileno(), view, offset)
        view, offset = view[count:], offset + count


def start_writeback(file: FileIO) -> None:
    file_calls.start_writeback(file.fileno())


def write_portions(file: FileIO, portions: Iterable[Portion], sparse: bool) -> int:
    """Returns the size of the output.

    With `sparse`, the file is a new one, and gaps and long runs of zeros become holes in it.
    """
    size = synced = 0
    for portion in portions:
        size += portion.gap + len(portion.data)
        if not sparse:
            for chunk in portion.chunks():
                write_all(file, chunk)
            continue
        write_around_zeros(file, as_bytes(portion.data), size - len(portion.data))
        if size - synced >= _WRITEBACK:
            start_writeback(file)
            synced = size
    if sparse and file.seek(0, os.SEEK_END) < size:
        file.truncate(file.seek(size))
    return size


def write_around_zeros(file: FileIO, data: Bytes, offset: int) -> None:
    """Where nothing has been written yet. Zeros at its end may leave the file short."""
    written = 0
    for start, stop in _zero_runs(data, -offset % SECTOR):
        write_at(file, data[written:start], offset + written)
        written = stop
    write_at(file, data[written:], offset + written)


def _zero_runs(data: Bytes, first: int) -> list[tuple[int, int]]:
    """Those that are worth a hole: several whole sectors, counted from `first`."""
    count = max(0, len(data) - first) // SECTOR
    sectors = data[first : first + count * SECTOR].reshape(count, SECTOR)
    blank = sectors[:, 0] == 0  # One byte rules out most sectors of most data.
    if np.count_nonzero(blank) < _SMALLEST_HOLE:
        return []
    blank[blank] = sectors[blank].max(axis=1) == 0
    edges = np.flatnonzero(np.diff(blank, prepend=False, append=False)).reshape(-1, 2)
    runs = (first + SECTOR * edges[edges[:, 1] - edges[:, 0] >= _SMALLEST_HOLE]).tolist()
    return [(start, stop) for start, stop in runs]


@contextlib.contextmanager
def whole_file(
    path: Path,
    overwrite: bool,
    like: os.stat_result | None = None,
    succeeds: bool = False,
    modified: int | None = None,
    unnamed: FileIO | None = None,
) -> Iterator[FileIO]:
    """A file that takes its name only if the block succeeds, with the mode and times of `like`.

    If it `succeeds` the file that `like` describes, it also inherits the owner and attributes, and
    never replaces a file that has changed or is in use. `modified` is a time in place of `like`'s.
    The file is a new one, or else one that has been begun `unnamed` on the same disk.
    """
    if not overwrite and os.path.lexists(path):
        raise already_exists(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(draft_name())
    with _blaming(path):
        file, named = (unnamed, False) if unnamed else _open_draft(draft, 0o600 if like else 0o666)
    try:
        with file:
            yield file
            if like:
                _inherit(file.fileno(), like, target if succeeds else None)
            if modified is not None:
                file_calls.set_times(file.fileno(), modified, modified)
            elif like:
                file_calls.set_times(file.fileno(), like.st_atime_ns, like.st_mtime_ns)
            file_calls.sync(file.fileno())
            if not overwrite and os.path.lexists(path):
                raise already_exists(path)
            if not named:  # A free name takes one step, so no kill can leave a draft behind.
                with _blaming(path):
                    file_calls.give_name(file.fileno(), draft if overwrite else target)
        if like and succeeds:
            if file_calls.is_open_for_writing(target):
                raise in_use(path)
            if not _is_unchanged(target, like):
                raise modified_meanwhile(path)
        if named or overwrite:
            with _blaming(path):
                file_calls.replace(draft, target)
    finally:
        file_calls.remove(draft, missing_ok=True)
    file_calls.sync_folder(target.parent)


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """An error names the user's path, and not a draft's."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def is_outlet(path: Path) -> bool:
    """Whether it is a pipe, a device or an open descriptor, which no new file can replace."""
    is_special = path.exists() and not (path.is_file() or path.is_dir())
    return is_special or file_calls.descriptor_named(path) is not None


def open_in_place(path: Path, overwrite: bool = True) -> FileIO:
    """For writing. A descriptor goes on from where it is: to open it anew would empty its file."""
    if not overwrite and path.is_block_device():
        raise FileExistsError(errno.EEXIST, "it is a disk; use -f to overwrite it", str(path))
    if (descriptor := file_calls.descriptor_named(path)) is None:
        return FileIO(path, "w")
    path.stat()  # Raises if it is not open.
    number, is_ours = descriptor
    return FileIO(os.dup(number), "w") if is_ours else FileIO(path, "a")


@contextlib.contextmanager
def whole_output(
    path: Path, overwrite: bool, like: os.stat_result | None = None, modified: int | None = None
) -> Iterator[FileIO]:
    """`whole_file` for a path that the user gave. An outlet gets the content at the end."""
    if not is_outlet(path):
        with whole_file(path, overwrite, like, modified=modified) as file:
            yield file
        return
    with open_in_place(path, overwrite) as outlet, tempfile.TemporaryFile() as spool:
        yield (file := FileIO(spool.fileno(), "r+", closefd=False))
        file.seek(0)
        for chunk in read_chunks(file):
            write_all(outlet, chunk)


def draft_name() -> str:
    return f"{DRAFT_PREFIX}{secrets.token_hex(6)}.tmp"


def is_draft(name: str) -> bool:
    return _DRAFT.fullmatch(name) is not None


class NoTemporaryRoomError(OSError):
    """Its file name is that of the temporary folder."""


@contextlib.contextmanager
def in_temporary_folder() -> Iterator[None]:
    """Around writes there, so that no other disk is blamed when it is full."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        problem = f"{error.strerror}, in the temporary folder; set TMPDIR to one with more room"
        raise NoTemporaryRoomError(error.errno, problem, tempfile.gettempdir()) from None


def _is_unchanged(path: Path, opened: os.stat_result) -> bool:
    """It is opened too, since on Windows `stat` and `fstat` mean different times by `st_ctime`."""
    facts = operator.attrgetter("st_ino", "st_size", "st_mtime_ns", "st_ctime_ns")
    with FileIO(path, opener=file_calls.open_without_waiting) as file:
        return bool(facts(os.fstat(file.fileno())) == facts(opened))


def _open_draft(draft: Path, mode: int) -> tuple[FileIO, bool]:
    """The file, and whether it has its name yet."""
    if (unnamed := file_calls.open_unnamed(draft.parent, mode)) is not None:
        return FileIO(unnamed, "r+"), False
    flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | file_calls.BINARY
    return FileIO(os.open(draft, flags, mode), "r+"), True


def _inherit(file: int, like: os.stat_result, predecessor: Path | None) -> None:
    mode = stat.S_IMODE(like.st_mode)
    if not (predecessor and file_calls.set_owner(file, like)):
        mode &= 0o777  # Set-id bits are safe only with their owner.
    if predecessor:
        file_calls.copy_extended_attributes(predecessor, file)
    file_calls.set_mode(file, mode)


class BusyError(OSError):
    """Someone else is at work on the file, so nothing can be said of it or done to it."""


def in_use(path: Path | str) -> BusyError:
    problem = "it is in use: a process has it open for writing, so it was left alone"
    return BusyError(errno.EBUSY, problem, str(path))


def no_longer_a_file(path: Path | str) -> BusyError:
    return BusyError(
        errno.EBUSY, "it is no longer a regular file, so it was passed over", str(path)
    )


def already_exists(path: Path | str) -> FileExistsError:
    return FileExistsError(errno.EEXIST, "already exists; use -f to overwrite it", str(path))


def modified_meanwhile(path: Path | str) -> BusyError:
    return BusyError(errno.EBUSY, "it was modified meanwhile; nothing was written", str(path))


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        name = error.filename
        place = "" if name is None else f"{printable(os.fsdecode(name))}: "
        return place + printable(error.strerror)
    return str(error)
