"""From a file, a pipe or a socket to a link, by the clock."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable, Generator, Iterable
from typing import Literal, NamedTuple

import numpy as np

from fecstream.links.addresses import Address
from fecstream.links.entrance import RelayEntrance
from fecstream.links.notices import Notice
from fecstream.links.udp import LARGEST_DATAGRAM, Listener, Transmitter, largest_unfragmented
from fecstream_codecs.base.buffers import EMPTY, Buffer, Bytes, as_bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.handoff import Handoff
from fecstream_codecs.base.quantities import spell_rate
from fecstream_codecs.formats.packets.api import HEARTBEAT, MAX_DELAY, MIN_MTU, RowEncoder

# From this size on, a file is worth the deeper blocks that sending packets together needs.
_LARGE_FILE = 4 * 1024 * 1024
_MOST_TOGETHER, _MOST_AT_ONCE = 16, 32
_LONGEST_PART = 0.05
_READ_AHEAD = 2 * 1024 * 1024
_DELAY, _RATE, _MTU = 0.05, 100e6, 1400
# A source of datagrams sets its own pace, and to hold it back would only drop them.
_RELAY_RATE = 1e9
# A router tells of a narrower path only once a packet has met it, so the path is asked for often.
_PATH_INTERVAL = 0.01
# A live pipe that is this many seconds ahead of the link is worth a warning.
_LONG_WAIT = 1.0
_log = logging.getLogger("fecstream")


class LinkSettings(NamedTuple):
    """What is None is chosen to suit the input or the path. An infinite delay is none at all."""

    destination: Address
    loss: float
    burst: int
    delay: float | None
    rate: float | None
    mtu: int | None
    key: bytes | None
    ttl: int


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
        self._destination, self._is_mtu_given = asked.destination, asked.mtu is not None
        mtu = min(_MTU, self._path_mtu()) if asked.mtu is None else asked.mtu
        together = 1 if relaying else _packets_together(delay, size, rate, mtu)
        make = functools.partial(
            RowEncoder, loss=asked.loss, burst=asked.burst, mtu=mtu, key=asked.key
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
        self.unsent = 0
        """How many datagrams it dropped, since it could not keep up."""
        self._fitting, self._path_asked = mtu, -math.inf

    @property
    def carried(self) -> int:
        return self._encoder.carried

    @property
    def plan(self) -> str:
        encoder, size = self._encoder, self._size
        full = encoder.shape(size and -(-size // encoder.payload))
        depth = f", interleaved {full.depth} deep" if full.depth > 1 else ""
        plan = f"{full.parity:,} parity packets for {full.data:,} of data{depth}"
        if encoder.delay is not None:
            examples = [f"{encoder.shape(n).parity:,} for {n}" for n in (40, 1) if n < full.data]
            plan = f"within {1000 * encoder.delay:g}ms, {', '.join([plan, *examples])}"
        if encoder.mtu < _MTU and not self._is_mtu_given:
            plan += f"; packets of {encoder.mtu:,} bytes, to fit the path"
        return plan

    def summary(self, seconds: float) -> str:
        link, carried = self.link, self.carried
        said = f"sent {carried:,} bytes in {link.datagrams:,} packets and {seconds:.2f} s"
        if carried:
            said += f", with {link.bytes / carried - 1:,.1%} overhead"
        if link.dropped:
            said += f"; this system dropped {link.dropped:,} of those packets"
        if self.unsent:
            said += f"; could not keep up, so {self.unsent:,} datagrams were dropped and never sent"
        return said

    def send_bytes(self, chunks: Iterable[Buffer], stopped: Callable[[], bool]) -> None:
        """The stream gets its end only if `chunks` reach theirs before it is `stopped`."""
        data = (as_bytes(chunk) for chunk in chunks)
        if self._encoder.delay is None:
            data = _in_multiples(data, self._encoder.payload)
        source, waiting = Handoff(data, _READ_AHEAD, len), Notice(math.inf)

        def parts(timeout: float) -> Iterable[Bytes] | None:
            if (taken := source.take(timeout)) is None:
                return None
            delay, behind = self._encoder.delay, 8 * sum(map(len, taken)) / self.rate
            if delay and behind > max(delay, _LONG_WAIT) and waiting.due:
                waiting.say(
                    "the input comes faster than --rate, so it waits longer than the delay; "
                    "raise --rate, or give --delay none if it is not live"
                )
            step = self._packets_at_once * self._encoder.payload
            return (
                part[None, at : at + step] for part in taken for at in range(0, len(part), step)
            )

        with contextlib.closing(source):
            self._carry(parts, stopped)
        self.link.send(self._encoder.flush() if stopped() else self._encoder.finish())

    def relay(self, source: Listener, stopped: Callable[[], bool]) -> None:
        """Each datagram becomes a message, until `stopped`. None waits longer than the delay."""
        entrance = RelayEntrance(source, self.link, self._encoder.delay, self._skip)
        most = min(_MOST_AT_ONCE, self._packets_at_once)
        self._carry(lambda timeout: entrance.take(timeout, most), stopped)
        for run in entrance.rest(most):
            self.link.send(self._encoder.feed_alike(run, time.monotonic()))
        self.link.send(self._encoder.finish())

    @property
    def _packets_at_once(self) -> int:
        """Neither timers nor signals are served while a part waits for the link, so it is brief."""
        seconds = self._encoder.delay / 40 if self._encoder.delay else _LONGEST_PART
        return max(1, int(seconds * self.rate / 8 / self._encoder.payload))

    def _skip(self, count: int) -> None:
        self._encoder.skip(count)
        self.unsent += count

    def _path_mtu(self) -> int:
        return max(MIN_MTU, largest_unfragmented(self._destination))

    def _fit_path(self, now: float) -> None:
        """A packet in fragments is lost with any of them, which `loss` does not allow for."""
        if now - self._path_asked < _PATH_INTERVAL:
            return
        self._path_asked = now
        if (fitting := self._path_mtu()) >= self._fitting:
            return
        self._fitting = fitting
        news = f"the path to {self._destination.text} takes packets of up to {fitting:,} bytes"
        if self._is_mtu_given:
            harm = f"those of --mtu {self._encoder.mtu} go in fragments, and more of them are lost"
            _log.warning("%s, so %s; give --mtu %d", news, harm, fitting)
        else:
            _log.warning("%s; sending those from now on", news)
            self._encoder.narrow(fitting)

    def _carry(
        self, wait: Callable[[float], Iterable[Bytes] | None], stopped: Callable[[], bool]
    ) -> None:
        """`wait` gives the messages that come within a time as rows, or None at their end."""
        encoder, link = self._encoder, self.link
        self._fit_path(time.monotonic())
        while not stopped():
            now, due = time.monotonic(), link.last_sent + HEARTBEAT
            link.send(encoder.poll(now) or (encoder.heartbeat() if now >= due else []))
            due = min(link.last_sent + HEARTBEAT, encoder.deadline or math.inf)
            if (messages := wait(max(0.0, due - time.monotonic()))) is None:
                return
            for run in messages:
                self._fit_path(time.monotonic())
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
