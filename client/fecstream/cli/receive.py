import codecs
import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from fecstream.cli import ends, link_options, options
from fecstream.cli.console import Exit, say, show_json
from fecstream_codecs.base.errors import FecError, UncorrectableError, printable
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.formats.pieces import Piece

if TYPE_CHECKING:
    from fecstream.links.output import Output
    from fecstream.links.udp import Transmitter
    from fecstream_codecs.formats.packets.assembly import Delivery

_IDLE = 10.0
# How far the link may run ahead of a slow disk or reader.
_BACKLOG = 64 * 1024 * 1024
# Bytes go to a udp:// output in datagrams of seven MPEG-TS packets, as players expect.
_DATAGRAM = 7 * 188
# What a repair releases at once must not overflow the socket of whoever reads the output.
_RELAY_RATE = 1e9


def receive(
    listen: Annotated[
        str,
        Option(metavar="HOST:PORT", help="An address here, 0.0.0.0 for all, or a multicast group."),
    ],
    output: Annotated[
        str,
        Option(
            "--output",
            "-o",
            callback=ends.output_name,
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
    from fecstream.links.following import size_of
    from fecstream.links.output import Output
    from fecstream.links.receiving import Receiver
    from fecstream_codecs.base.handoff import Handoff

    address = addresses.Address.parse(listen, interface)
    key = None if key_file is None else addresses.read_key(key_file)
    if not (address.host.is_loopback or key or insecure):
        raise FecError(
            f"{address.text} is beyond loopback; give --key-file, or --insecure to accept packets "
            "from anyone"
        )
    relaying = output.startswith(addresses.SCHEME)
    exit_address = addresses.Address.parse(output, interface) if relaying else None
    if ends.leaves_room_for_warnings(None, output, as_json):
        link_options.warn_unless_multicast(ttl, interface, exit_address, address)
    idle = (math.inf if relaying else _IDLE) if idle is None else idle
    signals: list[int] = []
    with contextlib.ExitStack() as stack:
        observe = stack.enter_context(_monitoring(metrics, insecure or insecure_monitoring, quiet))
        listener = stack.enter_context(udp.Listener(address))
        receiver = Receiver(listener, key, not unordered, idle, observe)

        stack.callback(receiver.close)
        # The link is read on another thread, so that a write that stalls drops no packets.
        deliveries: Iterable[Delivery] = receiver.deliveries()
        if not relaying:
            deliveries = Handoff(deliveries, _BACKLOG, size_of)
            stack.callback(deliveries.close, wait=True)
        stack.callback(receiver.stop)
        rewritable = not (relaying or ends.is_outlet(output))
        result = Output(deliveries, salvage, rewritable, stay=relaying or idle == math.inf)

        def stop(number: int) -> None:
            signals.append(number)
            result.interrupted = True
            receiver.stop()

        stack.enter_context(link_options.on_interrupt(stop))

        def announce() -> None:
            if not quiet:
                say(f"listening on {listener.name}")

        if exit_address:
            address.refuse_loop(exit_address)
            link = stack.enter_context(udp.Transmitter(exit_address, _RELAY_RATE, ttl=ttl))
            announce()
            _relay(result, link)
        else:
            _write(result, output, force, announce)

    verdict, cut = result.verdict, (signals or receiver.went_idle) and not result.ended
    if cut and result.refused:
        verdict.truncated = True
        verdict.lose(verdict.lost_ranges[-1][0], UNKNOWN_END)
    facts = "lost_ranges", "truncated", "verified", "unit"
    report = dataclasses.replace(receiver.report, **{f: getattr(verdict, f) for f in facts})
    if as_json:
        extra = {"bytes": result.written, "overflows": receiver.overflows}
        show_json(report.to_dict() | extra, stdout_taken=output == ends.STANDARD)
    elif report.lost or not quiet:
        cause = "interrupted; " if signals else f"nothing came for {idle:g} s; "
        hint = "; --salvage keeps the rest" if result.refused else ""
        if report.unit == "bytes" and report.lost and report.lost_ranges[0][0] == 0:
            hint = f"; if the sender was started first, that is why the start is missing{hint}"
        if report.lost and report.messages["repaired"] and not cut:
            hint = f"; a higher --loss on the sender survives more dropped packets{hint}"
        say(f"{cause if cut else ''}{report.summary()}{hint}")
    if signals and cut and report.unit == "bytes":
        raise typer.Exit(128 + signals[0])
    raise typer.Exit(Exit.LOST if report.lost else Exit.RIGHT)


def _relay(result: "Output", link: "Transmitter") -> None:
    from fecstream.links.udp import LARGEST_DATAGRAM

    with contextlib.suppress(UncorrectableError):
        for piece in result.pieces():
            # A message from a program may be too long for one datagram.
            if result.verdict.unit == "messages" and len(piece.data) <= LARGEST_DATAGRAM:
                link.send_one(piece.data)
                continue
            for start in range(0, len(piece.data), _DATAGRAM):
                link.send_one(piece.data[start : start + _DATAGRAM])


def _write(result: "Output", path: str, force: bool, announce: Callable[[], None]) -> None:
    from fecstream.links.output import RestartedError

    def pieces(first: bool) -> Iterator[Piece]:
        if first:  # Only now is it known that the output can be written.
            announce()
        yield from result.pieces()
        if not result.started:  # Interrupted, so no empty file takes the name.
            raise UncorrectableError(result.verdict)

    for attempt in itertools.count():
        with contextlib.suppress(RestartedError):
            with contextlib.suppress(UncorrectableError):
                if path == ends.STANDARD and os.isatty(1):
                    _show(pieces(not attempt))
                else:
                    ends.write(path, pieces(not attempt), ends.Source("the link", None), force)
            return


def _show(pieces: Iterable[Piece]) -> None:
    """On a terminal, what comes from the network is only ever text."""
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
