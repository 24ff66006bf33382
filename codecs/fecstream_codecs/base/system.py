"""The calls on processes and memory that not all systems have, each with its fallback.

Names are looked up when they are used, so nothing here fails at import.
"""

import contextlib
import ctypes
import functools
import mmap
import os
import signal
import sys
from collections.abc import Callable


@functools.cache
def c_function(name: str) -> Callable[..., int] | None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, TypeError):
            return getattr(ctypes.CDLL(None), name, None)
    return None


forks: list[None] = []
"""It grows in each child. To ask for the process's id instead would slow small calls by a tenth."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: forks.append(None))


def processors() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def hangup_signals() -> list[signal.Signals]:
    """SIGHUP, if there is such a signal and `nohup` has not asked us to ignore it."""
    hangup = getattr(signal, "SIGHUP", None)
    return [hangup] if hangup and signal.getsignal(hangup) != signal.SIG_IGN else []


def keep_freed_memory() -> None:
    """glibc returns each freed MiB to the system, and then pays a page fault for every 4 KiB."""
    trim_threshold, mmap_threshold = -1, -3
    if mallopt := c_function("mallopt"):
        mallopt(mmap_threshold, 16 * 1024 * 1024)
        mallopt(trim_threshold, 64 * 1024 * 1024)


def share_one_heap() -> None:
    """glibc gives threads heaps of their own, and each keeps the most that it ever held."""
    arena_max = -8
    if mallopt := c_function("mallopt"):
        mallopt(arena_max, 1)


def return_freed_memory() -> None:
    if malloc_trim := c_function("malloc_trim"):
        malloc_trim(0)


def prefer_huge_pages(address: int, size: int) -> None:
    if (madvise := c_function("madvise")) and hasattr(mmap, "MADV_HUGEPAGE"):
        start = address + -address % mmap.PAGESIZE
        madvise(ctypes.c_void_p(start), ctypes.c_size_t(size - mmap.PAGESIZE), mmap.MADV_HUGEPAGE)
