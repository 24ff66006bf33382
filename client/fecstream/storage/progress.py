"""How far the storage jobs of this process have got, for a command's progress bar."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from fecstream.storage.places.sources import Source

_lock = threading.Lock()
_expected = _done = 0


def totals() -> tuple[int, int]:
    """The bytes that are done, and the bytes of all the work that has begun."""
    return _done, _expected


@contextlib.contextmanager
def working_on(size: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to count bytes with. All `size` of them are done when the block ends."""
    global _expected
    left = size

    def advance(count: int) -> None:
        global _done
        nonlocal left
        with _lock:
            count = min(count, left)
            left, _done = left - count, _done + count

    with _lock:
        _expected += size
    try:
        yield advance
    finally:
        advance(size)


@contextlib.contextmanager
def following(source: Source) -> Iterator[None]:
    """Count the first pass over a file."""
    with working_on(source.size) as source.on_read:
        yield
