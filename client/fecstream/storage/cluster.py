"""A Dask cluster as an executor."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

from fecstream_codecs.base.errors import FecError, printable

_CONNECT_SECONDS = 10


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
    try:
        client: Any = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        problem = f"no Dask scheduler answers at {scheduler}: {error}"
        raise FecError(printable(problem)) from None
    with client:
        yield client.get_executor(pure=False)  # The same job may find the file changed.
