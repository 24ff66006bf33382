"""All the commands, and what they share in starting and ending."""

import atexit
import contextlib
import gc
import logging
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup, TyperOption

from fecstream.cli import (
    analyze,
    codes,
    corrupt,
    decode,
    demo,
    encode,
    history,
    inspect,
    join,
    maintain,
    plan,
    protect,
    receive,
    repair,
    scrub,
    send,
    serve,
    simulate,
    split,
    verify,
    warm,
    wildcards,
)
from fecstream.cli.console import Exit, describe, masked, say
from fecstream_codecs import __version__
from fecstream_codecs.base import system
from fecstream_codecs.base.errors import FecError, UncorrectableError, printable


class _Command(TyperCommand):
    """Of an option that is given twice, typer would keep the last value in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for option, count in Counter(given).items():
            if count > 1 and _takes_one_value(option) and not ctx.resilient_parsing:
                names = " / ".join([*option.opts, *option.secondary_opts])
                ctx.fail(f"{names} is given {count} times, but takes only one value")
        return super().parse_args(ctx, args)


class _Commands(TyperGroup):
    """Every usage error passes through one of these two."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # With no arguments, the error's message is the help.
        with _quoting_safely() if args else contextlib.nullcontext():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with _quoting_safely():
            return super().invoke(ctx)


@contextlib.contextmanager
def _quoting_safely() -> Iterator[None]:
    """A usage error echoes what was typed, which may hold a password or control characters."""
    try:
        yield
    except Exception as error:
        if hasattr(error, "format_message") and hasattr(error, "message"):
            error.message = printable(masked(error.message))
        raise


def _takes_one_value(option: object) -> bool:
    """A switch may be repeated, unless it has an opposite."""
    return isinstance(option, TyperOption) and bool(
        option.secondary_opts or not (option.is_flag or option.multiple)
    )


app = typer.Typer(
    cls=_Commands,
    help="Error correction for data in flight and at rest.",
    epilog="Exit status: 0 the result is right; 1 data is lost; "
    "2 usage, I/O or connection error; 3 damaged but repairable (verify, scrub); "
    "4 changes are held (maintain).",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    encode.encode,
    decode.decode,
    verify.verify,
    protect.protect,
    repair.repair,
    scrub.scrub,
    maintain.maintain,
    history.history,
    split.split,
    join.join,
    send.send,
    receive.receive,
    inspect.inspect,
    corrupt.corrupt,
    codes.codes,
    analyze.analyze,
    simulate.simulate,
    plan.plan,
    serve.serve,
    warm.warm,
    demo.demo,
):
    app.command(cls=_Command)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fecstream {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", "-V", callback=_show_version, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


class _Say(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


def _signal_again(ignored: "sys.UnraisableHookArgs") -> None:
    """Python drops what a signal raises inside a callback, and numba's loader has many of those."""
    error = ignored.exc_value
    if isinstance(error, SystemExit) and isinstance(error.code, int) and error.code > 128:
        number = error.code - 128
    elif isinstance(error, KeyboardInterrupt):
        number = signal.SIGINT
    else:
        sys.__unraisablehook__(ignored)
        return
    threading.Timer(0.01, os.kill, [os.getpid(), number]).start()


def run() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    system.keep_freed_memory()
    gc.set_threshold(100_000)  # Imports make many objects and no garbage.
    atexit.register(gc.freeze)  # Collecting numba's objects on the way out is slow and useless.
    logging.getLogger("fecstream").addHandler(_Say())
    # The library's lines on repairs and losses would say again what each command says.
    logging.getLogger("fecstream").addFilter(lambda record: not hasattr(record, "report"))
    logging.getLogger("fecstream").setLevel(logging.INFO)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Unwinding removes unfinished files.
    for number in (signal.SIGTERM, *system.hangup_signals()):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    sys.unraisablehook = _signal_again
    # typer would otherwise build all the commands, and only one can run.
    named = [
        c for c in app.registered_commands if c.callback and [c.callback.__name__] == sys.argv[1:2]
    ]
    app.registered_commands = named or app.registered_commands
    try:
        app(wildcards.expanded(sys.argv[1:]), prog_name="fecstream")
    except (FecError, OSError) as error:
        say(describe(error))
        sys.exit(Exit.LOST if isinstance(error, UncorrectableError) else Exit.ERROR)
    except Exception as error:  # Python would exit with 1, which here means that data is lost.
        say(f"stopped by an unexpected {type(error).__name__}: {printable(str(error))}")
        sys.exit(Exit.ERROR)
