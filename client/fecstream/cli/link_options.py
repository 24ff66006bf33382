"""What `send` and `receive` share."""

import contextlib
import math
import re
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from fecstream.cli.console import say
from fecstream.cli.options import warn_unused

if TYPE_CHECKING:
    from fecstream.links.addresses import Address

KeyFile = Annotated[
    str | None, Option(metavar="FILE", help="Authenticate every packet with the key in this file.")
]
Interface = Annotated[
    str | None, Option(metavar="NAME", help="For multicast: the network interface, such as eth0.")
]
Ttl = Annotated[
    int, Option(min=0, max=255, metavar="N", help="For multicast: how many hops packets may take.")
]
_PATIENCE = 2
_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "h": 3600}
_BITS = {
    prefix + unit: 1000**power
    for power, prefix in enumerate(("", "k", "m", "g"))
    for unit in ("bit", "bit/s", "bps", *([""] if prefix else []))
}


def _quantity(text: str, units: Mapping[str, float], expected: str) -> float:
    found = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e-?\d)?) *(\S*)", text.strip().lower(), re.ASCII)
    if not found or found[2] not in units or len(text) > 40:
        raise BadParameter(f"expected {expected}")
    return float(found[1]) * units[found[2]]


def seconds(text: str) -> float:
    """Infinite for `none`."""
    if text.lower() in ("none", "off"):
        return math.inf
    return _quantity(text, _SECONDS | {"": 1}, "a time such as 50ms or 10s, or none")


def delay(text: str) -> float:
    """A bare 50 could as well mean milliseconds as seconds."""
    if text.strip("0. ") and text.strip()[-1].isdigit():
        raise BadParameter("give it a unit, as in 50ms or 2s")
    return seconds(text)


def bits_a_second(text: str) -> float:
    expected = "bits a second from 1kbit up, such as 64kbit, 100Mbit or 2.5Gbit"
    if (rate := _quantity(text, _BITS, expected)) < 1000:
        raise BadParameter(f"expected {expected}")
    return rate


def share(text: str) -> float:
    expected = "a share below 100%, such as 5% or 0.05"
    if (value := _quantity(text, {"%": 0.01, "": 1}, expected)) >= 1:
        raise BadParameter(f"expected {expected}")
    return value


def warn_unless_multicast(
    ttl: int, interface: str | None, destination: "Address | None", source: "Address | None"
) -> None:
    sends, listens = (bool(end and end.host.is_multicast) for end in (destination, source))
    warn_unused("--ttl", ttl != 1 and not sends, "unless packets go to a multicast group")
    warn_unused("--interface", interface and not (sends or listens), "without a multicast group")


def spell_rate(rate: float) -> str:
    prefix = "G" if rate >= 1e9 else "M" if rate >= 1e6 else "k"
    return f"{rate / _BITS[prefix.lower()]:g}{prefix}bit"


@contextlib.contextmanager
def on_interrupt(stop: Callable[[int], None]) -> Iterator[None]:
    """The first signal to end the program calls `stop` instead. A second one has its way."""
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def handle(number: int, _: object) -> None:
        restore()
        stop(number)
        reminder.start()

    reminder = threading.Timer(_PATIENCE, say, ["still finishing; interrupt again to stop at once"])
    reminder.daemon = True
    usual = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        reminder.cancel()
        restore()
