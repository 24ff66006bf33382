import codecs
from collections.abc import Iterable

import typer

from fecstream import file_calls
from fecstream.cli import ends, link_options, options
from fecstream.cli.console import Exit, say, show_json
from fecstream.cli.interruption import Interruption
from fecstream.cli.options import flag, switch
from fecstream.cli.watching import watching
from fecstream_codecs.base.errors import printable
from fecstream_codecs.formats.portions import Portion


def receive(
    listen: str = flag(
        "--listen HOST:PORT", "An address here, 0.0.0.0 for all, or a multicast group.", ...
    ),
    output: str = flag(
        "--output -o OUT",
        "A file, - for standard output, or udp://HOST:PORT.",
        ends.STANDARD,
        callback=ends.output_name,
    ),
    salvage: bool = switch("--salvage", "Go on past lost bytes, with zeros in their place."),
    unordered: bool = switch("--unordered", "Let datagrams overtake those that wait for repair."),
    idle: float | None = flag(
        "--idle TIME",
        "Stop when a sender has been gone this long.  [default: 10s; none for udp://]",
        parser=options.seconds,
    ),
    metrics: str | None = flag("--metrics HOST:PORT", "Serve metrics and the live page here."),
    key_file: link_options.KeyFile = None,
    interface: link_options.Interface = None,
    ttl: link_options.Ttl = 1,
    insecure: bool = switch("--insecure", "Allow listening beyond loopback without a key."),
    insecure_monitoring: bool = switch("--insecure-monitoring", "Allow that for the metrics only."),
    force: options.Force = False,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Receive what `send` sends, and rebuild the packets that the link dropped."""
    from fecstream.links import addresses
    from fecstream.links.session import Session

    address = addresses.Address.parse(listen, interface, exposed=insecure or bool(key_file))
    relaying = output.startswith(addresses.SCHEME)
    exit_address = addresses.Address.parse(output, interface) if relaying else None
    session = Session(
        address=address,
        key=None if key_file is None else addresses.read_key(key_file),
        insecure=insecure,
        exit_address=exit_address,
        is_rewritable=not (relaying or ends.is_outlet(output)),
        salvage=salvage,
        ordered=not unordered,
        idle=idle,
    )
    if ends.leaves_room_for_warnings(None, output, as_json):
        link_options.warn_unless_multicast(ttl, interface, exit_address, address)

    def announce() -> None:
        if not quiet:
            say(f"listening on {taken}")

    with (
        watching(metrics, insecure or insecure_monitoring, quiet, session) as observe,
        session.listening(observe) as taken,
        Interruption(session.interrupt) as interruption,
    ):
        if exit_address:
            session.relay(exit_address, ttl, announce)
        elif output == ends.STANDARD and file_calls.is_terminal(1):
            session.deliver(_show, announce)
        else:
            link = ends.CommandInput("the link", None)
            session.deliver(lambda portions: ends.write(output, portions, link, force), announce)

    report = session.report()
    if as_json:
        receiver = session.receiver
        drops = {"overflows": receiver.overflows, "bad_checksums": receiver.bad_checksums}
        extra = {"bytes": session.output.written, **drops}
        show_json(report.to_dict() | extra, stdout_taken=output == ends.STANDARD)
    elif report.lost or not quiet or (report.caveats and not interruption.status):
        say(session.summary())
    if interruption.status and session.is_cut and report.unit == "bytes":
        raise typer.Exit(interruption.status)
    raise typer.Exit(Exit.LOST if report.lost else Exit.RIGHT)


def _show(portions: Iterable[Portion]) -> None:
    """On a terminal, what comes from the network is only ever text."""
    decoder = codecs.getincrementaldecoder("utf-8")("backslashreplace")
    for portion in portions:
        text = decoder.decode(bytes(portion.data)).replace("\r\n", "\n")
        print("".join(c if c in "\n\t" else printable(c) for c in text), end="", flush=True)
