"""The calls on files that not all operating systems have, each with its fallback.

Names are looked up when they are used, so nothing here fails at import.
"""

import contextlib
import ctypes
import errno
import functools
import importlib
import os
import re
import shutil
import signal
import stat
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fecstream.file_names import WINDOWS
from fecstream_codecs.base.system import c_function

if WINDOWS:
    from fecstream import windows_calls

BINARY: int = getattr(os, "O_BINARY", 0)
CLOSED_PIPE_STATUS = 128 + 13
"""What a shell reports for a process that SIGPIPE ended."""

_OWN_FILES = Path("/proc/self/fd")
_DESCRIPTOR = re.compile(r"/(?:dev|proc/([0-9]+)(?:/task/[0-9]+)?)/fd/([0-9]{1,9})")
_MOST_LINKS = 40
_NOT_OFFERED = errno.EINVAL, errno.ENOTSUP, errno.ENOTTY, errno.ENOSYS
_NETWORK_FILE_SYSTEMS = frozenset(
    ("9p", "afs", "ceph", "cifs", "lustre", "nfs", "nfs4", "smb3")
) | {f"fuse.{name}" for name in ("gcsfuse", "glusterfs", "gvfsd-fuse", "rclone", "s3fs", "sshfs")}
_seek_lock = threading.Lock()


@functools.cache
def _module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


# Reading and writing


def descriptor_named(path: str | Path) -> tuple[int, bool] | None:
    """The open file that a name like /dev/stdout stands for, and whether it is this process's."""
    with contextlib.suppress(OSError, ValueError):  # It is no link.
        for _ in range(_MOST_LINKS):
            path = Path(os.path.realpath(Path(path).parent), Path(path).name)
            if found := _DESCRIPTOR.fullmatch(str(path)):
                return int(found[2]), found[1] in (None, _OWN_FILES.parent.resolve().name)
            path = path.parent / path.readlink()
    return None


def is_terminal(file: int) -> bool:
    """To `isatty` on Windows, so is NUL."""
    return windows_calls.is_console(file) if WINDOWS else os.isatty(file)


def open_without_waiting(path: str | bytes | Path, flags: int) -> int:
    """For what was listed as a file. Had it become a pipe since, opening it would hang."""
    try:
        return os.open(path, flags | BINARY | getattr(os, "O_NONBLOCK", 0))
    except BlockingIOError:  # A file server holds a lease on it, and gives that up in time.
        return os.open(path, flags | BINARY)


def read_at(file: int, view: memoryview, offset: int) -> int:
    """Returns how many bytes it read. Threads may share the file, whose position stays."""
    if hasattr(os, "preadv"):
        return os.preadv(file, [view], offset)
    with _positioned(file, offset):
        data = os.read(file, len(view))
    view[: len(data)] = data
    return len(data)


def write_at(file: int, view: memoryview, offset: int) -> int:
    """Returns how many bytes it wrote. Threads may share the file, whose position stays."""
    if hasattr(os, "pwrite"):
        return os.pwrite(file, view, offset)
    with _positioned(file, offset):
        return os.write(file, view)


@contextlib.contextmanager
def _positioned(file: int, offset: int) -> Iterator[None]:
    with _seek_lock:
        before = os.lseek(file, 0, os.SEEK_CUR)
        os.lseek(file, offset, os.SEEK_SET)
        try:
            yield
        finally:
            os.lseek(file, before, os.SEEK_SET)


def start_writeback(file: int) -> None:
    """Have the disk work while we do, instead of all at once in the final fsync."""
    if sync_file_range := c_function("sync_file_range"):
        whole, write_only = ctypes.c_int64(0), 2
        sync_file_range(file, whole, whole, write_only)


def widen_pipe(file: int, size: int) -> None:
    with contextlib.suppress(OSError, AttributeError):
        _module("fcntl").fcntl(file, _module("fcntl").F_SETPIPE_SZ, size)


def open_unnamed(folder: Path, mode: int) -> int | None:
    """A file that even SIGKILL does not leave behind, until `give_name`. None if there are none."""
    if hasattr(os, "O_TMPFILE") and _OWN_FILES.is_dir():
        with contextlib.suppress(OSError):
            return os.open(folder, os.O_RDWR | os.O_TMPFILE, mode)
    return None


def spare_descriptors() -> int:
    """How many files one job may hold open, and leave plenty for the rest of the process."""
    return os.sysconf("SC_OPEN_MAX") // 4 if hasattr(os, "sysconf") else 0


def give_name(file: int, path: Path) -> None:
    # Given a folder, which an absolute path overrides, Python follows the link.
    os.link(_OWN_FILES / str(file), path, src_dir_fd=file)


def replace(source: Path, target: Path) -> None:
    with _giving_way(target):
        source.replace(target)


def remove(path: Path, missing_ok: bool = False) -> None:
    with _giving_way(path):
        path.unlink(missing_ok)


@contextlib.contextmanager
def _giving_way(path: Path) -> Iterator[None]:
    """Windows neither removes nor replaces a file that is read-only, or open."""
    if not (WINDOWS and path.is_file()):
        yield
        return
    if is_read_only := not os.access(path, os.W_OK):
        path.chmod(0o666)
    try:
        yield
    except OSError as error:
        if is_read_only:
            path.chmod(0o444)
        if isinstance(error, PermissionError):
            error.strerror = f"{error.strerror}; another program may have it open"
        raise


def sync(file: int) -> None:
    """On macOS, fsync leaves the data in the drive's cache."""
    if hasattr(fcntl := _module("fcntl"), "F_FULLFSYNC"):
        try:
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _NOT_OFFERED:
                raise
    os.fsync(file)


def sync_folder(folder: Path) -> None:
    """Windows opens no folder, some file systems sync none, and a drop box cannot be read."""
    try:
        opened = os.open(folder, os.O_RDONLY)
        try:
            sync(opened)
        finally:
            os.close(opened)
    except OSError as error:
        if error.errno not in (*_NOT_OFFERED, errno.EACCES, errno.EPERM, errno.EBADF):
            raise OSError(error.errno, error.strerror, str(folder)) from None


# What a file has besides its content. Not every file system keeps it, nor may every user set it.


def set_owner(file: int, like: os.stat_result) -> bool:
    """Returns whether both the group and the user could be set."""
    with contextlib.suppress(OSError, AttributeError):
        os.fchown(file, -1, like.st_gid)
        os.fchown(file, like.st_uid, -1)
        return True
    return False


def set_mode(file: int, mode: int) -> None:
    with contextlib.suppress(OSError, AttributeError):
        (windows_calls.set_mode if WINDOWS else os.fchmod)(file, mode)


def set_times(file: int, accessed: int, modified: int) -> None:
    if WINDOWS:
        windows_calls.set_times(file, accessed, modified)
        return
    with contextlib.suppress(OSError):
        os.utime(file, ns=(accessed, modified))


def change_time(path: bytes, status: os.stat_result) -> int:
    """When the file was last written or renamed. On Windows, `st_ctime` is when it was made."""
    return windows_calls.change_time(path) if WINDOWS else status.st_ctime_ns


def copy_extended_attributes(source: Path, file: int) -> None:
    with contextlib.suppress(OSError, AttributeError):
        if WINDOWS:
            windows_calls.copy_attributes(source, file)
            return
        for name in os.listxattr(source):
            with contextlib.suppress(OSError):
                os.setxattr(file, name, os.getxattr(source, name))


# Other users of a file


def try_lock(file: int) -> bool:
    """Lock an open file until it is closed. False if another holds the lock."""
    try:
        if fcntl := _module("fcntl"):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        elif msvcrt := _module("msvcrt"):
            msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
    except OSError as error:  # Any other error says that this file system has no locks.
        return error.errno not in (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
    return True


def is_open_for_writing(path: Path) -> bool:
    """Whether any process that we can see has the file open or mapped for writing."""
    if WINDOWS:
        return windows_calls.is_open_for_writing(path)
    if (refused := _is_lease_refused(path)) is not None:
        return refused
    if _OWN_FILES.is_dir():
        real = os.path.realpath(path)
        return any(_writes_to(process, real) for process in Path("/proc").glob("[0-9]*"))
    if lsof := shutil.which("lsof"):
        listing = _module("subprocess").run([lsof, "-Fa", "--", path], capture_output=True).stdout
        return not {b"aw", b"au"}.isdisjoint(listing.split())
    return False


def _is_lease_refused(path: Path) -> bool | None:
    """Linux grants a read lease only on a file that nobody can write to. None if it cannot tell."""
    if not hasattr(fcntl := _module("fcntl"), "F_SETLEASE"):
        return None
    with open(path, "rb", buffering=0, opener=open_without_waiting) as file:
        try:
            # A writer who comes while we hold the lease raises a signal, and SIGIO would be fatal.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            # NFS and SMB refuse in the same way whenever their server has not delegated the file.
            return (
                True if error.errno == errno.EAGAIN and not is_on_network(file.fileno()) else None
            )
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    return False


def _writes_to(process: Path, path: str) -> bool:
    with contextlib.suppress(OSError):  # It may have ended, or belong to another user.
        for link in (process / "fd").iterdir():
            with contextlib.suppress(OSError):
                if str(link.readlink()) == path and link.lstat().st_mode & stat.S_IWUSR:
                    return True
        for line in (process / "maps").read_bytes().splitlines():
            _, access, *_, name = line.split(maxsplit=5)
            if name == os.fsencode(path) and b"w" in access and b"s" in access:
                return True
    return False


def is_on_network(file: int) -> bool:
    return _file_system(file) in _NETWORK_FILE_SYSTEMS


def may_hide_writes(file: int) -> bool:
    """Whether those through a mapping may not change its time, as if it is never written back."""
    return WINDOWS or _file_system(file) in ("tmpfs", "ramfs")


def _file_system(file: int) -> str | None:
    return _file_system_of_device(os.fstat(file).st_dev)


@functools.lru_cache(maxsize=64)
def _file_system_of_device(device: int) -> str | None:
    with contextlib.suppress(OSError, AttributeError):
        wanted = f"{os.major(device)}:{os.minor(device)}"
        for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if line.split()[2] == wanted:
                return line.partition(" - ")[2].split()[0]
    return None


def process_exists(pid: int) -> bool:
    """In doubt, it does."""
    if not WINDOWS:  # Windows would end the process.
        try:
            os.kill(pid, 0)
        except OSError as error:
            return error.errno != errno.ESRCH
    return True
