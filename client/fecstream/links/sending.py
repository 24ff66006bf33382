"""From a file, a pipe or a socket to a link, by the clock."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Generator, Iterable
from typing import Literal, NamedTuple

import numpy as np

from fecstream.links.addresses import Address
from fecstream.links.notices import Notice
from fecstream.links.udp import LARGEST_DATAGRAM, Listener, Transmitter
from fecstream_codecs.base.buffers import EMPTY, Buffer, Bytes, as_bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.handoff import Handoff
from fecstream_codecs.base.quantities import spell_rate
from fecstream_codecs.formats.packets.api import HEARTBEAT, MAX_DELAY, RowEncoder

# From this size on, a file is worth the deeper blocks that sending packets together needs.
_LARGE_FILE = 4 * 1024 * 1024
_MOST_TOGETHER, _MOST_AT_ONCE = 16, 32
_LONGEST_PART = 0.05
_READ_AHEAD = 2 * 1024 * 1024
_DELAY, _RATE = 0.05, 100e6
# A source of datagrams sets its own pace, and to hold it back would only drop them.
_RELAY_RATE = 1e9


class LinkSettings(NamedTuple):
    """A delay or a rate of None is chosen to suit the input. An infinite delay is none at all."""

    destination: Address
    loss: float
    burst: int
    delay: float | None
    rate: float | None
    mtu: int
    key: bytes | None
    ttl: int


def check_entrance(entrance: Address, destination: Address, *, insecure: bool) -> None:
    entrance.refuse_loop(destination)
    if not (entrance.host.is_loopback or insecure):
        raise FecError(
            f"{entrance.text} is beyond loopback, so anyone could send through it; "
            "give --insecure to allow that"
        )


class Sender:
    """The caller closes its `link`."""

    def __init__(
        self,
        asked: LinkSettings,
        source: Literal["file", "pipe", "datagrams"],
        size: int | None = None,
    ) -> None:
        relaying, self._size = source == "datagrams", size
        self.rate = rate = asked.rate or (_RELAY_RATE if relaying else _RATE)
        usual = math.inf if source == "file" else _DELAY
        wanted = usual if asked.delay is None else asked.delay
        delay = None if wanted == math.inf else wanted
        together = 1 if relaying else _packets_together(delay, size, rate, asked.mtu)
        make = functools.partial(
            RowEncoder, loss=asked.loss, burst=asked.burst, mtu=asked.mtu, key=asked.key
        )
        make = functools.partial(
            make, rate=rate, byte_stream=not relaying, size=size, together=together
        )
        self._encoder = encoder = make(delay=delay)
        # At a low rate, parity takes a while to send, and the delay must leave room for that.
        if encoder.delay is not None and encoder.delay < encoder.least_delay:
            if asked.delay is not None or 4 * encoder.least_delay > MAX_DELAY:
                raise FecError(
                    f"--loss, --burst and --delay cannot all be met at {spell_rate(rate)}: a "
                    f"packet and its {encoder.shape(1).parity:,} of parity take "
                    f"{1000 * encoder.least_delay:,.1f}ms to send; raise --delay or --rate, or "
                    "lower --mtu"
                )
            self._encoder = make(delay=4 * encoder.least_delay)
        self.link = Transmitter(asked.destination, rate, together, asked.ttl)

    @property
    def carried(self) -> int:
        return self._encoder.carried

    @property
    def plan(self) -> str:
        encoder, size = self._encoder, self._size
        full = encoder.shape(size and -(-size // encoder.payload))
        depth = f", interleaved {full.depth} deep" if full.depth > 1 else ""
        plan = f"{full.parity:,} parity packets for {full.data:,} of data{depth}"
        if encoder.delay is None:
            return plan
        examples = [f"{encoder.shape(n).parity:,} for {n}" for n in (40, 1) if n < full.data]
        return f"within {1000 * encoder.delay:g}ms, {', '.join([plan, *examples])}"

    def send_bytes(self, chunks: Iterable[Buffer], stopped: Callable[[], bool]) -> None:
        """The stream gets its end only if `chunks` reach theirs before it is `stopped`."""
        data = (as_bytes(chunk) for chunk in chunks)
        if self._encoder.delay is None:
            data = _in_multiples(data, self._encoder.payload)
        # Neither timers nor signals are served while a part waits for the link, so parts are brief.
        seconds = self._encoder.delay / 40 if self._encoder.delay else _LONGEST_PART
        step = max(1, int(seconds * self.rate / 8 / self._encoder.payload)) * self._encoder.payload
        source = Handoff(data, _READ_AHEAD, len)

        def parts(timeout: float) -> Iterable[Bytes] | None:
            if (taken := source.take(timeout)) is None:
                return None
            return (
                part[None, at : at + step] for part in taken for at in range(0, len(part), step)
            )

        with contextlib.closing(source):
            self._carry(parts, stopped)
        self.link.send(self._encoder.flush() if stopped() else self._encoder.finish())

    def relay(self, source: Listener, stopped: Callable[[], bool]) -> None:
        """Each datagram becomes a message, until `stopped`."""
        overflow, checked = Notice(10), time.monotonic()

        def datagrams(timeout: float) -> Iterable[Bytes]:
            nonlocal checked
            if (now := time.monotonic()) - checked > HEARTBEAT:
                checked = now
                if count := source.new_overflows():
                    overflow.say(
                        f"the input's socket buffer overflowed, and {count:,} datagrams were never "
                        f"sent; slow the source, raise --rate{source.overflow_advice()}"
                    )
            return source.receive(timeout, _MOST_AT_ONCE).runs()

        self._carry(datagrams, stopped)
        self.link.send(self._encoder.finish())

    def _carry(
        self, wait: Callable[[float], Iterable[Bytes] | None], stopped: Callable[[], bool]
    ) -> None:
        """`wait` gives the messages that come within a time as rows, or None at their end."""
        encoder, link = self._encoder, self.link
        while not stopped():
            now, due = time.monotonic(), link.last_sent + HEARTBEAT
            link.send(encoder.poll(now) or (encoder.heartbeat() if now >= due else []))
            due = min(link.last_sent + HEARTBEAT, encoder.deadline or math.inf)
            if (messages := wait(max(0.0, due - time.monotonic()))) is None:
                return
            for run in messages:
                link.send(encoder.feed_alike(run, time.monotonic()))
                if stopped():
                    return


def _packets_together(delay: float | None, size: int | None, rate: float, mtu: int) -> int:
    """How many packets to hand to the system as one: at most a millisecond's worth."""
    if delay is not None or (size is not None and size < _LARGE_FILE):
        return 1
    return max(1, min(_MOST_TOGETHER, LARGEST_DATAGRAM // mtu, int(rate / 8000 / mtu)))


def _in_multiples(chunks: Iterable[Bytes], size: int) -> Generator[Bytes, None, None]:
    """A short packet costs as much parity as a full one, so only the last may be short."""
    rest = EMPTY
    for chunk in chunks:
        if len(rest):
            wanted = size - len(rest)
            rest, chunk = np.concatenate((rest, chunk[:wanted])), chunk[wanted:]
            if len(rest) < size:
                continue
            yield rest
        whole = len(chunk) - len(chunk) % size
        rest = chunk[whole:]
        yield chunk[:whole]
    yield rest
