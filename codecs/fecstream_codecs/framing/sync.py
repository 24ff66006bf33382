"""The marker by which a receiver finds each frame, and the filler that can end one."""

import math
import re
from typing import Any, Self

import numpy as np

from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import EMPTY, Bytes, ceil_div, padded, round_up
from fecstream_codecs.base.report import Tally
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.stage import Stage

DVB = "dvb"
MAX_FRAME = 64 * 1024
# By default a search stops at this share of the places in noise, and the code sorts them out.
_FALSE_ALARMS = 1e-5


def chance_of_match(width: int, errors: int) -> float:
    """That `width` random bits differ from a marker in at most so many."""
    return sum(math.comb(width, wrong) for wrong in range(errors + 1)) / 2.0**width


def _marker(text: str) -> str:
    if text != DVB and not re.fullmatch(r"0x([0-9a-f]{2}){2,8}", text):
        raise ValueError(
            "expected from 2 to 8 whole bytes in hex after 0x, such as 0x1acffc1d, or dvb"
        )
    return text


def _block_after(previous: Stage) -> int:
    """One word of that stage, or as many as fill whole bytes."""
    return previous.coded_block if previous.word_bits % 8 else previous.word_bits // 8


def _rows(array: Bytes, width: int) -> Bytes:
    return padded(array, round_up(len(array), width)).reshape(-1, width)


class AddedBytes(Stage):
    """Puts `marker` before each block, and `trailer` zeros after it."""

    has_words = False

    def __init__(self, block: int, marker: Bytes, trailer: int) -> None:
        self.block, self.marker, self.trailer = block, marker, trailer
        self._body = slice(len(marker), len(marker) + block)
        self._period = len(marker) + block + trailer
        self.word_bits = 8 * self._period

    def words(self, size: int) -> int:
        return 0

    def coded_size(self, size: int) -> int:
        return size + ceil_div(size, self.block) * (self._period - self.block)

    def encode(self, data: Bytes) -> Bytes:
        frames = np.zeros((ceil_div(len(data), self.block), self._period), np.uint8)
        frames[:, : len(self.marker)], frames[:, self._body] = self.marker, _rows(data, self.block)
        return frames.reshape(-1)[: self.coded_size(len(data))]

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        bodies = received.map(lambda array: _rows(array, self._period)[:, self._body].ravel())
        return bodies[:size], Tally()


class Sync(AddedBytes):
    """Puts the marker before each block. DVB's packets bring their own, so it adds none to them.

    In raw mode the receiver looks for it. A container knows its places, and only takes it off.
    """

    name = "sync"
    summary = "A marker before each block; in raw mode, decoding finds frames by it at any bit"
    example = "ccsds-rs | sync(0x1acffc1d)"
    parameters = (
        Parameter("marker", _marker),
        Parameter("errors", integer_in(0, 16), None),
        Parameter("size", integer_in(1, MAX_FRAME), None),
    )

    def __init__(self, block: int, values: dict[str, Any]) -> None:
        self._values, self.is_dvb = values, values["marker"] == DVB
        marker = b"" if self.is_dvb else bytes.fromhex(values["marker"][2:])
        super().__init__(block, np.frombuffer(marker, np.uint8), 0)
        self.width = width = 8 * len(self.marker) or 32
        """The bits that a search compares: for DVB, the sync bytes of four packets."""
        usual = max(e for e in range(width) if not e or chance_of_match(width, e) <= _FALSE_ALARMS)
        self.errors: int = (
            usual // (1 + self.is_dvb) if values["errors"] is None else values["errors"]
        )
        self.has_usual_errors = values["errors"] is None
        if self.errors > width // 4:
            raise ParameterError("errors", f"at most {width // 4} of {width} bits may be wrong")

    @classmethod
    def build(cls, previous: Stage | None, **values: Any) -> Self:
        if block := values["size"]:
            return cls(block, values)
        if previous is None:
            raise ParameterError("", f"sync needs size=, or a code before it: {cls.example}")
        if (block := _block_after(previous)) > MAX_FRAME:
            raise ParameterError("", f"a frame would take {block:,} bytes; the limit is 64 KiB")
        return cls(block, values)

    def __str__(self) -> str:
        return syntax.spell(self.name, self.parameters, self._values)


class Pad(AddedBytes):
    """Bytes that a frame carries outside its code. They are sent as zeros, and never read."""

    name = "pad"
    summary = "Zero bytes after each block of the stage before, which decoding ignores"
    example = "rs(255,223) | pad(4)"
    parameters = (Parameter("size", integer_in(1, MAX_FRAME)),)

    @classmethod
    def build(cls, previous: Stage | None, **values: Any) -> Self:
        if previous is None:
            raise ParameterError("", f"pad needs a stage before it: {cls.example}")
        return cls(_block_after(previous), EMPTY, values["size"])

    def __str__(self) -> str:
        return f"pad({self.trailer})"
