"""A Dask cluster as an executor."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, InvalidStateError
from typing import Any

from fecstream.storage.places.waiting import Answer, time_limit
from fecstream_codecs.base.errors import FecError, printable

_CONNECT_SECONDS, _GLANCE = 10, 0.5
# In time limits. A busy scheduler may be slow to answer, and a batch system to grant workers.
_FOR_AN_ANSWER, _FOR_WORKERS = 5, 180


class ClusterGoneError(BrokenExecutor, FecError):
    """No more jobs will be done."""


@contextlib.contextmanager
def executor_at(scheduler: str | None) -> Iterator[Executor | None]:
    """Workers need fecstream, and must see the files under the same paths or URLs."""
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise FecError("--scheduler needs Dask: pip install 'fecstream[dask]'") from None
    for name in "distributed", "distributed.client":  # They would print tracebacks.
        logging.getLogger(name).handlers = [logging.NullHandler()]
    try:
        client: Any = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        problem = f"no Dask scheduler answers at {scheduler}: {error}"
        raise FecError(printable(problem)) from None
    with _Cluster(client, printable(scheduler)) as cluster:
        yield cluster


class _Cluster(Executor):
    """Dask's own executor waits in silence for workers, and for a scheduler that hangs."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._limit = client, address, time_limit()
        self._pending: set[Future[Any]] = set()
        self._problem = ""
        self._ended = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, job: Callable[..., Answer], /, *args: Any, **kwargs: Any) -> Future[Answer]:
        ours = Future[Answer]()
        self._pending.add(ours)
        ours.add_done_callback(self._pending.discard)
        if self._problem or self._client.status != "running":
            self._give_up()
            return ours
        theirs = self._client.submit(job, *args, pure=False, **kwargs)  # Files change.
        later = self._client.loop.add_callback
        later(self._pass_on, theirs, ours)
        ours.add_done_callback(
            lambda _: ours.cancelled() and later(theirs.cancel, asynchronous=True)
        )
        return ours

    async def _pass_on(self, theirs: Any, ours: Future[Any]) -> None:
        with contextlib.suppress(InvalidStateError):  # It was cancelled, or given up.
            try:
                ours.set_result(await theirs)
            except BaseException as error:
                if theirs.status != "error":
                    self._give_up()
                ours.set_exception(error)

    def _watch(self) -> None:
        client, patience, alone_since = self._client, _FOR_WORKERS * self._limit, None
        while not self._ended.wait(_GLANCE):
            try:
                workers = client.sync(
                    client.scheduler.ncores, callback_timeout=_FOR_AN_ANSWER * self._limit
                )
            except Exception:
                self._give_up()
                return
            if workers or not self._pending:
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                news = f"the scheduler at {self._address} has no workers; waiting for one"
                logging.getLogger("fecstream").warning(news)
            elif time.monotonic() - alone_since > patience:
                self._give_up(f"has had no workers for {patience:g} s")

    def _give_up(self, problem: str = "is gone") -> None:
        self._problem = self._problem or f"the scheduler at {self._address} {problem}"
        for future in self._pending.copy():
            with contextlib.suppress(InvalidStateError):
                future.set_exception(ClusterGoneError(self._problem))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._ended.set()
        with contextlib.suppress(OSError):
            self._client.close(timeout=2)
