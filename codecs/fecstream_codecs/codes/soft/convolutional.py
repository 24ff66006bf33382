"""Convolutional codes: one unbroken stream from the zero state, by default with a tail."""

import re
from typing import Any

import numpy as np

from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.base.syntax import REQUIRED, Parameter, ParameterError, integer_in, one_of
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.codes.soft.tail_biting import TailBiting
from fecstream_codecs.codes.soft.trellis import Trellis
from fecstream_codecs.codes.soft.viterbi import ViterbiStream
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.stage import Stage, StreamStage
from fecstream_codecs.stages.streams import Backlog, DecodingStream, EncodingStream

_MOST_OUTPUTS = 6
_LONGEST_WORD = 256 * 1024


def _generators(texts: dict[str, str]) -> list[int]:
    for name, text in texts.items():
        if not re.fullmatch(r"(0o)?[0-7]{1,4}", text) or not 0 < int(text, 8) < 0o1000:
            problem = f"{name}: expected an octal generator from 1 to 777, such as 171"
            raise ParameterError(name, problem + _translation(list(texts.values())))
    return [int(text, 8) for text in texts.values()]


def _translation(texts: list[str]) -> str:
    """GNU Radio and libfec write decimal or hex, with the newest bit lowest, and - to invert."""
    if not all(re.fullmatch(r"-?([1-9][0-9]{0,2}|0x[0-9a-f]{1,3})", text) for text in texts):
        return ""
    theirs = [int(text, 0) for text in texts]
    if not 3 <= (length := max(map(abs, theirs)).bit_length()) <= 9:
        return ""
    ours = [f"{int(f'{abs(g):0{length}b}'[::-1], 2):o}" for g in theirs]
    if min(theirs) < 0:
        ours.append("invert=" + "".join("01"[g < 0] for g in theirs))
    return f"; if these are GNU Radio's or libfec's polynomials, write conv({','.join(ours)})"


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
        *(Parameter(f"g{i + 1}", str, REQUIRED if i < 2 else None) for i in range(_MOST_OUTPUTS)),
        Parameter("puncture", _mask, None),
        Parameter("invert", _mask, None),
        decoders("viterbi"),
        Parameter("ends", one_of("zero", "open", "tailbiting"), "zero"),
        Parameter("size", integer_in(1, _LONGEST_WORD), None),
    )
    pads = takes_soft = True
    symbol_bits = 1

    @classmethod
    def build(cls, previous: Stage | None, **values: Any) -> Stage:
        texts = {p.name: values.pop(p.name) for p in cls.parameters[:_MOST_OUTPUTS]}
        generators = _generators({name: text for name, text in texts.items() if text})
        code = Trellis(generators, values["puncture"], values["invert"])
        shown = [Parameter(f"g{i}", str, write="{:o}".format) for i in range(code.outputs)]
        values |= {parameter.name: g for parameter, g in zip(shown, generators, strict=True)}
        text = syntax.spell(cls.name, (*shown, *cls.parameters[_MOST_OUTPUTS:]), values)
        corrects = values["decoder"] != DETECT
        if values["ends"] == "tailbiting":
            return TailBiting(code, values["size"] or _LONGEST_WORD, corrects, text)
        if values["size"]:
            raise ParameterError("size", "size is only for ends=tailbiting")
        return cls(code, values["ends"] == "open", corrects, text)

    def __init__(self, code: Trellis, is_open: bool, corrects: bool, text: str) -> None:
        self.code, self.is_open, self.corrects, self._text = code, is_open, corrects, text
        self._tail = 0 if is_open else code.memory
        self.block, self.free_distance = code.block, code.free_distance
        self.word_bits, self.tile = 8 * self.coded_block, LANES
        self.table_bytes, self.work = code.table_bytes, code.work

    def __str__(self) -> str:
        return self._text

    def coded_size(self, size: int) -> int:
        return size and ceil_div(self.code.coded_bits(8 * size + self._tail), 8)

    def words(self, size: int) -> int:
        return ceil_div(size, self.block)

    def encoding_stream(self) -> EncodingStream:
        return _ConvEncoding(self.code, self._tail)

    def decoding_stream(self, trims: bool) -> DecodingStream:
        return ViterbiStream(self.code, self.corrects, self.is_open)


class _ConvEncoding:
    def __init__(self, code: Trellis, tail: int) -> None:
        self._code, self._tail, self._backlog = code, tail, Backlog(len(code.kept) // 8)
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
        steps = 8 * len(rest) + self._tail
        return self._code.convolve(np.append(rest, np.uint8(0)), self._previous or 0, steps)
