"""Trying a request until it is answered, with one kind of error whatever the server."""

import errno
import ftplib
import http.client
import logging
import os
import re
import socket
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from fecstream.storage.places import waiting
from fecstream.storage.places.addresses import Url, without_password
from fecstream.storage.places.waiting import Answer
from fecstream_codecs.base.errors import FecError, printable

_PAUSES = (0.2, 0.5, 1.0, 2.0)
_PASSING_NUMBERS = {errno.EIO, errno.EBUSY, errno.EAGAIN, errno.EHOSTUNREACH, errno.ENETUNREACH}
_PASSING_NUMBERS |= {errno.ENETDOWN, socket.EAI_AGAIN}
# By name, since most are of libraries that need not be installed.
_PASSING_CLASSES = {
    *("ConnectionError", "EOFError", "SSLEOFError", "TimeoutError"),
    *("error_temp", "error_reply", "error_proto"),  # ftplib
    *("ClientPayloadError", "ServerConnectionError"),  # aiohttp
    *("HTTPClientError", "IncompleteReadError", "ResponseParserError"),  # botocore
    *("NoValidConnectionsError", "SSHException"),  # paramiko
}
_LASTING_STATUSES = {501, 505, 507}
_HTTP_NUMBERS = {401: errno.EACCES, 403: errno.EACCES, 404: errno.ENOENT, 410: errno.ENOENT}
_FTP_NUMBERS = {"452": errno.ENOSPC, "552": errno.ENOSPC}
_FTP_NUMBERS |= dict.fromkeys(("530", "532", "550", "553"), errno.EACCES)

_silent: set[tuple[str, str]] = set()
"""Servers that timed out at every try. Until one answers, it does not get five tries again."""


def attempt(
    address: str,
    name: str,
    request: Callable[[], Answer],
    was_done: Callable[[], bool] = lambda: False,
) -> Answer:
    """Make a request, and again after a failure that may pass.

    All errors become OSErrors that give `name`, and no secret of the address. A change fails if it
    is repeated when only its answer was lost: `was_done` tells that case, which then gives None.
    """
    url, tries = Url.parse(address), 0
    server = url.scheme, url.host
    while True:
        tries += 1
        try:
            answer = waiting.watched(request)
        except (CancelledError, InterruptedError, FecError):
            raise
        except Exception as error:
            failure = _behind(error)
        else:
            _silent.discard(server)
            return answer
        if not (is_silence := _is_silence(failure)):
            _silent.discard(server)
        if not _may_pass(failure):
            if tries > 1 and was_done():
                return None  # type: ignore[return-value]
            break
        if tries > len(_PAUSES) or server in _silent:
            _silent.update([server] if is_silence else [])
            break
        if is_silence:
            logging.getLogger("fecstream").info(f"{printable(name)}: no answer; trying again")
        waiting.pause(_PAUSES[tries - 1])
    number, reason = _explained(failure)
    reason = re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", without_password(reason, address))
    raise OSError(number, reason, name)  # Outside the handler, so it holds no other exception.


def _behind(error: BaseException) -> BaseException:
    """fsspec's HTTP calls every failure "not found"."""
    cause = error.__cause__
    is_failure = isinstance(cause, OSError) or type(cause).__module__.startswith("aiohttp")
    return cause if cause and is_failure and isinstance(error, FileNotFoundError) else error


def _status(error: Any) -> int | None:
    """That of HTTP, as aiohttp or botocore gives it."""
    response = getattr(error.__cause__, "response", None)
    if isinstance(response, dict):
        return int(response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0))
    return status if isinstance(status := getattr(error, "status", None), int) else None


def _is_silence(error: BaseException) -> bool:
    return any(kind.__name__.endswith("TimeoutError") for kind in type(error).__mro__)


def _may_pass(error: BaseException) -> bool:
    if (status := _status(error)) and not isinstance(error, TimeoutError):
        return status in (408, 409, 429) or (status >= 500 and status not in _LASTING_STATUSES)
    if isinstance(error, OSError) and error.errno in _PASSING_NUMBERS:
        return True
    kinds = (type(error), type(getattr(error, "os_error", None)))
    return any(base.__name__ in _PASSING_CLASSES for kind in kinds for base in kind.__mro__)


def _explained(error: BaseException) -> tuple[int | None, str]:
    number, status = getattr(error, "errno", None), _status(error)
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    if _is_silence(error):
        return errno.ETIMEDOUT, f"timed out: no answer for {waiting.time_limit():g} s"
    if isinstance(error, FileNotFoundError) or _HTTP_NUMBERS.get(status or 0) == errno.ENOENT:
        return errno.ENOENT, os.strerror(errno.ENOENT)
    if status and not isinstance(error, OSError):
        phrase = http.client.responses.get(status, "")
        return _HTTP_NUMBERS.get(status), f"the server refused it: HTTP {status} {phrase}".strip()
    if isinstance(error, ftplib.Error):
        return _FTP_NUMBERS.get(text[:3]), text
    if isinstance(error, EOFError):
        return errno.ECONNRESET, "the server broke off its answer"
    if isinstance(error, PermissionError | FileExistsError) and not number:  # As s3fs makes them.
        number = errno.EACCES if isinstance(error, PermissionError) else errno.EEXIST
    return number, text
