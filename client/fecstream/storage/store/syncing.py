"""Letting the disk store one new volume while the next is read and coded."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self, TypeVar

_File = TypeVar("_File")


class Syncer:
    """Another thread syncs each file and gives it its name. All that has ended when this is left.

    So a failure is raised by the next file or at the end, before any manifest can name the file.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "fecstream-sync")
        self._last: Future[None] | None = None

    @contextlib.contextmanager
    def finishing(self, creation: contextlib.AbstractContextManager[_File]) -> Iterator[_File]:
        with contextlib.ExitStack() as stack:
            yield stack.enter_context(creation)
            self._wait()
            self._last = self._thread.submit(stack.pop_all().close)

    def _wait(self) -> None:
        if self._last:
            self._last.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._thread.shutdown()
        if not failure:
            self._wait()
