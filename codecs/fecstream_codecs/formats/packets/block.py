"""A block is consecutive data packets and their parity, dealt out in turn to `depth` codewords.

A symbol is a data packet without its header, so what is rebuilt comes with its own CRC.
"""

import functools
import struct
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fecstream_codecs.base.buffers import Bytes, ceil_div, round_up
from fecstream_codecs.base.report import Tally
from fecstream_codecs.formats.packets import layout
from fecstream_codecs.formats.packets.layout import PARITY_HEAD, Framer, Kind
from fecstream_codecs.formats.stripe import MAX_ROWS, empty_rows, stripe_code
from fecstream_codecs.kernels.packets import CRC_SIZE, HEADER_SIZE, REFUSED, stack_symbols
from fecstream_codecs.kernels.vector import LANES

_SHAPE = struct.Struct(">HBB")
SHAPE_BYTES = slice(HEADER_SIZE, HEADER_SIZE + _SHAPE.size)


class Shape(NamedTuple):
    data: int
    """How many data packets the block has."""
    depth: int
    r: int
    """The parity packets of each codeword."""

    @property
    def k(self) -> int:
        return ceil_div(self.data, self.depth)

    @property
    def parity(self) -> int:
        return self.depth * self.r

    def fits(self, packet_size: int) -> bool:
        return (
            min(self) >= 1
            and self.depth <= layout.MAX_DEPTH
            and self.k + self.r <= MAX_ROWS
            and (self.data + self.parity) * packet_size <= layout.MAX_BLOCK_BYTES
        )


def _stack(packets: list[bytes], head: int, tail: int, rows: Bytes) -> None:
    sizes = np.fromiter(map(len, packets), np.int64, len(packets))
    stack_symbols(np.frombuffer(b"".join(packets), np.uint8), sizes, head, tail, rows)


def write_parity(
    framer: Framer, label: int, first: int, shape: Shape, packets: list[bytes]
) -> list[bytes]:
    """The parity for these data packets, of which the first has the sequence number `first`."""
    k, depth, r = shape.k, shape.depth, shape.r
    width = max(map(len, packets)) - HEADER_SIZE
    rows = empty_rows(k + r, round_up(width, LANES))
    head = layout.header(label, Kind.PARITY, first) << 32 | int.from_bytes(_SHAPE.pack(*shape))
    parity = [b""] * shape.parity
    for codeword in range(depth):
        members = packets[codeword::depth]
        _stack(members + [b""] * (k - len(members)), HEADER_SIZE, 0, rows)
        stripe_code(k, r).encode(rows)
        index, symbols = (codeword - shape.data) % depth, rows[k:, -width:].ravel()
        parity[index::depth] = framer.write(
            head << 16 | index, depth, PARITY_HEAD, symbols, width, width, r
        )
    return parity


class Block:
    """What a receiver knows of a block, from its first parity packet on."""

    def __init__(self, first: int, parity_packet: bytes) -> None:
        self.shape = Shape(*_SHAPE.unpack(parity_packet[SHAPE_BYTES]))
        self.first, self.end = first, first + self.shape.data
        self._size = len(parity_packet)
        self.valid = self._size >= layout.OVERHEAD and self.shape.fits(self._size)
        self.held = 0
        """The bytes of parity that it keeps."""
        self.missing: dict[int, list[int]] = {}
        """The sequence numbers that each codeword lacks, if it lacks any."""
        self.changed: set[int] = set()
        """The codewords that got a packet since the last try at rebuilding them."""
        self._parity: dict[int, dict[int, bytes]] = {}
        self._seen: set[int] = set()
        self._erased: dict[int, int] = {}
        self._rebuilt: dict[int, int] = {}

    def note_missing(self, sequences: Iterable[int]) -> None:
        for sequence in sequences:
            self.missing.setdefault((sequence - self.first) % self.shape.depth, []).append(sequence)
        self._erased = {codeword: len(lacking) for codeword, lacking in self.missing.items()}

    def note_stragglers(self, sequences: Iterable[int]) -> None:
        codewords = ((s - self.first) % self.shape.depth for s in sequences if s < self.end)
        self.changed.update(self._parity.keys() & codewords)

    def add(self, packet: bytes) -> str:
        """Take a parity packet, and return its outcome."""
        index, (data, depth, r) = packet[PARITY_HEAD - 2] << 8 | packet[PARITY_HEAD - 1], self.shape
        if index >= depth * r:
            return "refused"
        if index in self._seen:
            return "repeated"
        self._seen.add(index)
        if (codeword := (data + index) % depth) in self.missing:
            self._parity.setdefault(codeword, {})[index // depth] = packet
            self.changed.add(codeword)
            self.held += self._size
        return "intact"

    def rebuild(self, framer: Framer, label: int, packets: dict[int, bytes]) -> dict[int, bytes]:
        """The missing data packets that can now be had, by sequence number."""
        rebuilt: dict[int, bytes] = {}
        while self.changed:
            codeword = self.changed.pop()
            lacking = [s for s in self.missing[codeword] if s not in packets]
            self.missing[codeword] = lacking
            if len(lacking) > len(self._parity[codeword]):
                continue
            found = self._solve(label, codeword, packets) if lacking else []
            # A wrong packet with the right CRC spoils a codeword. Later parity may still save it.
            self.held -= self._size * len(self._parity.pop(codeword))
            if REFUSED not in framer.read(found)[0]:
                rebuilt.update(zip(self.missing.pop(codeword), found, strict=True))
                self._erased[codeword] = self._rebuilt[codeword] = len(found)
        return rebuilt

    def _solve(self, label: int, codeword: int, packets: dict[int, bytes]) -> list[bytes]:
        k, depth, r = self.shape.k, self.shape.depth, self.shape.r
        lacking, parity = self.missing[codeword], self._parity[codeword]
        rows = empty_rows(k + r, round_up(self._size - PARITY_HEAD - CRC_SIZE, LANES))
        members = [packets.get(s, b"") for s in range(self.first + codeword, self.end, depth)]
        _stack(members + [b""] * (k - len(members)), HEADER_SIZE, 0, rows)
        # Only as much parity is used as there are gaps.
        used = dict(sorted(parity.items())[: len(lacking)])
        _stack(
            [used.get(row, b"") for row in range(max(used) + 1)], PARITY_HEAD, CRC_SIZE, rows[k:]
        )
        targets = [(sequence - self.first) // depth for sequence in lacking]
        wanted = np.zeros(k + r, np.bool_)
        wanted[targets] = True
        erased = wanted.copy()
        erased[k:] = [row not in used for row in range(r)]
        stripe_code(k, r).rebuild(rows, erased, wanted)
        return [
            layout.header(label, Kind.DATA, sequence).to_bytes(HEADER_SIZE)
            + rows[row].tobytes().lstrip(b"\0")
            for sequence, row in zip(lacking, targets, strict=True)
        ]

    def abandon(self) -> None:
        """Its data has been delivered or given up, so its parity is of no more use."""
        self.missing, self._parity, self.changed, self.held = {}, {}, set(), 0

    @property
    def unseen(self) -> int:
        """How many of its parity packets have not come."""
        return self.shape.parity - len(self._seen)

    def tally(self) -> Tally:
        """How its codewords fared, with a packet as a symbol."""
        data, depth, r = self.shape
        spare = [0] * depth
        for index in self._seen:
            spare[(data + index) % depth] += 1
        failed = 0
        for codeword, erased in self._erased.items():
            spare[codeword] -= erased
            failed += spare[codeword] < 0 and codeword not in self._rebuilt
        corrected = sum(map(bool, self._rebuilt.values()))
        load = min(1.0, 1 - min(spare) / r)
        return Tally(depth, corrected, failed, sum(self._rebuilt.values()), load)


@functools.cache
def load_kernels() -> None:
    """Load or compile them now, so that no packet waits for that."""
    framer = Framer()
    packets = framer.write_data(0, 0, layout.WHOLE, 0, np.zeros(200, np.uint8), 1)
    framer.read(packets)
    for count, r in (1, 1), (200, 40):  # Long codewords have an encoder of their own.
        write_parity(framer, 0, 0, Shape(count, 1, r), packets[:count])
