"""Waiting for a server, but not for ever, and not once the run is told to stop.

No library bounds all of its waits, and a thread that is stuck in one cannot be interrupted. So each
request runs on a spare thread, which the caller watches and can walk away from.
"""

import contextlib
import errno
import io
import math
import os
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

from fecstream.storage.places.sources import is_told_to_stop
from fecstream_codecs.base import quantities
from fecstream_codecs.base.errors import FecError

Answer = TypeVar("Answer")

_GLANCE, _TIDYING = 0.05, 3.0
_SLOWEST = 10_000  # In bytes a second.
_INTERRUPTS = KeyboardInterrupt, SystemExit, GeneratorExit, CancelledError


def time_limit() -> float:
    """The seconds for which a server may be silent."""
    text = os.environ.get("FECSTREAM_URL_TIMEOUT") or "20s"
    with contextlib.suppress(ValueError):
        if 0 < (seconds := quantities.seconds(text)) <= 86400:
            return seconds
    raise FecError(f"FECSTREAM_URL_TIMEOUT takes a time of up to a day, such as 90s, not {text!r}")


class Watch:
    """The deadline of one request."""

    def __init__(self) -> None:
        self.limit, self.is_abandoned = time_limit(), False
        self.extend()

    def extend(self, unseen: int = 0) -> None:
        """There is progress. A library is about to move `unseen` bytes with no sign of any."""
        if self.is_abandoned:
            raise CancelledError
        self.deadline = time.monotonic() + self.limit + unseen / _SLOWEST


class _Waiter(threading.local):
    watch: Watch
    """Of the request that this spare thread runs."""
    tidy_until = math.inf
    """When the server's time is up, in tidying after an interrupt."""
    gave_up = -math.inf


_waiter = _Waiter()
# By process, since a fork takes no threads along. They are kept, as each has its connections.
_spare: dict[int, list[SimpleQueue[Any]]] = defaultdict(list)


def progress(unseen: int = 0) -> None:
    _waiter.watch.extend(unseen)


class WatchedReader(io.BufferedReader):
    """What a request uploads. Each read is progress, on whichever thread a library makes it."""

    def __init__(self, raw: Any) -> None:
        super().__init__(raw)
        self._watch = _waiter.watch

    def read(self, size: int | None = -1, /) -> bytes:
        self._watch.extend()
        return super().read(size)


def watched(request: Callable[[], Answer]) -> Answer:
    watch, answer, ended = Watch(), Future[Answer](), threading.Event()
    try:
        inbox = _spare[os.getpid()].pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=[inbox], name="fecstream-request", daemon=True).start()
    try:
        inbox.put((request, watch, answer, ended))
        while not ended.wait(_GLANCE):
            _heed_stop()
            if time.monotonic() > watch.deadline:
                raise TimeoutError
        if _waiter.tidy_until < math.inf:
            _waiter.tidy_until = time.monotonic() + _TIDYING
        return answer.result()
    finally:
        watch.is_abandoned = True


def _serve(inbox: SimpleQueue[Any]) -> None:
    while True:
        request, _waiter.watch, answer, ended = inbox.get()
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)
        del request, answer  # They may hold much data.
        _spare[os.getpid()].append(inbox)
        ended.set()


def result_of(future: Future[Answer]) -> Answer:
    while not wait([future], _GLANCE).done:
        _heed_stop()
    return future.result()


def pause(seconds: float) -> None:
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        _heed_stop()
        time.sleep(min(left, _GLANCE))


def _heed_stop() -> None:
    if time.monotonic() > _waiter.tidy_until:
        _waiter.gave_up = time.monotonic()
        raise InterruptedError(errno.EINTR, "the server is too slow to tidy up after an interrupt")
    if _waiter.tidy_until == math.inf and is_told_to_stop():
        raise CancelledError


@contextlib.contextmanager
def tidying() -> Iterator[None]:
    """Around work that may be left undone. After an interrupt, it ends at the first slow answer."""
    before = _waiter.tidy_until
    if isinstance(sys.exception(), _INTERRUPTS):
        is_hopeless = time.monotonic() < _waiter.gave_up + _TIDYING
        _waiter.tidy_until = time.monotonic() + (0 if is_hopeless else _TIDYING)
    try:
        with contextlib.suppress(OSError, FecError):
            yield
    finally:
        if before == math.inf:
            _waiter.tidy_until = before
