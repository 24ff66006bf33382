"""What `file_calls` needs of Windows, and Python does not offer. Only Windows imports this."""

import contextlib
import ctypes
import importlib
import os
import stat
import struct
from collections.abc import Iterator
from ctypes import wintypes
from pathlib import Path
from typing import Any

# Type checkers know these names only when they run on Windows.
_ctypes: Any = ctypes
_msvcrt: Any = importlib.import_module("msvcrt")
_kernel = _ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateFileW.restype = wintypes.HANDLE

_READ_DATA, _READ_ATTRIBUTES = 0x01, 0x80
_SHARE_ALL_BUT_WRITING, _OPEN_EXISTING, _SHARING_VIOLATION = 5, 3, 32
_NO_HANDLE = wintypes.HANDLE(-1).value
# The times of creation, access, writing and change, and the attributes. Where one is set to 0,
# the file keeps what it has.
_BASIC_INFO = struct.Struct("<qqqqI4x")
_TICKS_BEFORE_1970 = 116_444_736 * 10**9
_INHERITED = stat.FILE_ATTRIBUTE_HIDDEN | stat.FILE_ATTRIBUTE_SYSTEM


def is_console(file: int) -> bool:
    return bool(_kernel.GetConsoleMode(_handle(file), ctypes.byref(wintypes.DWORD())))


def is_open_for_writing(path: Path) -> bool:
    """Windows refuses to open a file on the condition that nobody writes to it, if someone does."""
    with _opened(str(path), _READ_DATA) as handle:
        return not handle and _ctypes.get_last_error() == _SHARING_VIOLATION


def change_time(path: bytes) -> int:
    """Long ago, if it is not known."""
    info = ctypes.create_string_buffer(_BASIC_INFO.size)
    with _opened(os.fsdecode(path), _READ_ATTRIBUTES) as handle:
        _kernel.GetFileInformationByHandleEx(handle, 0, info, _BASIC_INFO.size)
    return int(_BASIC_INFO.unpack(info.raw)[3] - _TICKS_BEFORE_1970) * 100


@contextlib.contextmanager
def _opened(path: str, access: int) -> Iterator[wintypes.HANDLE | None]:
    handle = _kernel.CreateFileW(
        path, access, _SHARE_ALL_BUT_WRITING, None, _OPEN_EXISTING, 0, None
    )
    if handle == _NO_HANDLE:
        yield None
        return
    try:
        yield wintypes.HANDLE(handle)
    finally:
        _kernel.CloseHandle(wintypes.HANDLE(handle))


def set_times(file: int, *nanoseconds: int) -> None:
    """Of access and modification. Set through another handle, this one's writes might undo them."""
    accessed, modified = (time // 100 + _TICKS_BEFORE_1970 for time in nanoseconds)
    _set_basic_info(file, 0, accessed, modified, 0, 0)


def set_mode(file: int, mode: int) -> None:
    """All that Windows has of a mode is whether the file is read-only."""
    others = _attributes(file) & _INHERITED
    _set_attributes(file, others | (0 if mode & 0o222 else stat.FILE_ATTRIBUTE_READONLY))


def copy_attributes(source: Path, file: int) -> None:
    _set_attributes(file, _attributes(source) & _INHERITED)


def _attributes(file: int | Path) -> int:
    status: Any = os.stat(file)  # noqa: PTH116
    return int(status.st_file_attributes)


def _set_attributes(file: int, attributes: int) -> None:
    _set_basic_info(file, 0, 0, 0, 0, attributes | stat.FILE_ATTRIBUTE_ARCHIVE)


def _set_basic_info(file: int, *fields: int) -> None:
    """A failure is let pass, as not every file system keeps these."""
    info = ctypes.create_string_buffer(_BASIC_INFO.pack(*fields))
    _kernel.SetFileInformationByHandle(_handle(file), 0, info, _BASIC_INFO.size)


def _handle(file: int) -> wintypes.HANDLE:
    return wintypes.HANDLE(_msvcrt.get_osfhandle(file))
