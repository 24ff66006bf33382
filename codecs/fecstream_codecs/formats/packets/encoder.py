"""Messages into packets."""

import math
import secrets
from abc import ABC, abstractmethod
from numbers import Real
from typing import Generic, TypeVar

import numpy as np
import xxhash

from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, ceil_div
from fecstream_codecs.base.errors import FecError, LimitError, PipelineError
from fecstream_codecs.base.guard import Guard, guarded
from fecstream_codecs.formats.packets import block, layout, promise
from fecstream_codecs.formats.packets.block import BlockShape
from fecstream_codecs.formats.packets.layout import Kind
from fecstream_codecs.formats.packets.promise import Link, LossTarget
from fecstream_codecs.kernels.packets import HEADER_SIZE

Out = TypeVar("Out")

MIN_MTU, MAX_DELAY = 64, 60
HEARTBEAT = 0.5
"""The seconds between the heartbeats of a quiet sender."""
_LARGEST_FILE, _IP_AND_UDP = 2**40, 48
# Of the delay, the rest is left for late timers and for jitter.
_FILLING_SHARE = 0.95
# From this many packets on, a file's promise costs little more than a live stream's.
_BULK = 128
# Packets are written so many at a time, which a cache holds.
_RUN = 128


class _Encoder(ABC, Generic[Out]):
    def __init__(
        self,
        loss: float = 0.05,
        burst: int = 1,
        delay: float | None = 0.05,
        mtu: int = 1400,
        key: bytes | None = None,
        *,
        byte_stream: bool = False,
        size: int | None = None,
        rate: float | None = None,
        together: int = 1,
        stream: int | None = None,
    ) -> None:
        stream = secrets.randbits(32) if stream is None else stream
        _check(
            "loss",
            isinstance(loss, Real) and 0 <= loss < 1,
            "a share from 0 to below 1, such as 0.05",
        )
        _check("burst", isinstance(burst, int) and burst >= 1, "a whole number from 1")
        in_range = delay is None or (isinstance(delay, Real) and 0 <= delay <= MAX_DELAY)
        _check("delay", in_range, f"None, or from 0 to {MAX_DELAY} seconds")
        sizes = f"a whole number from {MIN_MTU} to {layout.MAX_PACKET}"
        _check("mtu", isinstance(mtu, int) and MIN_MTU <= mtu <= layout.MAX_PACKET, sizes)
        _check("rate", rate is None or rate > 0, "above zero")
        _check("together", isinstance(together, int) and together >= 1, "a whole number from 1")
        _check("stream", 0 <= stream < 2**32, "a number of 32 bits")
        self._signer = None if key is None else layout.Authenticator(key)
        self.delay = None if delay is None else layout.expressible(delay)
        self.mtu = mtu
        self.payload = mtu - layout.OVERHEAD - (layout.TAG_SIZE if key else 0)
        """The most data that one packet carries."""
        self._label = layout.Label(stream, self.delay, byte_stream, bool(key)).pack()
        self._digest = xxhash.xxh3_128() if byte_stream else None
        self._span = math.inf if delay is None else _FILLING_SHARE * min(delay, self.delay or 0)
        self._packet_seconds = 8 * (mtu + _IP_AND_UDP) / rate if rate else 0.0

        self._link = Link(loss, burst, mtu, together)
        self._is_file = delay is None or size is not None
        packets = ceil_div(_LARGEST_FILE if size is None else max(1, size), self.payload)
        self._file_target = LossTarget(promise.FILES_LOST / packets, any_loss=True)
        most_parts = ceil_div(layout.MAX_MESSAGE, self.payload)
        strictest = self._file_target if self._is_file or byte_stream else _live_target(most_parts)
        self._full = promise.largest_block(self._link, strictest)

        block.load_kernels()
        self._framer = layout.Framer()
        self._sequence = self._position = 0
        self.carried = 0
        """The bytes that it was fed."""
        self._finished, self._guard = False, Guard()
        # The open block: its symbols, each at the end of a row, how many, and the longest.
        self._symbols = np.empty((self._full.data, mtu), np.uint8)
        self._count = self._width = self._planned = 0
        # When it was opened, and the most packets that one of its messages has.
        self._opened, self._parts = 0.0, 1
        self.deadline: float | None = None
        """When parity is due, or None if nothing waits for a timer."""

    @guarded
    def feed(self, message: Buffer, now: float) -> list[Out]:
        """The message's own packets, and any parity that is due."""
        data, now = as_bytes(message), float(now)
        out = self._begin(len(data), now)
        if self._digest is not None:
            whole = len(data) - len(data) % self.payload
            for run in data[:whole], data[whole:]:
                if size := min(len(run), self.payload):
                    out += self._add(layout.WHOLE, run, size, size, now)
            self._digest.update(data.data)
        elif len(data) <= self.payload:
            out += self._add(layout.WHOLE, data, len(data), 1, now)
        else:
            size, parts = self.payload, ceil_div(len(data), self.payload)
            last = data[(parts - 1) * size :]
            out += self._add(layout.FIRST, data[:size], size, 0, now, parts)
            if parts > 2:
                out += self._add(layout.MIDDLE, data[size : -len(last)], size, 0, now, parts)
            out += self._add(layout.LAST, last, len(last), 1, now, parts)
        return out + self._due(now)

    @guarded
    def feed_alike(self, messages: Bytes, now: float) -> list[Out]:
        """`feed` for each row of an array, which is much faster."""
        if self._digest is not None or not 0 < (size := messages.shape[1]) <= self.payload:
            return [packet for message in messages for packet in self.feed(message, now)]
        out = self._begin(messages.size, now)
        return out + self._add(layout.WHOLE, messages.reshape(-1), size, 1, now) + self._due(now)

    @guarded
    def skip(self, count: int) -> None:
        """Pass over so many messages that cannot be sent in time. The receiver names them."""
        _check("count", isinstance(count, int) and count >= 0, "a whole number from 0")
        if self._digest is not None:
            raise FecError("a stream of bytes cannot skip any")
        self._check_room(count)
        self._position += count

    @guarded
    def poll(self, now: float) -> list[Out]:
        """The parity that is due by now."""
        return self._due(now)

    @guarded
    def flush(self) -> list[Out]:
        """The parity for all that was fed so far, without waiting for the deadline."""
        return self._close_block()

    @guarded
    def heartbeat(self) -> list[Out]:
        """A packet for a quiet time. It shows that the sender lives, and how much it has sent."""
        return self._marks(Kind.PROGRESS, b"", 1)

    @guarded
    def finish(self) -> list[Out]:
        """The last parity, and copies of the stream's end."""
        if self._finished:
            return []
        self._guard.begin()
        self._finished = True
        digest = b"" if self._digest is None else self._digest.digest()
        return self._close_block() + self._marks(Kind.END, digest, self._link.end_copies)

    def shape(self, count: int | None = None) -> BlockShape:
        """The code for a block of so many short messages, or else for a full block."""
        return self._shape_for(min(count or self._full.data, self._full.data), 1)

    @property
    def least_delay(self) -> float:
        """What one packet and its parity take to leave, at the `rate`."""
        return (1 + self.shape(1).parity) * self._packet_seconds / _FILLING_SHARE

    def _shape_for(self, count: int, parts: int) -> BlockShape:
        bulk = self._is_file or (self._digest is not None and count >= _BULK)
        target = self._file_target if bulk else _live_target(parts)
        return promise.shape_for(self._link, target, count, self._full)

    def _begin(self, size: int, now: float) -> list[Out]:
        """Admit so many bytes. Returns the parity that must leave before them."""
        self._check_room(size)
        if self._digest is None and size > layout.MAX_MESSAGE:
            raise LimitError(
                f"a message has at most {layout.MAX_MESSAGE:,} bytes, and this one has {size:,}; "
                "cut it up, or use byte_stream=True"
            )
        self._guard.begin()
        self.carried += size
        return self._due(now)

    def _check_room(self, size: int) -> None:
        if self._finished:
            raise FecError("the stream is finished")
        if (
            self._sequence + size >= layout.MAX_SEQUENCE
            or self._position + size >= layout.MAX_POSITION
        ):
            raise LimitError("the stream is as long as the format allows; start another")

    def _due(self, now: float) -> list[Out]:
        return self._close_block() if self.deadline is not None and now >= self.deadline else []

    def _close_block(self) -> list[Out]:
        if not self._count:
            return []
        self._guard.begin()
        first, symbols = self._sequence - self._count, self._symbols[: self._count, -self._width :]
        shape = self._shape_for(self._count, self._parts)
        parity = block.write_parity(self._framer, self._label, first, shape, symbols)
        self._count, self._width, self.deadline = 0, 0, None
        return self._signed(parity)

    def _add(
        self, flags: int, data: Bytes, size: int, step: int, now: float, parts: int = 1
    ) -> list[Out]:
        """`data` in packets of `size`, each of which moves the position on by `step`.

        `parts` is how many packets their message has in all.
        """
        out: list[Out] = []
        left = len(data) // size if size else 1
        while left:
            count = min(left, self._full.data - self._count, _RUN)
            place = self._label, self._sequence, flags, self._position
            packets = self._framer.write_data(*place, step, data, size, count)
            out += self._signed(packets)
            self._sequence, self._position = self._sequence + count, self._position + count * step
            self._keep(packets, parts, now)
            if self._count == self._full.data:
                out += self._close_block()
            data, left = data[count * size :], left - count
        return out

    def _keep(self, packets: Bytes, parts: int, now: float) -> None:
        """Add them to the open block."""
        first, width = self._count, packets.shape[1] - HEADER_SIZE
        self._count, self._width = first + len(packets), max(self._width, width)
        self._symbols[first : self._count, :-width] = 0
        self._symbols[first : self._count, -width:] = packets[:, HEADER_SIZE:]
        if not first:
            self._opened, self._planned, self._parts = now, 0, parts
        if self._count > self._planned or parts > self._parts:
            # Planning for a few more packets than there are saves doing it for each.
            self._planned = min(self._full.data, self._count + self._count // 8)
            self._parts = max(self._parts, parts)
            if self.delay:
                parity = self._packet_seconds and self._shape_for(self._planned, self._parts).parity
                self.deadline = self._opened + self._span - self._packet_seconds * (parity + 1)

    def _marks(self, kind: Kind, digest: bytes, copies: int) -> list[Out]:
        sent = self._sequence, self._position
        return self._signed(self._framer.write_marks(self._label, kind, *sent, digest, copies))

    def _signed(self, packets: Bytes) -> list[Out]:
        return self._present(self._signer.sign(packets) if self._signer else packets)

    @abstractmethod
    def _present(self, rows: Bytes) -> list[Out]: ...


class PacketEncoder(_Encoder[bytes]):
    """Turns messages into packets that survive a link which drops and reorders them.

    The link drops the share `loss` of packets, in runs of up to `burst`. A message may wait for
    `delay` seconds, and at most 1e-5 of messages are lost. With a `delay` of None the stream is a
    file, of `size` bytes or else up to 1 TiB, and the chance of losing any of it is 1e-6.

    It reads no clock. `now` is in seconds, and `deadline` says when to call `poll`.

    >>> sender, receiver = fecstream.PacketEncoder(loss=0.05), fecstream.PacketDecoder()
    >>> packets = sender.feed(b"hello", now=0.0) + sender.poll(now=sender.deadline)
    >>> len(packets)
    4
    >>> receiver.feed(packets[-1], now=0.05)
    [b'hello']

    A `byte_stream` keeps no boundaries, and ends with its length and digest. `rate` is the bits a
    second at which the packets will leave, so that parity is started in time. `together` is how
    many packets the transport sends as one, and so may lose as one. `stream` is the stream's
    32-bit id, which is otherwise random; never use one twice.
    """

    def _present(self, rows: Bytes) -> list[bytes]:
        return layout.split(rows)


class RowEncoder(_Encoder[Bytes]):
    """A `PacketEncoder` that gives arrays with a packet in each row, which is faster in bulk."""

    def narrow(self, mtu: int) -> None:
        """Make shorter packets from now on, for a path that has proved narrower."""
        self.payload, self.mtu = self.payload - (self.mtu - mtu), mtu

    def _present(self, rows: Bytes) -> list[Bytes]:
        return [rows]


def _live_target(parts: int) -> LossTarget:
    """A message is lost with any of its packets."""
    return LossTarget(promise.MESSAGES_LOST / parts)


def _check(name: str, holds: bool, rule: str) -> None:
    if not holds:
        raise PipelineError(f"{name} must be {rule}")
