"""Where data is kept: on this machine, or at a URL that fsspec understands."""

import errno
import os
import re
from typing import TypeAlias

from fecstream.storage.places.base import Place as Place
from fecstream.storage.places.disk import LocalPlace
from fecstream_codecs.base.errors import FecError

Location: TypeAlias = str | os.PathLike[str]
_URL = re.compile(r"[a-z][a-z0-9+.-]+(://|::.*://)", re.IGNORECASE)  # C:// is a drive.
_ONE_SLASH = re.compile(r"(s3|sftp|ftp|https?|gs):/(?!/)", re.IGNORECASE)


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def place(location: Location | Place) -> Place:
    if isinstance(location, Place):
        return location
    name = os.fsdecode(location)
    if not name:
        raise FileNotFoundError(errno.ENOENT, "an empty path names no file")
    if is_url(name) and not name.startswith("file://"):
        from fecstream.storage.places.schemes import url_place

        return url_place(name)
    if typo := _ONE_SLASH.match(name):  # The rest may hold a password.
        raise FecError(
            f"a URL has two slashes after {typo[1]}:, and a local path needs ./ before it"
        )
    return LocalPlace.named(name)
