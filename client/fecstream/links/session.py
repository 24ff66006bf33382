"""One run of a receiver: who may send, when to stop, where the data goes, and the verdict."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator

from fecstream.links import udp
from fecstream.links.addresses import Address
from fecstream.links.following import size_of
from fecstream.links.output import LinkOutput, RestartedError
from fecstream.links.receiving import LinkReceiver
from fecstream_codecs.base.errors import FecError, UncorrectableError
from fecstream_codecs.base.handoff import Handoff
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.formats.packets.api import Delivery
from fecstream_codecs.formats.portions import Portion

_IDLE = 10.0
# How far the link may run ahead of a slow disk or reader.
_BACKLOG = 64 * 1024 * 1024
# Bytes go to a udp:// output in datagrams of seven MPEG-TS packets, as players expect.
_DATAGRAM = 7 * 188
# What a repair releases at once must not overflow the socket of whoever reads the output.
_RELAY_RATE = 1e9


@dataclasses.dataclass(kw_only=True)
class Session:
    address: Address
    key: bytes | None
    insecure: bool
    exit_address: Address | None
    """Where the data is relayed to, if it is not written."""
    is_rewritable: bool
    salvage: bool
    ordered: bool
    idle: float | None
    """None is chosen to suit the output."""

    def __post_init__(self) -> None:
        if not (self.address.host.is_loopback or self.key or self.insecure):
            raise FecError(
                f"{self.address.text} is beyond loopback; give --key-file, or --insecure to accept "
                "packets from anyone"
            )
        self.patience = (
            (math.inf if self.exit_address else _IDLE) if self.idle is None else self.idle
        )

    @contextlib.contextmanager
    def listening(self, observe: Callable[[Report, int], None]) -> Iterator[str]:
        """Yields the address that was really taken."""
        with contextlib.ExitStack() as stack:
            listener = stack.enter_context(udp.Listener(self.address))
            self.receiver = LinkReceiver(listener, self.key, self.ordered, self.patience, observe)
            stack.callback(self.receiver.close)
            # The link is read on another thread, so that a write that stalls drops no packets.
            deliveries: Iterable[Delivery] = self.receiver.deliveries()
            if not self.exit_address:
                deliveries = Handoff(deliveries, _BACKLOG, size_of)
                stack.callback(deliveries.close, wait=True)
            stack.callback(self.receiver.stop)
            stay = bool(self.exit_address) or self.patience == math.inf
            self.output = LinkOutput(deliveries, self.salvage, self.is_rewritable, stay)
            yield listener.name

    def interrupt(self) -> None:
        self.output.interrupt()
        self.receiver.stop()

    def relay(self, exit_address: Address, ttl: int, announce: Callable[[], None]) -> None:
        self.address.refuse_loop(exit_address)
        link = udp.Transmitter(exit_address, _RELAY_RATE, ttl=ttl)
        with link, contextlib.suppress(UncorrectableError):
            announce()
            for portion in self.output.portions():
                # A message from a program may be too long for one datagram.
                if (
                    self.output.verdict.unit == "messages"
                    and len(portion.data) <= udp.LARGEST_DATAGRAM
                ):
                    link.send_one(portion.data)
                    continue
                for start in range(0, len(portion.data), _DATAGRAM):
                    link.send_one(portion.data[start : start + _DATAGRAM])

    def deliver(
        self, write: Callable[[Iterator[Portion]], object], announce: Callable[[], None]
    ) -> None:
        """`write` is called afresh whenever the sender starts its file again."""

        def portions(first: bool) -> Iterator[Portion]:
            if first:  # Only now is it known that the output can be written.
                announce()
            yield from self.output.portions()
            if not self.output.started:  # Interrupted, so no empty file takes the name.
                raise UncorrectableError(self.output.verdict)

        for attempt in itertools.count():
            with contextlib.suppress(RestartedError):
                with contextlib.suppress(UncorrectableError):
                    write(portions(not attempt))
                return

    @property
    def is_cut(self) -> bool:
        """Whether it stopped before the stream's end."""
        return (self.output.interrupted or self.receiver.went_idle) and not self.output.ended

    def report(self) -> Report:
        """The link's counts, with what is missing from the output."""
        verdict = self.output.verdict
        if self.is_cut and self.output.refused:
            verdict.truncated = True
            verdict.lose(verdict.lost_ranges[-1][0], UNKNOWN_END)
        facts = "lost_ranges", "truncated", "verified", "unit"
        return dataclasses.replace(self.receiver.report, **{f: getattr(verdict, f) for f in facts})
