"""Options that several commands share."""

import logging
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from typer import Argument, BadParameter, Option

from fecstream.cli import ends
from fecstream.cli.console import say
from fecstream_codecs.base import quantities
from fecstream_codecs.base.workers import MAX_THREADS

Value = TypeVar("Value")


def flag(usage: str, meaning: str, default: object = None, **checks: Any) -> Any:
    """An option, spelt as in the manual: `--output -o OUT`. A default of ... makes it required."""
    names = [word for word in usage.split() if word.startswith("-")]
    value = " ".join(usage.split()[len(names) :]) or None
    return Option(default, *names, metavar=value, help=meaning, **checks)


def switch(usage: str, meaning: str, **checks: Any) -> Any:
    return flag(usage, meaning, False, **checks)


def hush(wanted: bool) -> bool:
    """Notes such as that on compiling would make cron send mail, or get in among the JSON."""
    if wanted:
        logging.getLogger("fecstream").setLevel(logging.WARNING)
    return wanted


def warn_unused(flag: str, value: object, where: str) -> None:
    """For a `value` that is set. Scripts may pass it, so it is no error."""
    if value:
        say(f"warning: {flag} has no effect {where}")


Input = Annotated[str, Argument(metavar="IN", help="A file, or - for standard input.")]
Inputs = Annotated[
    list[str] | None, Argument(metavar="IN...", help="Files, or - for standard input.")
]
Output = Annotated[
    str | None,
    Option(
        "--output",
        "-o",
        callback=ends.output_name,
        metavar="OUT",
        help="A file, or - for standard output.",
    ),
]
Force = Annotated[bool, Option("--force", "-f", help="Overwrite OUT if it exists.")]
Quiet = Annotated[
    bool, Option("--quiet", "-q", callback=hush, help="Show only errors, and what needs attention.")
]
Json = Annotated[bool, Option("--json", callback=hush, help="Print the result as JSON.")]
Raw = Annotated[bool, Option("--raw", help="Only the stages' output, with no container.")]
Padded = Annotated[
    bool, Option("--padded", help="Take what surrounds containers as padding, not as damage.")
]
Threads = Annotated[
    int,
    Option("--threads", "-T", min=0, max=MAX_THREADS, metavar="N", help="0 means one a processor."),
]


def parser(read: Callable[[str], Value]) -> Callable[[str], Value]:
    """typer would hide the reason that a ValueError gives."""

    def parse(text: str) -> Value:
        try:
            return read(text)
        except ValueError as problem:
            raise BadParameter(str(problem)) from None

    return parse


size, share = parser(quantities.integer), parser(quantities.share)
seconds, bits_a_second = parser(quantities.seconds), parser(quantities.bits_a_second)
