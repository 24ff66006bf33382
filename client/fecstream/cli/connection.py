"""Where a command's work is done: in this process, or by a server."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from fecstream.codec import Codec


@dataclass(frozen=True)
class Connection:
    """Each field is a flag of every command that can use a server."""

    server: Annotated[
        str | None, Option("--server", metavar="HOST:PORT", help="Have this server do the work.")
    ] = None

    def codec(self, threads: int = 1) -> Codec:
        if self.server is None:
            from fecstream.local import Local

            return Local(threads)
        from fecstream.remote.client import Client

        return Client(self.server)


def with_connection(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the fields of Connection as flags, in place of its first parameter."""
    flags = inspect.signature(Connection).parameters
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def run(**values: Any) -> None:
        command(Connection(**{name: values.pop(name) for name in flags}), **values)

    parameters = [*own, *flags.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
