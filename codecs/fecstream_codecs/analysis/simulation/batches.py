"""One batch of random data through a pipeline's real encoder and decoder."""

import math
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fecstream_codecs.analysis.channels import Channel
from fecstream_codecs.analysis.medium import Medium
from fecstream_codecs.analysis.simulation import noise
from fecstream_codecs.analysis.theory import guarantees
from fecstream_codecs.analysis.theory.block_code import code_of, depth_of
from fecstream_codecs.base.buffers import Bytes, as_bytes, ceil_div, padded, round_up
from fecstream_codecs.base.errors import FormatError, PipelineError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.codes.disc.cdrom import CdRom
from fecstream_codecs.codes.packed import count_in_words
from fecstream_codecs.engine import StreamDecoder, StreamEncoder
from fecstream_codecs.formats.container.writing.geometry import geometry
from fecstream_codecs.framing.crc import Crc
from fecstream_codecs.framing.interleave import Interleave
from fecstream_codecs.kernels.noise import count_errors, count_short_errors
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_codecs.stages.chain import Chain
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.stage import Stage, StreamStage

STREAM_WORD_BITS = 1024
"""What counts as a word where no stage has blocks."""
# A batch is as long as the cache allows, unless its decoder is slow.
_MOST_CODED, _MOST_SOFT, _LEAST_CODED, _NANOSECONDS = 1024 * 1024, 64 * 1024, 16 * 1024, 5e7
_LARGEST_BATCH, _LARGEST_SOFT_BATCH = 64 * 1024 * 1024, 8 * 1024 * 1024
# A cluster is so many times as long as the damage, which therefore seldom straddles two.
_REACHES = 16
_SHORT_WORD = 28


@dataclass(frozen=True)
class Errors:
    """Clusters are runs of words that fail independently of other runs."""

    words: int = 0
    clusters: int = 0
    word_errors: int = 0
    miscorrections: int = 0
    bit_errors: int = 0
    word_errors_squared: int = 0
    bit_errors_squared: int = 0
    """Each is the sum of the squares of the clusters' counts."""
    repeats: int = 0
    """The times that a word was sent again."""

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*map(sum, zip(astuple(self), astuple(other), strict=True)))


class Words(NamedTuple):
    """How the data is cut into the messages of the outermost code."""

    bits: int
    symbol_bits: int = 8
    depth: int = 1

    @staticmethod
    def of(pipeline: ParsedPipeline) -> "Words":
        stage = next((stage for stage in pipeline.stages if stage.has_words), None)
        if stage and not isinstance(stage, Crc) and (code := code_of(stage)):
            return Words(code.k * code.bits, code.bits, depth_of(stage))
        if stage is None or hasattr(stage, "free_distance"):
            return Words(STREAM_WORD_BITS)
        return Words(8 * stage.block)

    def in_order(self, marks: Bytes) -> Bytes:
        """One word after another."""
        if self.depth == 1:
            return marks
        return Interleave(self.depth, self.bits, self.symbol_bits).move(marks, forward=False)


class Trials(ABC):
    """Batches of words, each with noise of its own."""

    words: Words
    batch: int
    cluster: int
    rate: float
    """Data bits for each bit sent."""
    _seed: int

    @abstractmethod
    def _send(self, seed: list[int]) -> tuple[Bytes, Bytes] | None:
        """Word after word: the bits that came out wrong, and those reported lost. None if none."""

    def run(self, index: int, count: int, retransmit: int = 0) -> Errors:
        """Batch number `index`, of which the first `count` words are counted.

        A word that is reported lost is sent up to `retransmit` more times. The whole batch goes
        each time, so that the word has neighbours, but only its own outcome is taken.
        """
        if (outcome := self._send([self._seed, index + 1])) is None:
            return Errors(count, ceil_div(count, self.cluster))
        (wrong, flags), bits, repeats = outcome, self.words.bits, 0
        for attempt in range(1, retransmit + 1):
            if not (lost := count_in_words(flags, count, bits) > 0).any():
                break
            repeats += int(lost.sum())
            resent = padded(np.packbits(np.repeat(lost, bits)), len(wrong))
            again = self._send([self._seed, index + 1, attempt]) or (0, 0)
            wrong, flags = wrong & ~resent | again[0] & resent, flags & ~resent | again[1] & resent
        return replace(_counted(wrong, flags, bits, count, self.cluster), repeats=repeats)


class RawTrials(Trials):
    """The data is encoded once. Each code treats all its words alike, so only the noise varies."""

    def __init__(self, pipeline: ParsedPipeline, channel: str, seed: int, most_words: int) -> None:
        self.words, self._seed = Words.of(pipeline), seed
        self._medium, self.rate = Medium.parse(channel, pipeline.rate), pipeline.rate
        self._chain = Chain(pipeline.stages, full_depth=True)
        self._soft = bool(self._medium.snrs) and any(s.takes_soft for s in pipeline.stages)

        block_bits = self.words.bits * self.words.depth
        unit = round_up(guarantees.span(pipeline.stages), block_bits // math.gcd(block_bits, 8))
        work = sum(stage.work for stage in pipeline.stages) or 1.0
        coded = min(_MOST_SOFT if self._soft else _MOST_CODED, _NANOSECONDS / work)
        size = unit * max(1, int(max(_LEAST_CODED, coded) * pipeline.rate / unit))
        if pipeline.stages and pipeline.stages[0].takes_soft:  # One word to a lane.
            size = round_up(size, LANES * self.words.bits // 8)
        if self._medium.memoryless:
            size = min(size, ceil_div(most_words * self.words.bits, 8))
        self._size = round_up(size, unit)
        limit = _LARGEST_SOFT_BATCH if self._soft else _LARGEST_BATCH
        if (needed := self._chain.coded_size(self._size)) > limit:
            raise PipelineError(
                f"a block of this pipeline takes {needed:,} bytes, and the limit for simulating "
                f"it is {limit:,}; use less depth"
            )
        self.batch = 8 * self._size // self.words.bits
        self._data = _random_bytes(self._size, seed)
        self._coded, self._no_flags = self._chain.encode(self._data), np.zeros_like(self._data)
        self.cluster = self._cluster(pipeline, 8 * unit // self.words.bits)

    def _cluster(self, pipeline: ParsedPipeline, unit: int) -> int:
        medium = self._medium
        # Bits of data over which damage, or a decoder's memory of it, can last.
        reach = max(
            8 * (guarantees.latency(pipeline.stages) - guarantees.span(pipeline.stages)),
            *(8 * hole.size * pipeline.rate for hole in medium.holes),
            *(pipeline.rate / (fade.enter + fade.leave) for fade in medium.fades),
            self.words.bits,
        )
        cluster = min(self.batch, round_up(math.ceil(_REACHES * reach / self.words.bits), unit))
        if medium.memoryless and not any(map(_has_memory, pipeline.stages)):
            return _independent_run(pipeline, self.words, bool(medium.erasures), cluster)
        return cluster

    def receive(self, seed: int | list[int]) -> Received:
        return noise.transmit(self._coded, self._medium, self._soft, np.random.default_rng(seed))

    def decode(self, received: Received) -> Received:
        return self._chain.decode(received, self._size)[0]

    def _send(self, seed: list[int]) -> tuple[Bytes, Bytes] | None:
        decoded = self.decode(self.receive(seed))
        wrong, flags = decoded.data ^ self._data, decoded.erasures
        if flags is None and not wrong.max():
            return None
        flags = self._no_flags if flags is None else self.words.in_order(flags)
        return self.words.in_order(wrong), flags


class ContainerTrials(Trials):
    """A batch is a container of one group. A group that is lost loses all its words."""

    def __init__(self, pipeline: ParsedPipeline, channel: str, seed: int, most_words: int) -> None:
        self.words, self._seed = Words.of(pipeline), seed
        self._data = _random_bytes(geometry(pipeline).group_size, seed)
        self.batch = self.cluster = max(1, round(8 * len(self._data) / self.words.bits))
        encoder = StreamEncoder(pipeline)
        self._coded = as_bytes(encoder.feed(self._data) + encoder.finish())
        medium = Medium.parse(channel, pipeline.rate)
        self._slips = " | ".join(f"slip({p!r},{size})" for p, size in medium.slips)
        self._medium, self.rate = medium, len(self._data) / len(self._coded)

    def _send(self, seed: list[int]) -> tuple[Bytes, Bytes]:
        random = np.random.default_rng(seed)
        parts = [noise.transmit(self._coded, self._medium, False, random).data]
        if self._slips:
            parts = list(Channel(self._slips, seed).transmit(parts))
        decoder = StreamDecoder(options=DecodeOptions(salvage=True))
        try:
            output = as_bytes(b"".join([*map(decoder.feed, parts), decoder.finish()]))
        except FormatError:  # Not even a descriptor came through.
            output = self._data[:0]
        wrong = padded(output[: len(self._data)], len(self._data)) ^ self._data
        lost = decoder.lost or not len(output)
        # The batch is the nearest whole number of words, and may end past the data.
        size = max(len(wrong), ceil_div(self.batch * self.words.bits, 8))
        return padded(wrong, size), np.full(size, 0xFF * lost, np.uint8)


def _has_memory(stage: Stage) -> bool:
    """Whether its decoder can carry an error from one word into the next."""
    return stage.has_words and isinstance(stage, StreamStage) and not isinstance(stage, CdRom)


def _independent_run(pipeline: ParsedPipeline, words: Words, erases_bytes: bool, most: int) -> int:
    """The fewest words that share no block of any stage with others, nor a byte that is erased.

    That is 1 for DVB-S2, where each BCH word just fills an LDPC word. It is 3 for
    `rs(16,12) | golay(24,12)`, where three words of 128 bits fill 32 messages.
    """
    stages = pipeline.stages
    codes = [index for index, stage in enumerate(stages) if stage.has_words]
    shares_bytes = erases_bytes and any(stage.symbol_bits % 8 for stage in stages)
    if len(codes) <= 1 and not shares_bytes:
        return 1
    run, bits = 1, Fraction(words.bits)  # What one word has become.
    for stage in stages if shares_bytes else stages[: codes[-1] + 1]:
        if isinstance(stage, StreamStage) and not stage.has_words:
            return most
        taken = 8 * stage.block if stage.has_words or isinstance(stage, Interleave) else 1
        if not isinstance(stage, Crc) and (code := code_of(stage)):
            taken = code.k * code.bits * depth_of(stage)
        run = math.lcm(run, (bits / taken).denominator)
        bits *= Fraction(stage.coded_block, stage.block)
    return min(most, math.lcm(run, (bits / 8).denominator) if shares_bytes else run)


def _random_bytes(size: int, seed: int) -> Bytes:
    return np.random.default_rng(seed).bit_generator.random_raw(size // 8 + 1).view(np.uint8)[:size]


def _counted(wrong: Bytes, flags: Bytes, word_bits: int, count: int, cluster: int) -> Errors:
    flags = np.ascontiguousarray(flags)
    # Skipping to each error pays only where they are few.
    if cluster == 1 and word_bits <= _SHORT_WORD and 64 * np.count_nonzero(wrong) > len(wrong):
        totals = count_short_errors(wrong, flags, word_bits, count)
    else:
        totals = count_errors(wrong, flags, word_bits, count, cluster)
    return Errors(count, ceil_div(count, cluster), *totals)
