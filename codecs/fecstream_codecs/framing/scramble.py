"""Scramblers, which break up long runs of equal bits."""

import functools
import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.report import Tally
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in, one_of
from fecstream_codecs.stages.received import CERTAIN, Received, in_eights
from fecstream_codecs.stages.stage import MAX_BLOCK, Stage

# CCSDS 131.0-B and 231.0-B: the first n bits of each sequence, and the i for which bit t + n sums
# the bits t + i. It repeats after 2^n - 1 bits.
_CCSDS = {
    "ccsds": ("11111111", (0, 3, 5, 7)),
    "ccsds-long": ("00011100011100011", (0, 14)),
    "ccsds-tc": ("11111111", (0, 1, 2, 3, 4, 6)),
}
_DVB, _PACKET, _PACKETS_IN_GROUP = "dvb", 188, 8


def _period(kind: str) -> int:
    return (1 << len(_CCSDS[kind][0])) - 1


def _ccsds_bits(kind: str) -> Bytes:
    """As p(x)² = p(x²), the rule also holds for bits 2, 4, 8… apart, so many come at once."""
    start, taps = _CCSDS[kind]
    bits = np.array([int(digit) for digit in start], np.uint8)
    while len(bits) < _period(kind):
        apart = 1 << (len(bits) // len(start)).bit_length() - 1
        register = bits[-len(start) * apart :].reshape(-1, apart)
        bits = np.append(bits, np.bitwise_xor.reduce(register[list(taps)]))
    return bits[: _period(kind)]


def _dvb_bits() -> Bytes:
    """EN 300 421: 1 + x^14 + x^15. It inverts the first sync byte, and spares the other seven."""
    bits = [int(digit) for digit in reversed("100101010000000")]
    while len(bits) < 15 + 8 * (_PACKET * _PACKETS_IN_GROUP - 1):
        bits.append(bits[-14] ^ bits[-15])
    packets = np.array([1] * 8 + bits[15:], np.uint8).reshape(_PACKETS_IN_GROUP, -1)
    packets[1:, :8] = 0
    return packets.reshape(-1)


class Mask(Stage):
    """XORs each block with the same bytes."""

    has_words = False

    @abstractmethod
    def _block_of_sequence(self) -> Bytes: ...

    def coded_size(self, size: int) -> int:
        return size

    def words(self, size: int) -> int:
        return 0

    def encode(self, data: Bytes) -> Bytes:
        return np.asarray(data ^ np.resize(self._sequence, len(data)))

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        soft = received.soft
        if soft is not None:
            flips = np.unpackbits(np.resize(self._sequence, len(received)))
            soft = in_eights(
                np.maximum(received.ratios(0), -CERTAIN) * (1 - 2 * flips.view(np.int8))
            )
        return replace(received, data=self.encode(received.data), soft=soft), Tally()

    @functools.cached_property
    def _sequence(self) -> Bytes:
        # At least 64 KiB, so that repeating it over the data takes few steps.
        return np.tile(self._block_of_sequence(), 1 + 65536 // self.block)


class Scramble(Mask):
    """XORs a sequence that restarts with each word of the stage before it, or each `size` bytes."""

    name = "scramble"
    summary = "A CCSDS pseudo-randomiser (ccsds, ccsds-long, ccsds-tc), or DVB's energy dispersal"
    example = "rs(255,223) | scramble(ccsds)"
    parameters = (
        Parameter("kind", one_of(*_CCSDS, _DVB)),
        Parameter("size", integer_in(1, MAX_BLOCK), None),
    )

    def __init__(self, previous: Stage | None, kind: str, size: int | None) -> None:
        self._values = {"kind": kind, "size": size}
        if kind == _DVB:
            if size:
                raise ParameterError("size", "DVB's sequence always restarts after eight packets")
            size = _PACKET * _PACKETS_IN_GROUP
        self._kind = kind
        self.word_bits = previous.word_bits if previous else 8 * (size or _period(kind))
        self.symbol_bits = previous.symbol_bits if previous else 8
        self._restart = 8 * size if size else self.word_bits
        self.block = self._restart // math.gcd(self._restart, 8)
        self.table_bytes = 9 * self.block

    @classmethod
    def build(cls, previous: Stage | None, **values: Any) -> Self:
        return cls(previous, **values)

    def __str__(self) -> str:
        return syntax.spell(self.name, self.parameters, self._values)

    def shrunk(self, size: int, previous: Stage | None) -> Stage:
        return self.build(previous, **self._values)

    def _block_of_sequence(self) -> Bytes:
        bits = _dvb_bits() if self._kind == _DVB else _ccsds_bits(self._kind)
        return np.packbits(np.resize(np.resize(bits, self._restart), 8 * self.block))
