"""From a file, a pipe or a socket to a link, by the clock."""

import contextlib
import math
import time
from collections.abc import Callable, Generator, Iterable

import numpy as np

from fecstream.links.notices import Notice
from fecstream.links.udp import LARGEST_DATAGRAM, Listener, Transmitter
from fecstream_codecs.base.buffers import EMPTY, Buffer, Bytes, as_bytes
from fecstream_codecs.base.handoff import Handoff
from fecstream_codecs.formats.packets.encoder import HEARTBEAT, RowEncoder

# From this size on, a file is worth the deeper blocks that sending packets together needs.
_LARGE_FILE = 4 * 1024 * 1024
_MOST_TOGETHER, _MOST_AT_ONCE = 16, 32
_LONGEST_PART = 0.05
_READ_AHEAD = 2 * 1024 * 1024


def packets_together(delay: float | None, size: int | None, rate: float, mtu: int) -> int:
    """How many packets to hand to the system as one: at most a millisecond's worth."""
    if delay is not None or (size is not None and size < _LARGE_FILE):
        return 1
    return max(1, min(_MOST_TOGETHER, LARGEST_DATAGRAM // mtu, int(rate / 8000 / mtu)))


def send_bytes(
    chunks: Iterable[Buffer],
    encoder: RowEncoder,
    link: Transmitter,
    rate: float,
    stopped: Callable[[], bool],
) -> None:
    """The stream gets its end only if `chunks` reach theirs before it is `stopped`."""
    data = (as_bytes(chunk) for chunk in chunks)
    if encoder.delay is None:
        data = _in_multiples(data, encoder.payload)
    # Neither timers nor signals are served while a part waits for the link, so parts are brief.
    seconds = encoder.delay / 40 if encoder.delay else _LONGEST_PART
    step = max(1, int(seconds * rate / 8 / encoder.payload)) * encoder.payload
    source = Handoff(data, _READ_AHEAD, len)

    def parts(timeout: float) -> Iterable[Bytes] | None:
        if (taken := source.take(timeout)) is None:
            return None
        return (part[None, at : at + step] for part in taken for at in range(0, len(part), step))

    with contextlib.closing(source):
        _carry(parts, encoder, link, stopped)
    link.send(encoder.flush() if stopped() else encoder.finish())


def relay(
    source: Listener, encoder: RowEncoder, link: Transmitter, stopped: Callable[[], bool]
) -> None:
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

    _carry(datagrams, encoder, link, stopped)
    link.send(encoder.finish())


def _carry(
    wait: Callable[[float], Iterable[Bytes] | None],
    encoder: RowEncoder,
    link: Transmitter,
    stopped: Callable[[], bool],
) -> None:
    """`wait` gives the messages that come within a time as rows of arrays, or None at their end."""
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
