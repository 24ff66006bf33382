"""Caches of things that hold a pipeline's stages, and so keep its tables in memory."""

import functools
import gc
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

from fecstream_codecs.base import system

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_clearers: list[Callable[[], None]] = []


def holding_tables(size: int) -> Callable[[Callable[Arguments, Value]], Callable[Arguments, Value]]:
    """An LRU cache of this size, which `forget_tables` empties."""

    def decorate(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        cached = functools.lru_cache(size)(function)
        _clearers.append(cached.cache_clear)
        return cast(Callable[Arguments, Value], cached)

    return decorate


def forget_tables() -> None:
    """Free the tables of every pipeline that is not in use."""
    for clear in _clearers:
        clear()
    gc.collect()
    system.return_freed_memory()
