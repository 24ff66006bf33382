import contextlib
import math
import time
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from fecstream.cli import ends, link_options, options
from fecstream.cli.console import say, show_json
from fecstream.cli.link_options import spell_rate
from fecstream_codecs.base.errors import FecError

if TYPE_CHECKING:
    from fecstream_codecs.formats.packets.encoder import RowEncoder

_DELAY, _RATE = 0.05, 100e6
# A source of datagrams sets its own pace, and to hold it back would only drop them.
_RELAY_RATE = 1e9


def send(
    to: Annotated[
        str, Option(metavar="HOST:PORT", help="Where `receive` listens, or a multicast group.")
    ],
    path: Annotated[
        str, Argument(metavar="IN", help="A file, - for standard input, or udp://HOST:PORT.")
    ] = ends.STANDARD,
    loss: Annotated[
        float,
        Option(parser=link_options.share, metavar="SHARE", help="How much the link drops."),
    ] = "5%",  # type: ignore[assignment]
    burst: Annotated[
        int, Option(min=1, metavar="N", help="The most packets that it drops in a row.")
    ] = 1,
    delay: Annotated[
        float | None,
        Option(
            parser=link_options.delay,
            metavar="TIME",
            help="How long data may wait for its repair.  [default: 50ms; none for a file]",
        ),
    ] = None,
    rate: Annotated[
        float | None,
        Option(
            parser=link_options.bits_a_second,
            metavar="RATE",
            help="Send no faster than this.  [default: 100Mbit; 1Gbit from udp://]",
        ),
    ] = None,
    mtu: Annotated[
        int, Option(metavar="BYTES", help="The largest datagram, without IP's and UDP's headers.")
    ] = 1400,
    key_file: link_options.KeyFile = None,
    interface: link_options.Interface = None,
    ttl: link_options.Ttl = 1,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow a udp:// input that listens beyond loopback.")
    ] = False,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Send IN over UDP, with enough parity for a link that drops packets.

    Nothing comes back, so the link may be one-way. Start `receive` first.
    """
    from fecstream.links import addresses, sending, udp

    destination = addresses.Address.parse(to, interface)
    key = None if key_file is None else addresses.read_key(key_file)
    relaying = path.startswith(addresses.SCHEME)
    entrance = addresses.Address.parse(path, interface) if relaying else None
    link_options.warn_unless_multicast(ttl, interface, destination, entrance)
    rate = rate or (_RELAY_RATE if relaying else _RATE)
    signals: list[int] = []
    with contextlib.ExitStack() as stack:
        size, is_file = None, False
        if entrance:
            entrance.refuse_loop(destination)
            if not (entrance.host.is_loopback or insecure):
                raise FecError(
                    f"{entrance.text} is beyond loopback, so anyone could send through it; "
                    "give --insecure to allow that"
                )
        else:
            source = stack.enter_context(ends.reading(path, quiet))
            size = source.status.st_size or None if source.status else None
            is_file = bool(source.status) or not ends.is_stream(path)
        wanted = (None if is_file else _DELAY) if delay is None else delay
        wanted = None if wanted == math.inf else wanted
        together = 1 if relaying else sending.packets_together(wanted, size, rate, mtu)
        settings = {"loss": loss, "burst": burst, "mtu": mtu, "key": key, "rate": rate}
        settings |= {"byte_stream": not relaying, "size": size, "together": together}
        encoder = _encoder(settings, wanted, may_lengthen=delay is None)
        link = stack.enter_context(udp.Transmitter(destination, rate, together, ttl))
        if not quiet:
            say(
                f"sending to {destination.text} at up to {spell_rate(rate)}; {_plan(encoder, size)}"
            )
        started = time.monotonic()
        stack.enter_context(link_options.on_interrupt(signals.append))
        if entrance:
            listener = stack.enter_context(udp.Listener(entrance))
            if not quiet:
                say(f"listening on {listener.name} for datagrams to send")
            sending.relay(listener, encoder, link, lambda: bool(signals))
        else:
            sending.send_bytes(source.chunks, encoder, link, rate, lambda: bool(signals))
    if signals and not relaying:
        raise typer.Exit(128 + signals[0])
    seconds, carried = time.monotonic() - started, encoder.carried
    if as_json:
        sent = {"packets": link.datagrams, "packet_bytes": link.bytes, "seconds": seconds}
        show_json({"path": path, "bytes": carried, **sent})
    elif not quiet:
        overhead = f", with {link.bytes / carried - 1:,.1%} overhead" if carried else ""
        say(f"sent {carried:,} bytes in {link.datagrams:,} packets and {seconds:.2f} s{overhead}")


def _encoder(settings: dict[str, Any], delay: float | None, may_lengthen: bool) -> "RowEncoder":
    """At a low rate, parity takes a while to send, and the delay must leave room for that."""
    from fecstream_codecs.formats.packets.encoder import MAX_DELAY, RowEncoder

    encoder = RowEncoder(delay=delay, **settings)
    if encoder.delay is None or encoder.delay >= encoder.least_delay:
        return encoder
    if may_lengthen and 4 * encoder.least_delay <= MAX_DELAY:
        return RowEncoder(delay=4 * encoder.least_delay, **settings)
    raise FecError(
        f"--loss, --burst and --delay cannot all be met at {spell_rate(settings['rate'])}: a "
        f"packet and its {encoder.shape(1).parity:,} of parity take "
        f"{1000 * encoder.least_delay:,.1f}ms to send; raise --delay or --rate, or lower --mtu"
    )


def _plan(encoder: "RowEncoder", size: int | None) -> str:
    full = encoder.shape(size and -(-size // encoder.payload))
    depth = f", interleaved {full.depth} deep" if full.depth > 1 else ""
    plan = f"{full.parity:,} parity packets for {full.data:,} of data{depth}"
    if encoder.delay is None:
        return plan
    examples = [f"{encoder.shape(n).parity:,} for {n}" for n in (40, 1) if n < full.data]
    return f"within {1000 * encoder.delay:g}ms, {', '.join([plan, *examples])}"
