"""From a link to a decoder, by the clock."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from fecstream.links.following import Follower
from fecstream.links.notices import BAD_CHECKSUMS, Notice
from fecstream.links.udp import Listener
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.packets.api import BATCH, GRACE, Delivery, PacketDecoder, why_refused

_TICK, _LINGER = 0.25, 1.0


class LinkReceiver:
    """`observe` gets the new findings, and the socket's new overflows, a few times a second."""

    def __init__(
        self,
        listener: Listener,
        key: bytes | None,
        ordered: bool,
        idle: float,
        observe: Callable[[Report, int], None],
    ) -> None:
        self._listener, self._idle, self._observe = listener, idle, observe
        self._decoder, self._keyed = PacketDecoder(key, ordered), key is not None
        self.follower = Follower(self._decoder.senders)
        self.report = self._decoder.take_report()
        """On all that came, whoever sent it."""
        self.overflows = self.bad_checksums = 0
        self.waiting, self.is_mid_stream = 0, False
        """The packets that wait for repair, and whether a stream is under way, as of late."""
        self.refusal: str | None = None
        """Why a sender's packets were refused."""
        self._stopped = self.went_idle = False
        self._heard = self._linger_until = math.inf
        self._suspects_jitter = False
        self._overflow, self._checksum, self._unsent = Notice(10), Notice(10), Notice(10)
        self._refusal, self._lateness = Notice(60), Notice(60)

    def deliveries(self) -> Iterator[Delivery]:
        """Those of the stream being followed, until `stop` is called or the link is idle."""
        decoder, tick = self._decoder, time.monotonic()
        while not (self._stopped or self.went_idle):
            due = min(tick, (decoder.deadline or math.inf) + GRACE)
            packets = self._listener.receive(due - time.monotonic(), BATCH)
            now = time.monotonic()
            yield from self.follower.choose(decoder.take(packets, now), now)
            if self._linger_until < math.inf:
                late = self.report.packets["late"] + decoder.report.packets["late"]
                # A block is settled before the last of its parity has come.
                is_under_way = len(packets.sizes) or not decoder.is_settled
                may_come = (late or self._suspects_jitter) and is_under_way
                if now > self._linger_until or not may_come:
                    break
                tick = now + _TICK
            elif now >= tick:
                tick = now + _TICK
                self._take_stock()
                self.went_idle = len(packets.sizes) < BATCH and now - self._heard > self._idle
        yield from self.follower.last(decoder.take_rest())

    def linger(self, suspects_jitter: bool) -> None:
        """Stop, but where packets may be late, first give those under way a moment to arrive.

        Otherwise they would count as dropped, and the report would blame loss for jitter.
        """
        self._suspects_jitter, self._linger_until = suspects_jitter, time.monotonic() + _LINGER

    def stop(self) -> None:
        """From any thread, or a signal's handler."""
        self._stopped = True

    def close(self) -> None:
        """Bring `report` up to date, once no more deliveries are wanted."""
        with contextlib.suppress(FecError):  # It must not hide the signal that cut a call short.
            self._decoder.take_rest()
        self._take_stock()

    def _take_stock(self) -> None:
        findings = self._decoder.take_report()
        overflows, bad_checksums = self._listener.drops.take()
        self.report.add(findings)
        self.overflows += overflows
        self.bad_checksums += bad_checksums
        self.waiting, self.is_mid_stream = self._decoder.waiting, bool(self._decoder.senders())
        self._observe(findings, overflows)
        if findings.packets["intact"]:
            self._heard = time.monotonic()
        if overflows:
            self._overflow.say(
                f"this receiver's socket buffer has overflowed {self.overflows:,} times, so not "
                "all drops are the link's; make the output faster, lower the sender's --rate"
                + self._listener.overflow_advice()
            )
        if bad_checksums:
            self._checksum.say(BAD_CHECKSUMS.format(self.bad_checksums))
        if findings.packets["unsent"]:
            self._unsent.say(
                f"the sender cannot keep up, and has dropped {self.report.packets['unsent']:,} "
                "datagrams; raise its --rate, or slow its source"
            )
        if advice := [caveat for caveat in findings.caveats if caveat.kind == "short_delay"]:
            self._lateness.say(str(advice[0]))
        refused, self._decoder.refused = self._decoder.refused, None
        if refused is not None:
            self._explain(why_refused(refused, self._keyed))

    def _explain(self, refusal: str | None) -> None:
        """A sender that is refused starts the clock for `idle`, as noise does not."""
        if refusal:
            self.refusal, self._heard = refusal, min(self._heard, time.monotonic())
        if self._refusal.due:
            noise = "they are damaged, or do not come from fecstream"
            self._refusal.say(f"refusing packets: {refusal or noise}")
