"""Reading files in chunks, and writing them whole or not at all."""

import contextlib
import ctypes
import errno
import functools
import operator
import os
import secrets
import stat
from collections.abc import Callable, Iterable, Iterator
from io import FileIO
from pathlib import Path

from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import printable
from fecstream_codecs.formats.pieces import Piece
from fecstream_codecs.formats.stored import CHUNK as CHUNK

DRAFT_PREFIX = ".fecstream-"
_OPEN_FILES = "/proc/self/fd"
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
        count = os.pwrite(file.fileno(), view, offset)
        view, offset = view[count:], offset + count


def start_writeback(file: FileIO) -> None:
    """Have the disk work while we do, instead of all at once in the final fsync."""
    if sync_file_range := _sync_file_range():
        whole, write_only = ctypes.c_int64(0), 2
        sync_file_range(file.fileno(), whole, whole, write_only)


@functools.cache
def _sync_file_range() -> Callable[..., int] | None:
    return getattr(ctypes.CDLL(None), "sync_file_range", None)


def write_pieces(file: FileIO, pieces: Iterable[Piece], sparse: bool) -> int:
    """Returns the size of the output. With `sparse`, gaps are skipped instead of written."""
    size = synced = 0
    for piece in pieces:
        size += piece.gap + len(piece.data)
        if sparse and piece.gap:
            file.truncate(file.seek(piece.gap, os.SEEK_CUR))
            piece = Piece(piece.data)
        for chunk in piece.chunks():
            write_all(file, chunk)
        if sparse and size - synced >= _WRITEBACK:
            start_writeback(file)
            synced = size
    return size


@contextlib.contextmanager
def whole_file(
    path: Path, overwrite: bool, like: os.stat_result | None = None, succeeds: bool = False
) -> Iterator[FileIO]:
    """A file that takes its name only if the block succeeds, with the mode and times of `like`.

    If it `succeeds` the file that `like` describes, it also inherits the owner and attributes.
    """
    if not overwrite and os.path.lexists(path):
        raise already_exists(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f"{DRAFT_PREFIX}{secrets.token_hex(6)}.tmp")
    try:
        file, named = _open_draft(draft, 0o600 if like else 0o666)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with file:
            yield file
            if like:
                _inherit(file.fileno(), like, target if succeeds else None)
            os.fsync(file.fileno())
            if not named:
                # Given a folder, which an absolute path overrides, Python follows the link.
                os.link(f"{_OPEN_FILES}/{file.fileno()}", draft, src_dir_fd=file.fileno())
        if not overwrite and os.path.lexists(path):
            raise already_exists(path)
        if like and succeeds and not same_version(like, target.stat()):
            raise modified_meanwhile(path)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def same_version(one: os.stat_result, other: os.stat_result) -> bool:
    facts = operator.attrgetter("st_ino", "st_size", "st_ctime_ns")
    return bool(facts(one) == facts(other))


def _open_draft(draft: Path, mode: int) -> tuple[FileIO, bool]:
    """Where it can, the file has no name yet, so that even SIGKILL leaves nothing behind."""
    if hasattr(os, "O_TMPFILE") and Path(_OPEN_FILES).is_dir():
        with contextlib.suppress(OSError):
            return FileIO(os.open(draft.parent, os.O_RDWR | os.O_TMPFILE, mode), "r+"), False
    return FileIO(os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode), "r+"), True


def _inherit(file: int, like: os.stat_result, predecessor: Path | None) -> None:
    """Not every file system keeps these, and not every user may set them."""
    mode = stat.S_IMODE(like.st_mode) & 0o777
    if predecessor:
        with contextlib.suppress(OSError):
            os.fchown(file, -1, like.st_gid)
            os.fchown(file, like.st_uid, -1)
            mode = stat.S_IMODE(like.st_mode)  # Set-id bits are safe only with their owner.
        with contextlib.suppress(OSError, AttributeError):
            for name in os.listxattr(predecessor):
                with contextlib.suppress(OSError):
                    os.setxattr(file, name, os.getxattr(predecessor, name))
    with contextlib.suppress(OSError):
        os.fchmod(file, mode)
    with contextlib.suppress(OSError):
        os.utime(file, ns=(like.st_atime_ns, like.st_mtime_ns))


def already_exists(path: Path | str) -> FileExistsError:
    return FileExistsError(errno.EEXIST, "already exists; use -f to overwrite it", str(path))


def modified_meanwhile(path: Path | str) -> OSError:
    return OSError(errno.EBUSY, "it was modified meanwhile; nothing was written", str(path))


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        name = error.filename
        place = "" if name is None else f"{printable(os.fsdecode(name))}: "
        return place + printable(error.strerror)
    return str(error)
