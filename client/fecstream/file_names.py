"""How Windows reads a path. On other systems, each of these leaves it as it is."""

import errno
import functools
import os
import re

WINDOWS = os.name == "nt"
# Lone surrogates stand for bytes that are not UTF-8, as in a name from Linux.
_FORBIDDEN = re.compile(r'[\x00-\x1f<>:"\\|?*\udc80-\udcff]')
# What comes before the drive in \\?\C:\x, or in a URL's /C:/x, and before the server in \\?\UNC\s.
_PREFIX = re.compile(r"\A(//[?.])?/(?=[a-z]:/)|(?<=\A//)[?.]/UNC/", re.IGNORECASE)
_LONGEST_PATH = 259


def with_slashes(path: str | os.PathLike[str]) -> str:
    return os.fspath(path).replace(os.sep, "/")


def folded(path: str) -> str:
    """The same for names that differ only in the case of their letters."""
    return with_slashes(os.path.normcase(path))


def in_case_of(model: str, path: str) -> str:
    """With the model's last names in place of its own, as far back as they differ only in case."""
    names = (stem := path.rstrip("/")).split("/")
    for back, name in enumerate(reversed(model.rstrip("/").split("/")[-len(names) :]), 1):
        if folded(name) != folded(names[-back]):
            break
        names[-back] = name
    return "/".join(names) + path.removeprefix(stem)


def decoded(path: bytes) -> str:
    """As `os.fsdecode`, which on Windows refuses bytes that are not UTF-8."""
    try:
        return os.fsdecode(path)
    except UnicodeDecodeError:
        return path.decode(errors="surrogateescape")


def absolute(path: str) -> str:
    """With slashes, and with the final one if it had that."""
    if not WINDOWS:
        return os.path.join(os.getcwd(), path)  # noqa: PTH109, PTH118 (`..` may follow a link)
    path = _PREFIX.sub("", with_slashes(path))
    full = with_slashes(os.path.abspath(path))  # noqa: PTH100 (it asks Windows)
    return full.rstrip("/") + "/" if path.endswith("/") else full


def is_possible(path: str) -> bool:
    """Whether each name between its slashes can be a file's, and opens that very file."""
    return not WINDOWS or all(map(_is_plain, path.split("/")))


@functools.lru_cache(maxsize=1024)
def _is_plain(name: str) -> bool:
    """Windows drops a final dot or space, and its version decides which names are devices."""
    return not _FORBIDDEN.search(name) and absolute(f"C:/{name}") == f"C:/{name}"


def impossible() -> OSError:
    return OSError(errno.EINVAL, "Windows does not allow this name")


def is_gone(error: OSError) -> bool:
    """Unless long paths are switched on, Windows says the same of a path that is too long."""
    is_long = WINDOWS and len(error.filename or "") >= _LONGEST_PATH
    return isinstance(error, FileNotFoundError) and not is_long
