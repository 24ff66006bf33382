"""Convolutional codes: one unbroken stream from the zero state, and a tail that returns to it."""

import re
from typing import Any

import numpy as np

from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.base.syntax import REQUIRED, Parameter
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.codes.soft.trellis import Trellis
from fecstream_codecs.codes.soft.viterbi import ViterbiStream
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.stage import StreamStage
from fecstream_codecs.stages.streams import Backlog, DecodingStream, EncodingStream

_MOST_OUTPUTS = 6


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
        generators = [g for g in given.values() if g is not None]
        self._options = {"puncture": puncture, "invert": invert, "decoder": decoder}
        self.corrects = decoder != DETECT
        self.code = code = Trellis(generators, puncture, invert)
        self.block, self.free_distance = code.block, code.free_distance
        self.word_bits, self.tile = 8 * self.coded_block, LANES
        self.table_bytes, self.work = 100_000 << max(0, code.memory - 3), 20.0 + (1 << code.memory)

    def __str__(self) -> str:
        shown = [Parameter(f"g{i}", _octal, write="{:o}".format) for i in range(self.code.outputs)]
        values = {
            parameter.name: g for parameter, g in zip(shown, self.code.generators, strict=True)
        }
        return syntax.spell(
            self.name, (*shown, *self.parameters[_MOST_OUTPUTS:]), values | self._options
        )

    def coded_size(self, size: int) -> int:
        return size and ceil_div(self.code.coded_bits(8 * size + self.code.memory), 8)

    def words(self, size: int) -> int:
        return ceil_div(size, self.block)

    def encoding_stream(self) -> EncodingStream:
        return _Encoding(self.code)

    def decoding_stream(self, trims: bool) -> DecodingStream:
        return ViterbiStream(self.code, self.corrects)


class _Encoding:
    def __init__(self, code: Trellis) -> None:
        self._code, self._backlog = code, Backlog(len(code.kept) // 8)
        self._previous: int | None = None

    def push(self, data: Bytes) -> Bytes:
        cycles = self._backlog.whole_blocks(Received(data)).data
        coded = self._code.convolve(cycles, self._previous or 0, 8 * len(cycles))
        self._previous = int(cycles[-1]) if len(cycles) else self._previous
        return coded

    def finish(self, data: Bytes) -> Bytes:
        rest = self._backlog.everything(Received(data)).data
        if self._previous is None and not len(rest):
            return rest
        steps = 8 * len(rest) + self._code.memory
        return self._code.convolve(np.append(rest, np.uint8(0)), self._previous or 0, steps)
