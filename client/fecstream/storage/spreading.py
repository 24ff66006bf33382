"""Running jobs on threads or on a cluster."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from typing import Protocol, TypeVar

from fecstream.storage.places.sources import stop_reading_on
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.system import processors

# Each file has threads of its own, and memory of its own; a few at once hide the waits for disks.
_FILES_AT_ONCE = 4
_AHEAD = 256


class _Named(Protocol):
    @property
    def name(self) -> str: ...


_Target = TypeVar("_Target", bound=_Named)


def spread(
    job: Callable[[_Target], Iterable[Result]],
    targets: Iterable[_Target | Result],
    executor: Executor | None,
    threads: int,
) -> Iterator[Result]:
    """The results in the order of the targets. Jobs may run twice, and are safe to."""
    waiting: deque[tuple[str, Future[Iterable[Result]]]] = deque()

    def collect() -> Iterable[Result]:
        name, future = waiting[0]
        try:
            results = future.result()
        except (BrokenExecutor, CancelledError):
            raise
        except Exception as error:  # Such as a cluster that gave up on it. Other files still count.
            results = [Result(name, "file", "error", notes=[f"{type(error).__name__}: {error}"])]
        waiting.popleft()
        return results

    with contextlib.ExitStack() as stack:
        if executor is None:
            workers = min(_FILES_AT_ONCE, threads or processors())
            stop = threading.Event()
            executor = ThreadPoolExecutor(workers, "fecstream-file", stop_reading_on, (stop,))
            stack.enter_context(executor)
            stack.callback(stop.set)  # Or an interrupt would wait for the files in hand.
        stack.callback(lambda: [future.cancel() for _, future in waiting])
        try:
            for target in targets:
                name = target.path if isinstance(target, Result) else target.name
                if isinstance(target, Result):
                    waiting.append((name, Future()))
                    waiting[-1][1].set_result([target])
                else:
                    waiting.append((name, executor.submit(job, target)))
                while waiting and (len(waiting) > _AHEAD or waiting[0][1].done()):
                    yield from collect()
            while waiting:
                yield from collect()
        except (BrokenExecutor, CancelledError) as error:
            cause = (
                error if isinstance(error, BrokenExecutor) else "the executor cancelled its work"
            )
            note = f"{cause}, so there is no verdict on this file or on those after it"
            yield Result(waiting[0][0] if waiting else name, "file", "error", notes=[note])
