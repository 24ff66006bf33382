"""A block is consecutive data packets and their parity, dealt out in turn to `depth` codewords.

A symbol is a data packet without its header, so what is rebuilt comes with its own CRC.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fecstream_codecs.base.buffers import Bytes, ceil_div, round_up
from fecstream_codecs.base.report import Tally
from fecstream_codecs.formats.packets import layout
from fecstream_codecs.formats.packets.layout import PARITY_HEAD, Batch, Datagrams, Framer, Kind
from fecstream_codecs.formats.packets.ring import Ring
from fecstream_codecs.formats.stripe import MAX_ROWS, empty_rows, stripe_code
from fecstream_codecs.kernels.packets import CRC_SIZE, HEADER_SIZE, REFUSED
from fecstream_codecs.kernels.vector import LANES

_COST_IN_A_SET = 100


class BlockShape(NamedTuple):
    data: int
    """How many data packets the block has."""
    depth: int
    r: int
    """The parity packets of each codeword."""

    def pack(self) -> int:
        return self.data << 16 | self.depth << 8 | self.r

    @classmethod
    def unpack(cls, packed: int) -> "BlockShape":
        return cls(packed >> 16, packed >> 8 & 0xFF, packed & 0xFF)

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


def write_parity(
    framer: Framer, label: int, first: int, shape: BlockShape, symbols: Bytes
) -> Bytes:
    """The parity packets for a block's symbols. `first` is the first one's sequence number."""
    k, depth, r, width = shape.k, shape.depth, shape.r, symbols.shape[1]
    stripe = empty_rows(k + r, round_up(width, LANES))
    parity = np.empty((r, depth, width), np.uint8)
    for codeword in range(depth):
        members = symbols[codeword::depth]
        stripe[: len(members), -width:], stripe[len(members) : k] = members, 0
        stripe_code(k, r).encode(stripe)
        parity[:, (codeword - shape.data) % depth] = stripe[k:, -width:]
    head = layout.header(label, Kind.PARITY, first) << 48 | shape.pack() << 16
    return framer.write(head, 1, PARITY_HEAD, parity.reshape(-1), width, shape.parity)


class Block:
    """What a receiver knows of a block, from its first parity packet on."""

    def __init__(self, first: int, shape: int, size: int) -> None:
        """`size` is that of its parity packets."""
        self.shape, self._size = BlockShape.unpack(shape), size
        self.first, self.end = first, first + self.shape.data
        self.valid = size >= layout.OVERHEAD and self.shape.fits(size)
        self.held = 0
        """About the bytes that it keeps."""
        self.closed = 0.0
        """When it was abandoned."""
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

    def add(self, batch: Batch, start: int, stop: int) -> tuple[int, int]:
        """Take these parity packets. Returns how many were new, and how many it refused."""
        (data, depth, r), seen, before = self.shape, self._seen, len(self._seen)
        refused = 0
        for at in range(start, stop):
            if (index := batch.details[at] & 0xFFFF) >= depth * r:
                refused += 1
            elif index not in seen:
                seen.add(index)
                if lacking := self.missing.get(codeword := (data + index) % depth):
                    parity = self._parity.setdefault(codeword, {})
                    if len(parity) <= len(lacking):  # One to spare, in case one proves wrong.
                        parity[index // depth] = batch.packet(at)
                        self.changed.add(codeword)
                        self.held += self._size
        self.held += _COST_IN_A_SET * (len(seen) - before)
        return len(seen) - before, refused

    def rebuild(self, framer: Framer, label: int, ring: Ring) -> Iterator[Batch]:
        """The missing data packets that can now be had, a codeword at a time."""
        while self.changed:
            codeword = self.changed.pop()
            self.missing[codeword] = lacking = [s for s in self.missing[codeword] if s not in ring]
            parity = self._parity[codeword]
            while lacking and len(lacking) <= len(parity):
                batch = framer.read(Datagrams.join(self._solve(label, codeword, ring)))
                if REFUSED not in batch.labels:
                    self._erased[codeword] = self._rebuilt[codeword] = len(lacking)
                    lacking.clear()
                    yield batch
                else:  # A wrong packet had the right CRC. If it was parity, the rest may serve.
                    del parity[next(iter(parity))]
                    self.held -= self._size
            if not lacking:
                self._erased[codeword] = self._rebuilt.get(codeword, 0)
                self.held -= self._size * len(self._parity.pop(codeword))
                del self.missing[codeword]

    def _solve(self, label: int, codeword: int, ring: Ring) -> list[bytes]:
        k, depth, r = self.shape.k, self.shape.depth, self.shape.r
        lacking, width = self.missing[codeword], self._size - PARITY_HEAD - CRC_SIZE
        stripe = empty_rows(k + r, round_up(width, LANES))
        ring.gather(range(self.first + codeword, self.end, depth), stripe[:k])
        # Only as much parity is used as there are gaps.
        rows, packets = zip(*list(self._parity[codeword].items())[: len(lacking)], strict=True)
        used, targets = np.add(rows, k), [(s - self.first) // depth for s in lacking]
        symbols = np.frombuffer(b"".join(packets), np.uint8).reshape(len(rows), -1)
        stripe[used, -width:] = symbols[:, PARITY_HEAD:-CRC_SIZE]
        erased, wanted = np.zeros((2, k + r), np.bool_)
        erased[k:], erased[used] = True, False
        erased[targets] = wanted[targets] = True
        stripe_code(k, r).rebuild(stripe, erased, wanted)
        first = layout.header(label, Kind.DATA, 0)
        return [
            (first | sequence).to_bytes(HEADER_SIZE) + symbol.lstrip(b"\0")
            for sequence, symbol in zip(
                lacking, layout.split(stripe[targets, -width:]), strict=True
            )
        ]

    def abandon(self, now: float) -> None:
        """Its data has been delivered or given up, so its parity is of no more use."""
        self.missing, self._parity, self.changed, self.held = {}, {}, set(), 0
        self.closed = now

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
    framer, ring = Framer(), Ring()
    packet = framer.write_data(0, 0, layout.WHOLE, 0, 1, np.zeros(1, np.uint8), 1, 1)
    ring.put(framer.read(Datagrams.join(layout.split(packet))), 0, 1, 0)
    ring.payloads(0, ring.run_from(0, 1))
    ring.gather(range(1), empty_rows(1, LANES))
    for count, r in (1, 1), (200, 40):  # Long codewords have an encoder of their own.
        write_parity(framer, 0, 0, BlockShape(count, 1, r), np.zeros((count, 1), np.uint8))
