"""The `fecstream` command. It imports next to nothing until it is ready for Ctrl-C."""

import os
import signal
import sys

_INTERRUPTED = 128 + signal.SIGINT


def main() -> None:
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        # Nothing needs unwinding yet, and an extension may turn an exception into an ImportError.
        signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
    from fecstream.cli.app import run

    try:
        signal.signal(signal.SIGINT, usual)
        run()
    except KeyboardInterrupt:  # typer catches only those that come while a command runs.
        sys.exit(_INTERRUPTED)
