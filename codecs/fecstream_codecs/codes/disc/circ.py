"""The compact disc's cross-interleaved Reed-Solomon code, as ECMA-130 annex C has it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.base.report import Tally
from fecstream_codecs.codes.algebraic.rs256 import FAILED, Outcome, rs256
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.stages.memory import DelayLines, MemoryStage
from fecstream_codecs.stages.received import Received, flags_by_row

# Even and odd samples go to opposite sides of the C2 parity, and the even ones two frames later.
_C2_PLACES = np.array(
    [0, 1, 6, 7, 16, 17, 22, 23, 2, 3, 8, 9, 18, 19, 24, 25, 4, 5, 10, 11, 20, 21, 26, 27]
)
_SAMPLE_DELAYS = np.where(_C2_PLACES < 12, 2, 0)
_CROSS_DELAYS = 4 * np.arange(28)
_ODD = np.arange(32) % 2
_IS_PARITY = np.where(np.arange(32) % 16 >= 12, 0xFF, 0).astype(np.uint8)
_CODE = rs256(4)


class Circ(MemoryStage):
    """C2 (28,24), delay lines that spread each word over 109 frames, and C1 (32,28)."""

    name = "circ"
    summary = "The audio CD's code: 24 bytes to 32, against bursts of up to 3,633 bits"
    example = "circ"
    parameters = (decoders("bounded"),)
    block, frame_size, word_bits, latency = 24, 32, 8 * 32, 111
    pads, work = True, 20.0

    def __init__(self, decoder: str) -> None:
        self._decoder, self.corrects = decoder, decoder != DETECT

    def __str__(self) -> str:
        return syntax.spell(self.name, self.parameters, {"decoder": self._decoder})

    def words(self, size: int) -> int:
        return size and 2 * ceil_div(size, self.block) + 112

    def frame_encoder(self) -> Callable[[Bytes], Bytes]:
        samples, cross, halves = map(DelayLines, (_SAMPLE_DELAYS, _CROSS_DELAYS, 1 - _ODD))

        def encode(frames: Bytes) -> Bytes:
            # C2's parity is in the middle of its word, so solve for it as four erasures.
            gapped, c2 = np.zeros((2, len(frames), 28, 1), np.uint8)
            gapped[:, _C2_PLACES, 0] = samples(Received(frames)).data
            _CODE.decode(gapped, np.tile(_IS_PARITY[:28, None], (len(frames), 1, 1)), c2)
            c1 = np.empty((len(frames), 32, 1), np.uint8)
            _CODE.encode(cross(Received(c2[:, :, 0])).data[:, :, None], c1)
            return np.asarray(halves(Received(c1[:, :, 0])).data ^ _IS_PARITY)

        return encode

    def frame_decoder(self) -> Callable[[Received], tuple[Received, Tally]]:
        halves, cross, samples = map(DelayLines, (_ODD, _CROSS_DELAYS[::-1], 2 - _SAMPLE_DELAYS))
        seen = 0

        def decode(frames: Received) -> tuple[Received, Tally]:
            nonlocal seen
            c1 = halves(dataclasses.replace(frames.hard(), data=frames.data ^ _IS_PARITY))
            # Noise passes for two errors in one word of 130, so C2 is told to doubt those too.
            spread, inner = self._correct(c1, skip=1 - seen, trusted_cost=3)
            c2, outer = self._correct(cross(spread), skip=109 - seen, trusted_cost=4)
            seen += len(frames)
            data = samples(c2.map(lambda words: words.take(_C2_PLACES, axis=1)))
            return data, dataclasses.replace(inner, load=0.0) + outer

        return decode

    def _correct(self, words: Received, skip: int, trusted_cost: int) -> tuple[Received, Tally]:
        """The first 28 symbols of each word. The first `skip` words began before the stream did."""
        out = np.empty((len(words), 28, 1), np.uint8)
        outcome = _CODE.decode_received(
            words.map(lambda rows: rows[:, :, None]), out, self.corrects
        )
        skip = min(max(0, skip), len(words))
        if outcome is None:
            return Received(out[:, :, 0]), Tally(len(words) - skip)
        tally = Outcome(outcome.changed[skip:], outcome.cost[skip:]).tally(4)
        blank = words.has_firm(axis=1) & (outcome.cost[:, 0] == FAILED)
        doubted = outcome.cost[:, 0] > trusted_cost
        result = Received.with_failures(
            out[:, :, 0], doubted, blank, lambda rows: flags_by_row(rows, 28)
        )
        return result.without_empty_erasures(), tally
