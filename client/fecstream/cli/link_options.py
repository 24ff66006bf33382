"""What `send` and `receive` share."""

import contextlib
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from fecstream.cli import options
from fecstream_codecs.base import quantities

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


def delay(text: str) -> float:
    """A bare 50 could as well mean milliseconds as seconds."""
    if text.strip("0. ") and text.strip()[-1].isdigit():
        raise BadParameter("give it a unit, as in 50ms or 2s")
    return options.seconds(text)


def loss(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= (value := quantities.share(text)) < 1:
            return value
    raise BadParameter("expected a share below 100%, such as 5% or 0.05")


def warn_unless_multicast(
    ttl: int, interface: str | None, destination: "Address | None", source: "Address | None"
) -> None:
    sends = destination and destination.host.is_multicast
    options.warn_unused("--ttl", ttl != 1 and not sends, "unless packets go to a multicast group")
    is_used = any(end and end.takes_interface for end in (destination, source))
    options.warn_unused("--interface", interface and not is_used, "without a multicast group")
