"""Where a command's work is done: in this process, or by a server."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from fecstream.cli import options
from fecstream.interface import Codec
from fecstream_codecs.base.errors import FecError

if TYPE_CHECKING:
    from fecstream.remote.client import Client


def _file(meaning: str) -> Any:
    return Option(metavar="FILE", help=meaning)


@dataclass(frozen=True)
class Connection:
    """Each field is a flag of every command that can use a server."""

    server: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Have this server do the work; commas separate replicas."),
    ] = None
    token_file: Annotated[str | None, _file("Send the first token in this file.")] = None
    tls: Annotated[bool, Option("--tls", help="Use TLS; any other --tls flag does too.")] = False
    tls_ca: Annotated[str | None, _file("Trust these authorities, not the public ones.")] = None
    tls_cert: Annotated[str | None, _file("This client's certificate, for mutual TLS.")] = None
    tls_key: Annotated[str | None, _file("The key of that certificate.")] = None
    tls_name: Annotated[
        str | None, Option(metavar="NAME", help="Expect this name in the server's certificate.")
    ] = None
    insecure: Annotated[
        bool, Option("--insecure", help="Send the token beyond loopback even without TLS.")
    ] = False
    timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="Give up on a call that takes longer.")
    ] = None
    retry_for: Annotated[
        float | None,
        Option(metavar="SECONDS", help="How long a broken stream seeks a replica.  [default: 30]"),
    ] = None

    def codec(self, threads: int = 0, warns: bool = True) -> Codec:
        if client := self._client(threads, warns):
            return client
        from fecstream.in_process import Local

        return Local(threads)

    def served(self, threads: int) -> contextlib.AbstractContextManager["Client | None"]:
        """For work that has a way of its own in this process."""
        return self._client(threads, warns=True) or contextlib.nullcontext()

    def _client(self, threads: int, warns: bool) -> "Client | None":
        given = {k: v for k, v in asdict(self).items() if v is not None and v is not False}
        if "server" in given:
            from fecstream.remote.client import Client

            options.warn_unused("--threads", warns and threads, "with --server")
            return Client(given.pop("server"), **given)
        if given:
            raise FecError(f"--{next(iter(given)).replace('_', '-')} needs --server")
        return None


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
