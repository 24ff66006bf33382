"""Differential coding, which makes a stream read the same when it is inverted."""

from collections.abc import Callable

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.report import Tally
from fecstream_codecs.stages.memory import MemoryStage
from fecstream_codecs.stages.received import CERTAIN, Received, in_eights

_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)).reshape(256, 8)
_LEVELS = np.packbits(np.bitwise_xor.accumulate(_BITS, axis=1))


def _delayed(packed: Bytes) -> Bytes:
    """The bit before each one, along the last axis, for all but the first byte."""
    return np.asarray(packed[..., :-1] << 7 | packed[..., 1:] >> 1)


def changes(levels: Bytes) -> Bytes:
    """Where packed bits differ from the bit before, for all but the first byte of each row."""
    return np.asarray(levels[..., 1:] ^ _delayed(levels))


def soft_changes(ratios: Bytes) -> Bytes:
    """The same for all but the first ratio. A change is as sure as the less sure of its sides."""
    ratios = np.maximum(ratios, -CERTAIN) if ratios.dtype == np.int8 else ratios
    sizes, signs = np.abs(ratios), np.sign(ratios)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.minimum(sizes[1:], sizes[:-1]) * signs[1:] * signs[:-1])


class Nrzm(MemoryStage):
    """A 1 changes the level and a 0 keeps it. The level starts at 0."""

    name = "nrzm"
    summary = "Differential coding (NRZ-M): a 1 changes the level, so its sign does not matter"
    example = "nrzm"
    parameters = ()
    has_words = False
    block = frame_size = symbol_bits = 1
    word_bits = 8
    work = 3.0

    def __str__(self) -> str:
        return self.name

    def words(self, size: int) -> int:
        return 0

    def frame_encoder(self) -> Callable[[Bytes], Bytes]:
        level = np.zeros(1, np.uint8)

        def encode(frames: Bytes) -> Bytes:
            from_zero = _LEVELS[frames.reshape(-1)]
            levels = np.bitwise_xor.accumulate(np.concatenate((level, from_zero & 1)))
            level[:] = levels[-1]
            return np.asarray(from_zero ^ levels[:-1] * np.uint8(0xFF))

        return encode

    def frame_decoder(self) -> Callable[[Received], tuple[Received, Tally]]:
        last = Received(np.zeros(1, np.uint8))

        def spread(mask: Bytes | None) -> Bytes | None:
            return None if mask is None else mask[1:] | _delayed(mask)

        def decode(frames: Received) -> tuple[Received, Tally]:
            nonlocal last
            line = Received.concatenate([last, frames.reshape(-1)])
            last = line[-1:].map(np.copy).without_empty_erasures()
            soft = None if line.soft is None else in_eights(soft_changes(line.ratios(0)[7:]))
            erasures, blanks = spread(line.erasures), spread(line.blanks)
            return Received(changes(line.data), erasures, line.hinted, soft, blanks), Tally()

        return decode
