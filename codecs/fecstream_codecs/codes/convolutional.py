"""Convolutional codes: one unbroken stream from the zero state, and a tail that returns to it."""

import functools
import heapq
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs import polynomials, syntax
from fecstream_codecs.buffers import Bytes, ceil_div
from fecstream_codecs.codes import gf2
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.codes.viterbi import ViterbiStream
from fecstream_codecs.kernels import viterbi as kernels
from fecstream_codecs.kernels.bits import SLACK
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.received import Received
from fecstream_codecs.stage import StreamStage
from fecstream_codecs.streams import Backlog, DecodingStream, EncodingStream
from fecstream_codecs.syntax import REQUIRED, Parameter, ParameterError

_MOST_OUTPUTS = 6
_BLOCK_BYTES, _MARGIN_BYTES = 256, 16


def _octal(text: str) -> int:
    if not re.fullmatch(r"(0o)?[0-7]{1,4}", text) or not 0 < int(text, 8) < 0o1000:
        raise ValueError("expected an octal generator from 1 to 777, such as 171")
    return int(text, 8)


def _mask(text: str) -> str:
    if not re.fullmatch(r"[01]{1,96}", text):
        raise ValueError("expected up to 96 digits 0 and 1")
    return text


class Convolutional(StreamStage):
    """The highest bit of a generator taps the newest input. Each input gives one bit from each."""

    name = "conv"
    summary = "Convolutional, K from 3 to 9, with generators in octal; soft Viterbi decoding"
    example = "conv(171,133)"
    parameters = (
        *(
            Parameter(f"g{i + 1}", _octal, REQUIRED if i < 2 else None)
            for i in range(_MOST_OUTPUTS)
        ),
        Parameter("puncture", _mask, None),
        Parameter("invert", _mask, None),
        decoders("viterbi"),
    )
    pads = takes_soft = True
    symbol_bits = 1

    def __init__(
        self, puncture: str | None, invert: str | None, decoder: str, **given: Any
    ) -> None:
        self.generators: list[int] = [g for g in given.values() if g is not None]
        self.outputs, self.memory = len(self.generators), max(self.generators).bit_length() - 1
        self._options = {"puncture": puncture, "invert": invert, "decoder": decoder}
        self.corrects = decoder != DETECT
        if self.memory < 2:
            raise ParameterError("g1", "the constraint length must be from 3 to 9")
        if (common := functools.reduce(polynomials.gcd, self.generators)) & common - 1:
            raise ParameterError(
                "g1", "the generators share a factor, so one error could spread for ever"
            )
        if invert and len(invert) != self.outputs:
            raise ParameterError("invert", f"give one digit for each of the {self.outputs} outputs")
        puncture = puncture or "1" * self.outputs
        period, rest = divmod(len(puncture), self.outputs)
        if rest or puncture.count("1") <= period or period > 16:
            steps = f"up to 16 whole steps of {self.outputs} bits"
            problem = f"the mask covers {steps}, and keeps more bits than steps"
            raise ParameterError("puncture", problem)
        self.inverted = np.array([digit == "1" for digit in invert or "0" * self.outputs])
        # A cycle is the fewest bytes of input that end on whole periods, and whole bytes of output.
        self.kept = np.array([digit == "1" for digit in puncture * 8]).reshape(-1, self.outputs)
        self.is_punctured = "0" in puncture
        self.rate = period / puncture.count("1")
        self.block = period * ceil_div(_BLOCK_BYTES, period)
        self.margin = period * ceil_div(_MARGIN_BYTES * (1 if self.rate < 0.7 else 2), period)
        self.word_bits, self.tile = 8 * self.coded_block, LANES
        self.table_bytes, self.work = 100_000 << max(0, self.memory - 3), 20.0 + (1 << self.memory)
        if not self.free_distance:
            raise ParameterError("puncture", "with this mask some input gives no output at all")

    def __str__(self) -> str:
        shown = [Parameter(f"g{i}", _octal, write="{:o}".format) for i in range(self.outputs)]
        values = {parameter.name: g for parameter, g in zip(shown, self.generators, strict=True)}
        return syntax.spell(
            self.name, (*shown, *self.parameters[_MOST_OUTPUTS:]), values | self._options
        )

    def coded_bits(self, steps: int) -> int:
        cycles, rest = divmod(steps, len(self.kept))
        return int(cycles * self._kept_before[-1] + self._kept_before[rest])

    def coded_size(self, size: int) -> int:
        return size and ceil_div(self.coded_bits(8 * size + self.memory), 8)

    def words(self, size: int) -> int:
        return ceil_div(size, self.block)

    def encoding_stream(self) -> EncodingStream:
        return _Encoding(self)

    def decoding_stream(self, trims: bool) -> DecodingStream:
        return ViterbiStream(self)

    def convolve(self, data: Bytes, previous: int, steps: int) -> Bytes:
        """The output of the first `steps` bits of `data`, which starts a cycle after that byte."""
        bits = self.coded_bits(steps)
        out = np.empty(self.coded_bits(8 * len(data)) // 8 + 1 + SLACK, np.uint8)
        kernels.encode(data, previous, *self._tables, out)
        if bits % 8:
            out[bits // 8] &= 0xFF00 >> bits % 8 & 0xFF
        return out[: ceil_div(bits, 8)]

    @functools.cached_property
    def patterns(self) -> Bytes:
        """The outputs for each content of the register, before puncturing and inversion."""
        taps = np.arange(2 << self.memory)[:, None] & self.generators
        return np.asarray(np.bitwise_count(taps) & 1)

    @functools.cached_property
    def free_distance(self) -> int:
        """The least weight of a path that leaves the zero state and returns: Dijkstra's search."""
        period = len(self.kept) // 8
        weights = (self.patterns @ self.kept[:period].T.astype(np.int64)).tolist()
        first = 1 << self.memory
        queue = sorted(
            (weights[first][phase], first >> 1, (phase + 1) % period) for phase in range(period)
        )
        seen = set()
        while queue[0][1]:
            weight, state, phase = heapq.heappop(queue)
            if (state, phase) not in seen:
                seen.add((state, phase))
                for register in state, state | first:
                    heapq.heappush(
                        queue,
                        (weight + weights[register][phase], register >> 1, (phase + 1) % period),
                    )
        return int(queue[0][0])

    @functools.cached_property
    def _kept_before(self) -> list[int]:
        return [0, *self.kept.sum(axis=1).cumsum().tolist()]

    @functools.cached_property
    def _tables(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        # Reversed, two bytes put the newest bit highest, as the register has it.
        pairs = np.array([np.arange(256) << 8, np.arange(256)])
        history = gf2.numbers(gf2.bits_of(pairs.reshape(-1).tolist(), 16)[:, ::-1]).reshape(
            2, 256, 1
        )
        outputs = self.patterns[history >> 8 - self.memory + np.arange(8) & (2 << self.memory) - 1]
        outputs[1] ^= self.inverted
        phases = self.kept.reshape(-1, 8, self.outputs)
        tables = np.array([gf2.numbers(outputs[:, :, kept]) for kept in phases])
        return np.ascontiguousarray(tables), phases.sum(axis=(1, 2), dtype=np.int64)


class _Encoding:
    def __init__(self, stage: Convolutional) -> None:
        self._stage, self._backlog = stage, Backlog(len(stage.kept) // 8)
        self._previous: int | None = None

    def push(self, data: Bytes) -> Bytes:
        cycles = self._backlog.whole_blocks(Received(data)).data
        coded = self._stage.convolve(cycles, self._previous or 0, 8 * len(cycles))
        self._previous = int(cycles[-1]) if len(cycles) else self._previous
        return coded

    def finish(self, data: Bytes) -> Bytes:
        rest = self._backlog.everything(Received(data)).data
        if self._previous is None and not len(rest):
            return rest
        steps = 8 * len(rest) + self._stage.memory
        return self._stage.convolve(np.append(rest, np.uint8(0)), self._previous or 0, steps)
