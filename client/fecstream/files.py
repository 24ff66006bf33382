"""Reading files in chunks, and writing them whole or not at all."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from io import FileIO
from pathlib import Path

from fecstream_codecs.buffers import Buffer
from fecstream_codecs.pieces import Piece

CHUNK = 1024 * 1024


def read_chunks(file: FileIO) -> Iterator[bytes]:
    while chunk := os.read(file.fileno(), CHUNK):
        yield chunk


def write_all(file: FileIO, data: Buffer) -> None:
    view = memoryview(data)  # type: ignore[arg-type]
    while len(view):
        view = view[os.write(file.fileno(), view) :]


def write_pieces(file: FileIO, pieces: Iterable[Piece], sparse: bool) -> int:
    """Returns the size of the output. With `sparse`, gaps are skipped instead of written."""
    size = 0
    for piece in pieces:
        size += piece.gap + len(piece.data)
        if sparse and piece.gap:
            file.truncate(file.seek(piece.gap, os.SEEK_CUR))
            piece = Piece(piece.data)
        for chunk in piece.chunks():
            write_all(file, chunk)
    return size


@contextlib.contextmanager
def whole_file(path: Path, overwrite: bool, like: os.stat_result | None = None) -> Iterator[FileIO]:
    """A file that takes its name only if the block succeeds, with the mode and times of `like`."""
    if not overwrite and os.path.lexists(path):
        raise _exists(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".fecstream-{secrets.token_hex(6)}.tmp")
    try:
        mode = 0o600 if like else 0o666
        file = FileIO(os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode), "r+")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with file:
            yield file
            if like:
                with contextlib.suppress(OSError):  # Not every file system keeps these.
                    os.fchmod(file.fileno(), stat.S_IMODE(like.st_mode) & 0o777)
                    os.utime(file.fileno(), ns=(like.st_atime_ns, like.st_mtime_ns))
            os.fsync(file.fileno())
        if not overwrite and os.path.lexists(path):
            raise _exists(path)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(errno.EEXIST, "already exists; use -f to overwrite it", str(path))
