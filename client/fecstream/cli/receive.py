import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from fecstream.cli import ends, link_options, options
from fecstream.cli.console import Exit, say, show_json
from fecstream_codecs.base.errors import FecError, UncorrectableError, printable
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.pieces import Piece

if TYPE_CHECKING:
    from fecstream.links.output import Output
    from fecstream.links.receiving import Receiver
    from fecstream.links.udp import Transmitter

_IDLE = 10.0
# How far the link may run ahead of a slow disk or reader.
_BACKLOG = 64 * 1024 * 1024
# Bytes go to a udp:// output in datagrams of seven MPEG-TS packets, as players expect.
_DATAGRAM = 7 * 188
# What a repair releases at once must not overflow the socket of whoever reads the output.
_RELAY_RATE = 1e9


def receive(
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="An address of this machine, or a multicast group.")
    ],
    output: Annotated[
        str,
        Option(
            "--output",
            "-o",
            metavar="OUT",
            help="A file, - for standard output, or udp://HOST:PORT.",
        ),
    ] = ends.STANDARD,
    salvage: Annotated[
        bool, Option("--salvage", help="Go on past lost bytes, with zeros in their place.")
    ] = False,
    unordered: Annotated[
        bool, Option("--unordered", help="Let datagrams overtake those that wait for repair.")
    ] = False,
    idle: Annotated[
        float | None,
        Option(
            parser=link_options.seconds,
            metavar="TIME",
            help="Stop when a sender has been gone this long.  [default: 10s; none for udp://]",
        ),
    ] = None,
    metrics: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve metrics and the live page here.")
    ] = None,
    key_file: link_options.KeyFile = None,
    interface: link_options.Interface = None,
    ttl: link_options.Ttl = 1,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow listening beyond loopback without a key.")
    ] = False,
    insecure_monitoring: Annotated[
        bool, Option("--insecure-monitoring", help="Allow that for the metrics only.")
    ] = False,
    force: options.Force = False,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Receive what `send` sends, and rebuild the packets that the link dropped."""
    from fecstream.links import addresses, udp
    from fecstream.links.output import Output
    from fecstream.links.receiving import Receiver

    address = addresses.Address.parse(listen, interface)
    key = None if key_file is None else addresses.read_key(key_file)
    if not (address.host.is_loopback or key or insecure):
        raise FecError(
            f"{address.text} is beyond loopback; give --key-file, or --insecure to accept packets "
            "from anyone"
        )
    relaying = output.startswith(addresses.SCHEME)
    idle = (math.inf if relaying else _IDLE) if idle is None else idle
    signals: list[int] = []
    with contextlib.ExitStack() as stack:
        observe = stack.enter_context(_monitoring(metrics, insecure or insecure_monitoring, quiet))
        listener = stack.enter_context(udp.Listener(address))
        receiver = Receiver(listener, key, not unordered, idle, observe)

        def stop(number: int) -> None:
            signals.append(number)
            receiver.stopped = True

        stack.enter_context(link_options.on_interrupt(stop))

        def announce() -> None:
            if not quiet:
                say(f"listening on {listener.name}")

        if relaying:
            exit_address = addresses.Address.parse(output, interface)
            link = stack.enter_context(udp.Transmitter(exit_address, _RELAY_RATE, ttl=ttl))
            announce()
            result = _relay(Output(receiver.deliveries(), salvage, rewritable=False), link)
        else:
            result = _write(receiver, output, salvage, force, announce)
        receiver.close()

    verdict = result.verdict
    facts = "lost_ranges", "truncated", "verified", "unit"
    report = dataclasses.replace(receiver.report, **{f: getattr(verdict, f) for f in facts})
    if as_json:
        extra = {"bytes": result.written, "overflows": receiver.overflows}
        show_json(report.to_dict() | extra, stdout_taken=output == ends.STANDARD)
    elif report.lost or not quiet:
        gone = f"nothing came for {idle:g} s; " if receiver.went_idle and not result.ended else ""
        hint = "; --salvage keeps the rest" if result.refused else ""
        say(f"{gone}{report.summary()}{hint}")
    if signals and (report.truncated or not result.started):
        raise typer.Exit(128 + signals[0])
    raise typer.Exit(Exit.LOST if report.lost else Exit.RIGHT)


def _relay(result: "Output", link: "Transmitter") -> "Output":
    with contextlib.suppress(UncorrectableError):
        for piece in result.pieces(until_end=False):
            if result.verdict.unit == "messages":
                link.send([bytes(piece.data)])
            else:
                data = bytes(piece.data)
                link.send([data[at : at + _DATAGRAM] for at in range(0, len(data), _DATAGRAM)])
    return result


def _write(
    receiver: "Receiver", path: str, salvage: bool, force: bool, announce: Callable[[], None]
) -> "Output":
    """The link is read on another thread, so that a write that stalls drops no packets."""
    from fecstream.links.following import size_of
    from fecstream.links.output import Output, RestartedError
    from fecstream_codecs.base.handoff import Handoff

    deliveries = Handoff(receiver.deliveries(), _BACKLOG, size_of)
    result = Output(deliveries, salvage, rewritable=not ends.is_stream(path))

    def pieces(first: bool) -> Iterator[Piece]:
        if first:  # Only now is it known that the output can be written.
            announce()
        yield from result.pieces()
        if not result.started:  # Interrupted, so no empty file takes the name.
            raise UncorrectableError(result.verdict)

    try:
        with contextlib.suppress(UncorrectableError):
            first = True
            while True:
                with contextlib.suppress(RestartedError):
                    if path == ends.STANDARD and os.isatty(1):
                        _show(pieces(first))
                    else:
                        ends.write(path, pieces(first), ends.Source("the link", None), force)
                    break
                first = False
    finally:
        receiver.stopped = True
        deliveries.close(wait=True)
    return result


def _show(pieces: Iterable[Piece]) -> None:
    """On a terminal, what comes from the network is only ever text."""
    import codecs

    decoder = codecs.getincrementaldecoder("utf-8")("backslashreplace")
    for piece in pieces:
        text = decoder.decode(bytes(piece.data)).replace("\r\n", "\n")
        print("".join(c if c in "\n\t" else printable(c) for c in text), end="", flush=True)


@contextlib.contextmanager
def _monitoring(
    address: str | None, exposed: bool, quiet: bool
) -> Iterator[Callable[[Report, int], None]]:
    if address is None:
        yield lambda findings, overflows: None
        return
    from fecstream_proto.security import is_loopback, split_address
    from fecstream_server.metrics import Metrics
    from fecstream_server.monitor import monitoring

    if not (exposed or is_loopback(split_address(address)[0])):
        raise FecError(
            f"{address!r} is beyond loopback, and the metrics port has no TLS; "
            "give --insecure-monitoring to allow that"
        )
    metrics = Metrics()
    metrics.workers.add(1)
    with monitoring(metrics, address, serves=False) as taken:
        if not quiet:
            say(f"metrics and the live page are at http://{taken}/")
        yield metrics.record_link
