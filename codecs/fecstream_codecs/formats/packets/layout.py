"""The bytes of a packet, as docs/format.md specifies them."""

import bisect
import enum
import hashlib
import hmac
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.framing.crc_model import parse_model
from fecstream_codecs.kernels import packets as kernels
from fecstream_codecs.kernels.packets import CRC_SIZE, HEADER_SIZE, REFUSED, SEQUENCE_SIZE
from fecstream_codecs.kernels.vector import LANES

VERSION = 1
POSITION_SIZE, TAG_SIZE = 6, 16
SYMBOL_HEAD = 1 + POSITION_SIZE
DATA_HEAD = HEADER_SIZE + SYMBOL_HEAD
PARITY_HEAD = HEADER_SIZE + 6
OVERHEAD = PARITY_HEAD + SYMBOL_HEAD + 2 * CRC_SIZE
"""How much longer a parity packet is than the longest payload of its block."""

MAX_PACKET = 9216
MAX_MESSAGE = 16 * 1024 * 1024
MAX_DEPTH = 64
MAX_BLOCK_BYTES = 24 * 1024 * 1024
MAX_SEQUENCE, MAX_POSITION = 2 ** (8 * SEQUENCE_SIZE) - 1, 2 ** (8 * POSITION_SIZE) - 1

# A data packet's flags. The top bit tells its symbol from the zeros that pad it.
MIDDLE = 0x80
FIRST, LAST = MIDDLE | 1, MIDDLE | 2
WHOLE = FIRST | LAST

# The milliseconds that each value of the header's second byte stands for. Zero is no limit.
_DELAYS = (*range(100), *range(100, 1000, 10), *range(1000, 67_000, 1000))
_KIND_SHIFT = 40
_BYTE_STREAM, _KEYED = 4, 8


class Kind(enum.IntEnum):
    DATA = 0
    PARITY = 1
    PROGRESS = 2
    END = 3


class Label(NamedTuple):
    """What all the packets of a stream have in common. It is the header's first six bytes."""

    stream: int
    delay: float | None
    byte_stream: bool
    keyed: bool

    def pack(self) -> int:
        first = VERSION << 4 | self.byte_stream * _BYTE_STREAM | self.keyed * _KEYED
        delay = _DELAYS.index(round(1000 * (self.delay or 0)))
        return first << _KIND_SHIFT | delay << 32 | self.stream

    @classmethod
    def unpack(cls, label: int) -> "Label | None":
        """None if it is of another version."""
        first, delay = label >> _KIND_SHIFT, _DELAYS[label >> 32 & 0xFF] / 1000
        if first >> 4 != VERSION:
            return None
        flags = bool(first & _BYTE_STREAM), bool(first & _KEYED)
        return cls(label & 0xFFFF_FFFF, delay or None, *flags)


def split_kind(label: int) -> tuple[int, int]:
    """A packet's Kind, and its label without that."""
    return label >> _KIND_SHIFT & 3, label & ~(3 << _KIND_SHIFT)


def expressible(delay: float) -> float:
    """The longest delay that a header can state, up to this one. The shortest is 1 ms."""
    return float(_DELAYS[max(1, bisect.bisect_right(_DELAYS, 1000 * delay + 1e-6) - 1)]) / 1000


def header(label: int, kind: int, sequence: int) -> int:
    return (label | kind << _KIND_SHIFT) << 8 * SEQUENCE_SIZE | sequence


def position_of(symbol: memoryview) -> int:
    return int.from_bytes(symbol[1:SYMBOL_HEAD])


def split(rows: Bytes) -> list[bytes]:
    """Each row as a packet."""
    if len(rows) == 1:
        return [rows.tobytes()]
    return list(rows.reshape(-1).view(f"V{rows.shape[1]}").tolist())


class Datagrams(NamedTuple):
    """Some that lie end to end."""

    data: Bytes
    sizes: list[int]

    @classmethod
    def join(cls, datagrams: Sequence[bytes | memoryview]) -> "Datagrams":
        return cls(np.frombuffer(b"".join(datagrams), np.uint8), list(map(len, datagrams)))

    def views(self) -> list[memoryview]:
        view, edges = self.data.data, itertools.accumulate(self.sizes, initial=0)
        return [view[start:stop] for start, stop in itertools.pairwise(edges)]

    def runs(self) -> Iterator[Bytes]:
        """Those of one size in a row, as the rows of an array."""
        stop = 0
        for size, run in itertools.groupby(self.sizes):
            start, stop = stop, stop + size * (count := len(list(run)))
            yield self.data[start:stop].reshape(count, size)


class Batch:
    """Datagrams whose headers have been read. The label of one with a wrong CRC is REFUSED."""

    def __init__(self, data: Bytes, fields: NDArray[np.int64]) -> None:
        self.data, self.fields = data, fields
        self.sizes, self._starts, self.labels, self.sequences, self.details = fields.tolist()

    def packet(self, index: int) -> bytes:
        return self.data[(start := self._starts[index]) : start + self.sizes[index]].tobytes()


class Mark(NamedTuple):
    """The body of a PROGRESS or END packet: how much the sender has sent."""

    position: int
    copy: int
    digest: bytes

    @classmethod
    def unpack(cls, packet: bytes) -> "Mark":
        body = packet[HEADER_SIZE:-CRC_SIZE]
        position, copy = body[:POSITION_SIZE], body[POSITION_SIZE : POSITION_SIZE + 2]
        return cls(int.from_bytes(position), int.from_bytes(copy), body[POSITION_SIZE + 2 :])


class Framer:
    """Writes and checks packets, a batch at a time. It has scratch space, so threads share none."""

    def __init__(self) -> None:
        crc = parse_model("crc32c")
        self._crc = *crc.kernel_tables, np.empty(LANES, np.uint8)

    def write(
        self, head: int, step: int, head_size: int, bodies: Bytes, size: int, count: int
    ) -> Bytes:
        """Rows of packets, with `size` bytes of `bodies` each. Each head is `step` more."""
        heads = np.frombuffer((head << 8 * head_size | step).to_bytes(2 * head_size), np.uint8)
        length = head_size + size + CRC_SIZE
        out = np.empty(count * length, np.uint8)
        kernels.write_packets.compiled(heads, bodies, size, count, *self._crc, out)
        return out.reshape(count, length)

    def write_data(
        self,
        label: int,
        sequence: int,
        flags: int,
        position: int,
        step: int,
        data: Bytes,
        size: int,
        count: int,
    ) -> Bytes:
        """Packets with `size` bytes of `data` each. Each one's position is `step` more."""
        head = (header(label, Kind.DATA, sequence) << 8 | flags) << 8 * POSITION_SIZE | position
        return self.write(head, 1 << 8 * SYMBOL_HEAD | step, DATA_HEAD, data, size, count)

    def write_marks(
        self, label: int, kind: Kind, sequence: int, position: int, digest: bytes, copies: int
    ) -> Bytes:
        head = (header(label, kind, sequence) << 8 * POSITION_SIZE | position) << 16
        bodies = np.frombuffer(digest * copies, np.uint8)
        return self.write(head, 1, HEADER_SIZE + POSITION_SIZE + 2, bodies, len(digest), copies)

    def read(self, datagrams: Datagrams) -> Batch:
        data, fields = datagrams.data, np.empty((5, len(datagrams.sizes)), np.int64)
        fields[kernels.SIZE] = datagrams.sizes
        kernels.read_headers.compiled(data, DATA_HEAD + CRC_SIZE, MAX_PACKET, *self._crc, fields)
        return Batch(data, fields)


class Authenticator:
    """Adds a tag to each packet, which only those who have the key can make."""

    def __init__(self, key: bytes) -> None:
        if not isinstance(key, bytes | bytearray | memoryview) or not len(key):
            raise PipelineError("a key is one or more bytes; 32 random ones are best")
        derived = hashlib.blake2b(key, digest_size=32, person=b"fecstream packet").digest()
        self._keyed = hashlib.blake2b(key=derived, digest_size=TAG_SIZE)

    def sign(self, rows: Bytes) -> Bytes:
        view, size = rows.reshape(-1).data, rows.shape[1]
        tags = b"".join([self._tag(view[at : at + size]) for at in range(0, rows.size, size)])
        return np.concatenate((rows, np.frombuffer(tags, np.uint8).reshape(-1, TAG_SIZE)), axis=1)

    def verify(self, signed: Datagrams) -> Datagrams:
        """The packets without their tags. One whose tag is wrong becomes empty."""
        parts = ((packet[:-TAG_SIZE], packet[-TAG_SIZE:]) for packet in signed.views())
        return Datagrams.join(
            [p if hmac.compare_digest(self._tag(p), t) else b"" for p, t in parts]
        )

    def _tag(self, packet: bytes | memoryview) -> bytes:
        state = self._keyed.copy()
        state.update(packet)
        return state.digest()


def why_refused(packet: bytes, keyed: bool) -> str | None:
    """Why a receiver, with or without a key, did not accept a packet. None if it is noise."""
    bare, signed = Framer().read(Datagrams.join([packet, packet[:-TAG_SIZE]])).labels
    if bare == signed == REFUSED:
        return None
    if packet[0] >> 4 != VERSION:
        return f"they are of format {packet[0] >> 4}, and this release reads format {VERSION}"
    if signed != REFUSED:
        return "the sender has another key" if keyed else "the sender has a key; give it here too"
    return "the sender has no key" if keyed else "they make no sense in their stream"
