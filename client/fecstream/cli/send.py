import contextlib
import time
from typing import Annotated

import typer
from typer import Argument

from fecstream.cli import ends, link_options, options
from fecstream.cli.console import Exit, say, show_json
from fecstream.cli.interruption import Interruption
from fecstream.cli.options import flag, switch
from fecstream_codecs.base.quantities import spell_rate


def send(
    to: str = flag("--to HOST:PORT", "Where `receive` listens, or a multicast group.", ...),
    path: Annotated[
        str, Argument(metavar="IN", help="A file, - for standard input, or udp://HOST:PORT.")
    ] = ends.STANDARD,
    loss: float = flag("--loss SHARE", "How much the link drops.", "5%", parser=link_options.loss),
    burst: int = flag("--burst N", "The most packets that it drops in a row.", 1, min=1),
    delay: float | None = flag(
        "--delay TIME",
        "How long data may wait for its repair.  [default: 50ms; none for a file]",
        parser=link_options.delay,
    ),
    rate: float | None = flag(
        "--rate RATE",
        "Send no faster than this.  [default: 100Mbit; 1Gbit from udp://]",
        parser=options.bits_a_second,
    ),
    mtu: int | None = flag(
        "--mtu BYTES",
        "The largest datagram, without IP's and UDP's headers.  [default: 1400, or what fits]",
    ),
    key_file: link_options.KeyFile = None,
    interface: link_options.Interface = None,
    ttl: link_options.Ttl = 1,
    insecure: bool = switch("--insecure", "Allow a udp:// input that listens beyond loopback."),
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Send IN over UDP, with enough parity for a link that drops packets.

    Nothing comes back, so the link may be one-way. Start `receive` first.
    """
    from fecstream.links import addresses, udp
    from fecstream.links.entrance import check_entrance
    from fecstream.links.sending import LinkSettings, Sender

    destination = addresses.Address.parse(to, interface)
    key = None if key_file is None else addresses.read_key(key_file)
    entrance = (
        addresses.Address.parse(path, interface, exposed=insecure)
        if path.startswith(addresses.SCHEME)
        else None
    )
    link_options.warn_unless_multicast(ttl, interface, destination, entrance)
    settings = LinkSettings(destination, loss, burst, delay, rate, mtu, key, ttl)
    interruption = Interruption(stop=lambda: None)  # The sender looks for itself.
    with contextlib.ExitStack() as stack:
        if entrance:
            check_entrance(entrance, destination, insecure=insecure)
            sender = Sender(settings, "datagrams")
        else:
            source = stack.enter_context(ends.reading(path, quiet))
            is_file = source.status or not ends.is_stream(path)
            size = source.status.st_size if source.status else 0
            sender = Sender(settings, "file" if is_file else "pipe", size or None)
        link = stack.enter_context(sender.link)
        if not quiet:
            say(f"sending to {destination.text} at up to {spell_rate(sender.rate)}; {sender.plan}")
        started = time.monotonic()
        stack.enter_context(interruption)
        if entrance:
            listener = stack.enter_context(udp.Listener(entrance))
            if not quiet:
                say(f"listening on {listener.name} for datagrams to send")
            sender.relay(listener, interruption.noted.is_set)
        else:
            sender.send_bytes(source.chunks, interruption.noted.is_set)
    if interruption.status and not entrance:
        raise typer.Exit(interruption.status)
    seconds, carried = time.monotonic() - started, sender.carried
    if as_json:
        sent = {"packets": link.datagrams, "packet_bytes": link.bytes, "seconds": seconds}
        dropped = {"unsent": sender.unsent, "dropped_packets": link.dropped}
        show_json({"path": path, "bytes": carried, **sent, **dropped})
    elif sender.unsent or not quiet:
        say(sender.summary(seconds))
    raise typer.Exit(Exit.LOST if sender.unsent else Exit.RIGHT)
