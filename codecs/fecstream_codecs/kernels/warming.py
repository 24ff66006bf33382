"""Compiling every kernel ahead of its first use. As a program, this fills the cache."""

import contextlib
import importlib
import os
import pkgutil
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


def warm() -> int:
    """Returns how many kernels were not in the cache."""
    missing = [kernel for kernel in all_kernels() if not kernel.is_cached]
    for kernel in missing:
        kernel.compiled  # noqa: B018
    return len(missing)


if __name__ == "__main__":
    with contextlib.suppress(AttributeError):
        os.nice(19)
    warm()
