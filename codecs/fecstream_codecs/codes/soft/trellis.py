"""A convolutional code's trellis: its outputs, their puncturing, and its free distance."""

import functools
import heapq

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.algebra import gf2, polynomials
from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.base.syntax import ParameterError
from fecstream_codecs.kernels import viterbi as kernels
from fecstream_codecs.kernels.bits import SLACK
from fecstream_codecs.kernels.vector import BACKEND, LANES

_BLOCK_BYTES, _MARGIN_BYTES = 256, 16


class Trellis:
    """A stream is decoded in overlapping parts: `block` bytes of input, and `margin` each side."""

    def __init__(self, generators: list[int], puncture: str | None, invert: str | None) -> None:
        self.generators = generators
        self.outputs, self.memory = len(generators), max(generators).bit_length() - 1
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
        self.table_bytes, self.work = 100_000 << max(0, self.memory - 3), 20.0 + (1 << self.memory)
        self._invert = invert
        if not self.free_distance:
            raise ParameterError("puncture", "with this mask some input gives no output at all")

    @functools.cached_property
    def unpunctured(self) -> "Trellis":
        return Trellis(self.generators, None, self._invert) if self.is_punctured else self

    def coded_bits(self, steps: int) -> int:
        cycles, rest = divmod(steps, len(self.kept))
        return int(cycles * self._kept_before[-1] + self._kept_before[rest])

    def convolve(self, data: Bytes, previous: int, steps: int) -> Bytes:
        """The output of the first `steps` bits of `data`, which starts a cycle after that byte."""
        bits = self.coded_bits(steps)
        out = np.empty(self.coded_bits(8 * len(data)) // 8 + 1 + SLACK, np.uint8)
        if self.outputs == 2 and not self.is_punctured and len(data) > LANES:
            kernels.encode(data[:1], previous, *self._tables, out)
            kernels.encode_half_rate(data, *self._half_rate_maps, out)
        else:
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

    @functools.cached_property
    def _half_rate_maps(self) -> tuple[Bytes, int]:
        table = self._tables[0][0]
        images = table[:, 1 << np.arange(8)] ^ table[:, :1]
        maps = np.concatenate((images >> 8, images & 0xFF)).astype(np.uint8)
        return BACKEND.pack_maps(maps), int(table[1, 0]) & 0xFF
