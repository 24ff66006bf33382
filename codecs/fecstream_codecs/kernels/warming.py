"""Compiling every kernel ahead of its first use. As a program, this fills the cache."""

import contextlib
import importlib
import os
import pkgutil
import sys
from collections.abc import Collection
from pathlib import Path

from fecstream_codecs.kernels.jit import Kernel


def all_kernels() -> list[Kernel[..., object]]:
    names = (found.name for found in pkgutil.iter_modules([str(Path(__file__).parent)]))
    modules = (
        importlib.import_module(f"{__package__}.{name}") for name in names if name != "warming"
    )
    found = {
        k.name: k for module in modules for k in vars(module).values() if isinstance(k, Kernel)
    }
    return list(found.values())


def warm(names: Collection[str] = ()) -> int:
    """The kernels of these names, or all. Returns how many were not in the cache."""
    missing = [k for k in all_kernels() if (k.name in names or not names) and not k.is_cached]
    for kernel in missing:
        kernel.compiled  # noqa: B018
    return len(missing)


if __name__ == "__main__":
    if not sys.argv[1:]:  # Nobody is waiting for these.
        with contextlib.suppress(AttributeError):
            os.nice(19)
    warm(sys.argv[1:])
