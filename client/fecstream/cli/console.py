"""What commands say, and how they end."""

import contextlib
import enum
import functools
import json
import os
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import typer

from fecstream import file_calls
from fecstream.files import describe as describe
from fecstream.storage.places.addresses import Url, without_password
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import printable

if TYPE_CHECKING:
    from rich.progress import Progress


class Exit(enum.IntEnum):
    RIGHT = 0
    LOST = 1
    ERROR = 2
    REPAIRABLE = 3
    HELD = 4


def masked(text: str) -> str:
    return without_password(text, *_logins())


@functools.cache
def _logins() -> list[str]:
    """One argument for each password among them."""
    return list({Url.parse(argument).secret: argument for argument in sys.argv}.values())


def say(message: str) -> None:
    text = "\n".join(map(printable, masked(message).split("\n")))
    print(f"fecstream: {text}", file=sys.stderr, flush=True)


def show(text: str) -> None:
    with quiet_when_pipe_closes():
        print(masked(text), flush=True)


def show_json(value: dict[str, Any], stdout_taken: bool = False) -> None:
    if stdout_taken:
        print(masked(json.dumps(value)), file=sys.stderr, flush=True)
    else:
        show(json.dumps(value))


def show_table(rows: Iterable[Iterable[object]]) -> None:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    show("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells))


@contextlib.contextmanager
def quiet_when_pipe_closes() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        # Python would otherwise complain when it flushes standard output at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        raise typer.Exit(file_calls.CLOSED_PIPE_STATUS) from None


@contextlib.contextmanager
def progress(
    chunks: Iterable[Buffer], name: str, total: int | None, quiet: bool
) -> Iterator[Iterable[Buffer]]:
    """The same chunks, with a bar that follows them if standard error is a terminal."""
    if quiet or not sys.stderr.isatty():
        yield chunks
        return
    with progress_bar(redirect_stdout=False) as bar:
        task = bar.add_task(masked(name), total=total)

        def counted() -> Iterator[Buffer]:
            for chunk in chunks:
                bar.advance(task, len(chunk))
                yield chunk

        yield counted()


def progress_bar(redirect_stdout: bool) -> "Progress":
    """Shows bytes, their rate and the time left, on standard error."""
    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.DownloadColumn(binary_units=True),
        rich.TransferSpeedColumn(),
        rich.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    return rich.Progress(*columns, console=console, transient=True, redirect_stdout=redirect_stdout)
