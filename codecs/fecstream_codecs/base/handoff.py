"""An iterator that runs on a thread of its own, so that its reader can wait with a time limit."""

import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Handoff(Generic[Item]):
    """The thread runs ahead until the `size` of the items that wait passes `limit`."""

    def __init__(self, items: Iterable[Item], limit: int, size: Callable[[Item], int]) -> None:
        self._limit, self._size = limit, size
        self._waiting: list[Item] = []
        self._held = 0
        self._changed = threading.Condition()
        self._over = False
        self._raised: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=[items], daemon=True)
        self._thread.start()

    def take(self, timeout: float | None = None) -> list[Item] | None:
        """All the items that wait, which are none if time ran out. None at the end.

        What the iterator raised is raised here, after the items that came before it.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._over, timeout)
            if self._waiting:
                items, self._waiting, self._held = self._waiting, [], 0
                self._changed.notify_all()
                return items
            if self._raised:
                raise self._raised
            return None if self._over else []

    def __iter__(self) -> Iterator[Item]:
        # Python runs signal handlers only while the main thread is awake, so it never sleeps long.
        while (items := self.take(0.25)) is not None:
            yield from items

    def close(self, wait: bool = False) -> None:
        """Take no more from the iterator, and perhaps `wait` until the thread has left it."""
        with self._changed:
            self._over = True
            self._changed.notify_all()
        if wait:
            self._thread.join()

    def _run(self, items: Iterable[Item]) -> None:
        try:
            for item in items:
                with self._changed:
                    self._waiting.append(item)
                    self._held += self._size(item)
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: self._held <= self._limit or self._over)
                    if self._over:
                        return
        except BaseException as error:
            self._raised = error
        finally:
            self.close()
