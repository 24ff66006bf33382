"""Every error that fecstream raises on purpose."""

import functools
import traceback
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from fecstream_codecs.base.report import Report

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class FecError(Exception):
    """The base of all fecstream errors.

    >>> try:
    ...     fecstream.encode(b"data", "rs(255)")
    ... except fecstream.FecError as error:
    ...     print(type(error).__name__)
    PipelineError
    """


class PipelineError(FecError, ValueError):
    """A pipeline or channel is misspelt, impossible or past a limit.

    >>> try:
    ...     fecstream.Pipeline("haming(7,4)")
    ... except fecstream.PipelineError as error:
    ...     print(error)
    unknown stage or preset 'haming'; did you mean 'hamming'?
      haming(7,4)
      ^^^^^^
    """


class FormatError(FecError):
    """The input is not a container, or not one that this release can read.

    >>> try:
    ...     fecstream.decode(b"plain text")
    ... except fecstream.FormatError as error:
    ...     print(str(error).partition(",")[0])
    the input is not a fecstream container
    """


class NewerFormatError(FormatError):
    """A later release may read it, so it must not be taken for damage."""


def check_version(what: str, version: int, newest: int) -> None:
    if version > newest:
        raise NewerFormatError(
            f"this {what} has the newer format version {version}, and this release reads "
            f"up to version {newest}; upgrade fecstream"
        )


class OutputSizeError(FecError, ValueError):
    """The buffer given as `out` is too small. The call has had its effect; `output` is its result.

    >>> try:
    ...     fecstream.decode(fecstream.encode(b"precious"), out=bytearray(5))
    ... except fecstream.OutputSizeError as error:
    ...     print(error.output)
    b'precious'
    """

    def __init__(self, room: int, output: bytes) -> None:
        super().__init__(room, output)
        self._room, self.output = room, output

    def __str__(self) -> str:
        return (
            f"out has room for {self._room:,} bytes, and the output takes {len(self.output):,}; "
            "the input was used, so take the output from this error's `output`"
        )


class LimitError(FecError):
    """A pipeline or a container asks for more than the limits in force allow."""


class CheckpointError(FecError):
    """A stream cannot be carried on from this checkpoint."""


class UncorrectableError(FecError):
    """Data is lost. `report` says which.

    From a `Decoder`, `output` is the good data that `finish` would have returned.

    >>> try:
    ...     fecstream.decode(fecstream.encode(bytes(5000))[2000:])
    ... except fecstream.UncorrectableError as error:
    ...     print(error.report.lost_ranges)
    [(0, 5000)]
    """

    output = b""

    def __init__(self, report: Report) -> None:
        super().__init__(report)
        self.report = report

    def __str__(self) -> str:
        return self.report.summary()


def releasing_buffers(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Views in an error's traceback would keep the caller from closing or resizing a buffer."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return function(*args, **kwargs)
        except (FecError, TypeError, ValueError) as error:
            traceback.clear_frames(error.__traceback__)
            raise

    return call


def check_soft(soft: str | None, raw: bool) -> None:
    if soft not in (None, "int8", "int16", "float32", "uint8", "bits"):
        given = printable(str(soft)[:30])
        raise PipelineError(f"soft values are int8, int16, float32, uint8 or bits, not {given}")
    if soft and not raw:
        raise PipelineError("soft values need raw mode (--raw)")


def printable(text: str) -> str:
    """`text` with control characters escaped, so that it is safe in a terminal or a log."""
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode()
        for character in text
    )
