"""Reaching a URL through fsspec, with one kind of error whatever the back end."""

import errno
import os
import re
import time
import urllib.parse
from collections.abc import Callable
from typing import Any, TypeVar

import fsspec

Answer = TypeVar("Answer")

_PAUSES = (0.2, 0.5, 1.0, 2.0)
# s3fs reports any status that it does not know, such as a gateway's 429, 502 and 504, as EIO.
_PASSING = (errno.EIO, errno.EBUSY, errno.EAGAIN, errno.ETIMEDOUT, errno.ECONNRESET, errno.EPIPE)
# These wrap another file system, which follows a "::". In any other URL that is part of a name.
_WRAPPERS = re.compile(r"(zip|tar|libarchive|reference|dir|dask|\w*cached?)(://|::)", re.IGNORECASE)
_PLAIN = re.compile(r"([^:/]+://[^/]*)(.*)", re.DOTALL)
# What fsspec would read as syntax, and characters from a private use area that stand in for it.
_SYNTAX, _STAND_INS = ":?#", "\U0010fff0\U0010fff1\U0010fff2"


def attempt(address: str, name: str, action: Callable[[Any, str], Answer]) -> Answer:
    """Call `action` with a file system and a path, and again after a failure that may pass.

    All errors become OSErrors that give `name`, and no secret of the address.
    """
    pauses = iter(_PAUSES)
    while True:
        system = None
        try:
            system, path = _resolve(address)
            system.invalidate_cache()
            return action(system, path)
        except FileNotFoundError as error:
            if not _may_pass(error.__cause__):  # fsspec's HTTP calls every failure "not found".
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name) from None
            failure = error.__cause__ or error
        except Exception as error:
            failure = error
        if system is not None and not system.async_impl:
            system.clear_instance_cache()  # Its connection may be gone, or out of step.
        if not _may_pass(failure) or (pause := next(pauses, None)) is None:
            number = failure.errno if isinstance(failure, OSError) else None
            raise OSError(number, _reason(failure, address), name) from None
        time.sleep(pause)


def _resolve(address: str) -> tuple[Any, str]:
    plain = None if _WRAPPERS.match(address) else _PLAIN.fullmatch(address)
    if plain is None:
        system, path = fsspec.core.url_to_fs(address)
        return system, path
    server, rest = plain.groups()
    system, path = fsspec.core.url_to_fs(
        server + rest.translate(str.maketrans(_SYNTAX, _STAND_INS))
    )
    return system, path.translate(str.maketrans(_STAND_INS, _SYNTAX))


def _may_pass(error: BaseException | None) -> bool:
    if isinstance(status := getattr(error, "status", None), int):
        return status == 429 or status >= 500
    if isinstance(error, OSError) and error.errno in _PASSING:
        return True
    return isinstance(error, TimeoutError | EOFError)


def _reason(error: BaseException, address: str) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    text = re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)  # A query may hold a token.
    for password in re.findall(r"://[^/:@]*:([^/]+)@", address):
        for spelling in password, urllib.parse.unquote(password):
            text = text.replace(f":{spelling}@", ":***@")
    return text
