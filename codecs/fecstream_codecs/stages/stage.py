"""What every stage of a pipeline is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from fecstream_codecs.base.buffers import Bytes, aligned, ceil_div, padded, round_up
from fecstream_codecs.base.report import Tally
from fecstream_codecs.base.syntax import Parameter
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.streams import (
    BlockDecoding,
    BlockEncoding,
    DecodingStream,
    EncodingStream,
)

MAX_BLOCK = 64 * 1024 * 1024


class Stage(ABC):
    """A reversible step from bytes to bytes. Stages hold no state, so threads can share them.

    Neither `encode` nor `decode` writes to its input, and either may return a view of it.
    """

    name: ClassVar[str]
    summary: ClassVar[str]
    example: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]]

    has_words: ClassVar[bool] = True
    """Whether decoding has codewords to count."""

    corrects: bool = False
    block: int
    """Input cut at multiples of this many bytes encodes piece by piece to the same output."""
    tile = 1
    """It codes fastest in multiples of this many blocks."""
    word_bits: int
    """The length of an output word, for an interleaver that follows."""
    symbol_bits: int = 8
    takes_soft: bool = False
    """Whether its decoder gains from log-likelihood ratios."""
    pads: bool = False
    """Whether inputs of different lengths can encode to the same length."""
    is_open: bool = False
    """Whether its output may be cut anywhere, so that what is left over is no loss."""
    table_bytes: int = 0
    """The memory of its tables, which are built at first use and never while parsing."""
    work: float = 1.0
    """Roughly the most nanoseconds that decoding takes for each coded byte."""

    @property
    def check_bits(self) -> float:
        """Noise passes for one of its words about once in 2^check_bits."""
        return 0.0

    @property
    def decodes_alone(self) -> bool:
        """Whether its undamaged output is enough for its decoder, as stored data needs."""
        return True

    @classmethod
    def build(cls, previous: "Stage | None", **values: Any) -> "Stage":
        """Make the stage from parsed parameters, or raise ParameterError."""
        return cls(**values)

    @abstractmethod
    def __str__(self) -> str:
        """The canonical text, which parses to an equal stage."""

    @abstractmethod
    def coded_size(self, size: int) -> int:
        """How many bytes `size` bytes encode to. Never less for more."""

    def full_size(self, size: int) -> int:
        """How far zeros must pad `size` bytes for them to be protected to the full depth."""
        return size

    @abstractmethod
    def words(self, size: int) -> int:
        """How many codewords `size` bytes encode to."""

    @abstractmethod
    def encode(self, data: Bytes) -> Bytes: ...

    @abstractmethod
    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        """Recover `size` bytes from `coded_size(size)`. Words that fail come out erased."""

    def is_systematic(self, size: int) -> bool:
        """Whether `size` bytes encode to themselves and then parity, which `add_parity` fills."""
        return False

    def add_parity(self, coded: Bytes, size: int) -> None:
        """`encode` with no copying: the data is the first `size` bytes of `coded`."""
        raise NotImplementedError

    @property
    def coded_block(self) -> int:
        """How much each further block adds to the output."""
        return self.coded_size(2 * self.block) - self.coded_size(self.block)

    def whole_tiles(self, blocks: int) -> int:
        """About so many blocks, but at least one, and a whole number of tiles if they make any."""
        return blocks // self.tile * self.tile or blocks or 1

    def encoding_stream(self) -> EncodingStream:
        """Encodes a stream in parts, to what `encode` makes of the whole."""
        return BlockEncoding(self)

    def decoding_stream(self, trims: bool) -> DecodingStream:
        """Unless it `trims` the padding, as an outer stage needs, it need not hold any back."""
        return BlockDecoding(self, trims and self.pads)

    def shrunk(self, size: int, previous: "Stage | None") -> "Stage":
        """This stage with no more depth than a whole stream of `size` bytes can use."""
        return self


class StreamStage(Stage):
    """A stage that is defined by its streams, and codes a whole input as their only part."""

    @abstractmethod
    def encoding_stream(self) -> EncodingStream: ...

    @abstractmethod
    def decoding_stream(self, trims: bool) -> DecodingStream: ...

    def encode(self, data: Bytes) -> Bytes:
        return self.encoding_stream().finish(data)

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        return self.decoding_stream(trims=True).finish(received, size)


class BlockStage(Stage):
    """A stage that codes each `block` bytes alone, and what is left over as one shorter block."""

    @abstractmethod
    def encode_blocks(self, data: Bytes, out: Bytes) -> None:
        """Encode each row of `data` into that row of `out`."""

    @abstractmethod
    def decode_blocks(self, received: Received, out: Bytes) -> tuple[Received, Tally]:
        """Decode each row into that row of `out`, and return `out` with what is known about it."""

    def encode(self, data: Bytes) -> Bytes:
        coded = aligned(self.coded_size(len(data)))
        for count, plain_part, coded_part in self._runs(len(data)):
            rows = data[plain_part].reshape(count, -1)
            self.encode_blocks(rows, coded[coded_part].reshape(count, -1))
        return coded

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        data, parts, total = np.empty(size, np.uint8), [], Tally()
        for count, plain_part, coded_part in self._runs(size):
            rows = (received if self.takes_soft else received.hard())[coded_part].reshape(count, -1)
            part, tally = self.decode_blocks(rows, data[plain_part].reshape(count, -1))
            parts.append(part)
            total += tally
        return Received.concatenate(parts, data), total

    def _runs(self, size: int) -> Iterator[tuple[int, slice, slice]]:
        """The whole blocks, then the short one: how many, and where before and after coding."""
        count = size // self.block
        plain, coded = count * self.block, self.coded_size(count * self.block)
        if count:
            yield count, slice(0, plain), slice(0, coded)
        if plain < size:
            yield 1, slice(plain, None), slice(coded, None)


class FixedBlockStage(BlockStage):
    """A standard's layout of bytes, which has no shorter form. Zeros fill the last block."""

    pads = True
    block_words = 1
    """The codewords that a report counts in each block."""
    distance: int
    """The minimum distance, in bytes."""
    burst_bytes: int
    """The longest burst that it is sure to correct, whatever that holds and wherever it starts."""

    def words(self, size: int) -> int:
        return ceil_div(size, self.block) * self.block_words

    def coded_size(self, size: int) -> int:
        return ceil_div(size, self.block) * self.word_bits // 8

    def encode(self, data: Bytes) -> Bytes:
        return super().encode(padded(data, round_up(len(data), self.block)))

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        data, tally = super().decode(received, round_up(size, self.block))
        return data[:size], tally
