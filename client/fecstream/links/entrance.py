"""Where another program's datagrams come in to be sent, and what happens if they come too fast."""

import math
import time
from collections.abc import Callable, Iterator

from fecstream.links.addresses import Address
from fecstream.links.backlog import DatagramQueue, Moment
from fecstream.links.notices import BAD_CHECKSUMS, Notice
from fecstream.links.udp import Listener, Transmitter
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.packets.api import BATCH, HEARTBEAT

# A flood must leave time for sending, and must not keep a sender from stopping.
_READS_A_TURN, _LAST_READS = 16, 256
# How long datagrams may still wait once the sender is stopped.
_LAST_PATIENCE = 1.0


def check_entrance(entrance: Address, destination: Address, *, insecure: bool) -> None:
    entrance.refuse_loop(destination)
    if not (entrance.host.is_loopback or insecure):
        raise FecError(
            f"{entrance.text} is beyond loopback, so anyone could send through it; "
            "give --insecure to allow that"
        )


class RelayEntrance:
    """No datagram waits for the `link` longer than the `delay`. `skip` hears of those dropped."""

    def __init__(
        self, source: Listener, link: Transmitter, delay: float | None, skip: Callable[[int], None]
    ) -> None:
        self._source, self._link, self._skip = source, link, skip
        self._backlog = DatagramQueue(delay or math.inf)
        self._checked = time.monotonic()
        self._bad_checksums = 0
        self._stale, self._overflow, self._checksum = Notice(10), Notice(10), Notice(10)

    def take(self, timeout: float, most: int) -> list[Bytes]:
        """The next datagrams to send, as rows, if any come within the time."""
        if time.monotonic() - self._checked > HEARTBEAT:
            self._count_drops()
        # Age counts from the reading, so the socket is emptied before anything is sent.
        for _ in range(_READS_A_TURN):
            if self._backlog.is_full or self._read(0 if self._backlog else timeout) < BATCH:
                break
        return self._oldest(most)

    def rest(self, most: int) -> Iterator[Bytes]:
        """All that has come is sent or counted."""
        for _ in range(_LAST_READS):
            if not self._read(0):
                break
        self._backlog.patience = min(self._backlog.patience, _LAST_PATIENCE)
        while self._backlog:
            yield from self._oldest(most)
        self._count_drops()

    def _now(self) -> Moment:
        return Moment(time.monotonic(), self._link.busy)

    def _read(self, timeout: float) -> int:
        datagrams = self._source.receive(timeout, BATCH)
        self._backlog.add(datagrams, self._now())
        return len(datagrams.sizes)

    def _oldest(self, most: int) -> list[Bytes]:
        if stale := self._backlog.drop_stale(self._now()):
            self._skip(stale)
            self._stale.say(
                "cannot keep up, so dropping datagrams that have waited longer than the delay; "
                "slow the source or raise --rate, or raise --delay if they come in bursts"
            )
        return [self._backlog.take(most)] if self._backlog else []

    def _count_drops(self) -> None:
        self._checked = time.monotonic()
        overflows, bad_checksums = self._source.drops.take()
        if overflows:
            self._skip(overflows)
            self._overflow.say(
                f"the input's socket buffer overflowed, and {overflows:,} datagrams were never "
                f"sent; slow the source, raise --rate{self._source.overflow_advice()}"
            )
        if bad_checksums:
            self._bad_checksums += bad_checksums
            self._checksum.say(BAD_CHECKSUMS.format(self._bad_checksums))
