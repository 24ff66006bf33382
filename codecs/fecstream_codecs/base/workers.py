"""Jobs that run on several threads, and whose results come back in order."""

import contextlib
import functools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, Self, TypeVar

from fecstream_codecs.base.guard import forked
from fecstream_codecs.base.system import forks, processors as processors

Result = TypeVar("Result")

MAX_THREADS = 256
_MAX_BYTES_IN_FLIGHT = 64 * 1024 * 1024


class OrderedWorkers(Generic[Result]):
    """With one thread, jobs run at once in the caller's. Zero threads means one a processor.

    The caller is one of the threads, and takes jobs when it would otherwise wait. A thread more
    than there are processors would often be put aside while it holds the interpreter lock.
    """

    def __init__(self, threads: int) -> None:
        if not 0 <= threads <= MAX_THREADS:
            raise ValueError(f"threads must be from 0 to {MAX_THREADS}, not {threads}")
        self.threads = threads or processors()
        self._start_pool()
        self.is_ahead = False
        self._running: deque[Future[Result]] = deque()
        self._unclaimed: deque[tuple[Callable[[], Result], Future[Result]]] = deque()

    def _start_pool(self) -> None:
        self._pool = ThreadPoolExecutor(self.threads - 1, "fecstream") if self.threads > 1 else None
        self._forks = len(forks)

    def _follow_fork(self) -> None:
        """A child process has none of the threads, so it would wait for their jobs for ever."""
        if self._forks != len(forks):
            if self._running:
                raise forked()
            self._start_pool()

    def submit(self, job: Callable[[], Result], size: int, here: bool = False) -> Iterator[Result]:
        """Start a job that holds `size` bytes; yield what is done, and wait if too much is not.

        A caller that would only wait for it does better to run it `here`, in its own thread.
        """
        if self._pool is None:
            yield job()
            return
        if here and not self.is_ahead:
            result = job()
            yield from self.drain()
            yield result
            return
        self._follow_fork()
        self._running.append(Future())
        self._unclaimed.append((job, self._running[-1]))
        self._pool.submit(_run_oldest, self._unclaimed)
        if self.is_ahead:
            return
        allowed = min(2 * self.threads, max(1, _MAX_BYTES_IN_FLIGHT // max(1, size)))
        while len(self._running) > allowed:
            yield self._next_result()
        yield from self.done()

    @contextlib.contextmanager
    def ahead(self) -> Iterator[Iterator[Result]]:
        """Within this, `submit` only starts its job. Gives the results of earlier jobs, for after.

        So the threads have the next jobs to go on with while the caller is away.
        """
        self.is_ahead = True
        yield (self._next_result() for _ in range(len(self._running)))
        self.is_ahead = False

    def done(self) -> Iterator[Result]:
        """The results that need no waiting for."""
        if self._running:
            self._follow_fork()
        while self._running and self._running[0].done():
            yield self._running.popleft().result()

    def drain(self) -> Iterator[Result]:
        while self._running:
            yield self._next_result()

    def _next_result(self) -> Result:
        self._follow_fork()
        while self._unclaimed and not self._running[0].done():
            _run_oldest(self._unclaimed)
        return self._running.popleft().result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """Jobs may use files that are about to close, so none runs on after this."""
        if self._pool:
            self._unclaimed.clear()
            self._pool.shutdown(cancel_futures=True)


def _run_oldest(unclaimed: deque[tuple[Callable[[], Result], Future[Result]]]) -> None:
    try:
        job, future = unclaimed.popleft()
    except IndexError:  # Another thread was quicker.
        return
    try:
        future.set_result(job())
    except BaseException as error:
        future.set_exception(error)
        if not isinstance(error, Exception):  # Ctrl-C does not wait its turn.
            raise


def in_order(
    job: Callable[[int], Result], numbers: range, threads: int, size: int
) -> Iterator[Result]:
    """The result of a job that holds `size` bytes, for each number."""
    with OrderedWorkers[Result](threads if len(numbers) > 1 else 1) as workers:
        for number in numbers:
            yield from workers.submit(functools.partial(job, number), size)
        yield from workers.drain()
