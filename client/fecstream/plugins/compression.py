"""fecstream as an fsspec compression.

fsspec has no entry point for those, and importing it would slow every start. So this registers at
once if fsspec is loaded, and otherwise when it is.
"""

import io
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, BinaryIO

_REGISTRY = "fsspec.compression"


def register() -> None:
    if module := sys.modules.get(_REGISTRY):
        _register_in(module)
    else:
        sys.meta_path.insert(0, _Watcher())


def _register_in(module: ModuleType) -> None:
    module.register_compression("fecstream", _wrap, "fec", force=True)


def _wrap(file: BinaryIO, mode: str = "rb", **options: Any) -> BinaryIO:
    from fecstream.storage.opening import open as open_container
    from fecstream.storage.writing import Writer

    container = open_container(file, mode, **options)
    # `fs.open` leaves the closing to us, and most file systems store nothing before that.
    if isinstance(container, Writer) and not isinstance(file, io.BytesIO):
        container.stack.callback(file.close)
    return container


class _Watcher:
    """Lets the usual finders find the module, and adds a step to loading it."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _REGISTRY:
            return None
        finders = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec = next(
            filter(None, (finder.find_spec(name, path, target) for finder in finders)), None
        )
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == _REGISTRY:  # One loader may serve a whole archive.
                    _register_in(module)

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec
