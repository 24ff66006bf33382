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
from fecstream_codecs.base.report import MAX_CAVEATS, Report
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
    taken: str | None = dataclasses.field(default=None, init=False)
    """The address that it listens on, once it does."""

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
            self.taken = listener.name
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
        self._linger()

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
                break
        self._linger()

    def _linger(self) -> None:
        if self.output.verdict.unit == "bytes":
            self.receiver.linger(suspects_jitter=self.output.refused and self.output.is_live)
            self.output.discard_the_rest()

    @property
    def is_cut(self) -> bool:
        """Whether it stopped before the stream's end."""
        return (self.output.interrupted or self.receiver.went_idle) and not self.output.ended

    def report(self) -> Report:
        """The link's counts, with what is missing from the output."""
        output, link = self.output, self.receiver.report
        dropped = self.receiver.follower.dropped
        verdict = Report()
        verdict.add(dropped if output.collects else Report(caveats=dropped.caveats))
        verdict.add(output.verdict)
        verdict.truncated |= self.is_cut and output.refused
        caveats = link.caveats
        if not output.started:
            verdict.lost_ranges = link.lost_ranges
        if verdict.unit == "messages" or not output.started:
            verdict.verified &= link.verified
        else:  # The output has seen to the end of a stream of bytes, so these are of strangers.
            caveats = tuple(caveat for caveat in caveats if caveat.kind != "unseen_end")
        verdict.caveats = (verdict.caveats + caveats)[:MAX_CAVEATS]
        facts = "lost_ranges", "truncated", "verified", "unit", "caveats"
        return dataclasses.replace(link, **{fact: getattr(verdict, fact) for fact in facts})

    def summary(self) -> str:
        """The report in one line, with why it stopped and what would help."""
        report, facts = self.report(), []
        refusal = None if report.packets["intact"] else self.receiver.refusal
        if self.is_cut and self.output.interrupted:
            facts.append("interrupted")
        elif self.is_cut and not refusal:
            facts.append(f"nothing came for {self.patience:g} s")
        facts.append(report.summary())
        if refusal:
            facts.append(refusal)
        if (verdict := self.output.verdict).lost:
            dropped = report.packets["missing"] and report.messages["repaired"]
            if dropped and report.messages["lost"] > report.packets["unsent"] and not self.is_cut:
                facts.append("a higher --loss on the sender survives more dropped packets")
            too_late = any(caveat.kind == "short_delay" for caveat in report.caveats)
            if verdict.unit == "bytes" and verdict.lost_ranges[0][0] == 0 and not too_late:
                facts.append("if the sender was started first, that is why the start is missing")
        if self.output.refused:
            facts.append("--salvage keeps the rest")
        return "; ".join(facts)
