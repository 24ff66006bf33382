"""Which alignments fit the convolutional code, from short samples of the stream.

Under the right one, the best path through the trellis goes against far less of the input than
under the others. In noise they all do equally badly, and nothing more needs decoding.
"""

import numpy as np

from fecstream_codecs.base.buffers import Bytes, round_up
from fecstream_codecs.codes.soft.stretches import levels, path_costs
from fecstream_codecs.codes.soft.tiles import quantized, to_tiles
from fecstream_codecs.codes.soft.trellis import Trellis
from fecstream_codecs.formats.receiver.inner import Alignment, InnerCode

# A probe covers at least so many parity bits, and more, up to a limit, if the frames are long.
_FEWEST_CHECKS, _MOST_STEPS, _SHARE_OF_FRAME = 160, 1024, 1 / 10
# An alignment stands out if its cost is below this share of what is usual for the others.
_STANDS_OUT = 0.78


class Prober:
    def __init__(self, inner: InnerCode, code: Trellis, frame_steps: int) -> None:
        self._inner, self._code, cycle = inner, code, len(code.kept)
        fewest = _FEWEST_CHECKS / (1 / code.rate - 1)
        steps = min(max(fewest, min(frame_steps * _SHARE_OF_FRAME, _MOST_STEPS)), frame_steps / 2)
        self.steps = round_up(int(steps), cycle)
        self.lead, self.length = code.coded_bits(cycle) // 2, code.coded_bits(self.steps + cycle)
        """A sample has `length` symbols, from `lead` before the start of a cycle."""

    def standing_out(self, samples: Bytes) -> Bytes:
        """For each sample, a flag for each alignment."""
        line = np.pad(quantized(samples, *levels(self._code)).reshape(-1), (0, 2 * self.lead))
        costs = np.array([self._costs(line, way, len(samples)) for way in self._inner.alignments])
        usual = np.sort(costs, axis=0)[3 * len(costs) // 4]
        return np.asarray(costs < _STANDS_OUT * usual).T

    def _costs(self, line: Bytes, alignment: Alignment, count: int) -> Bytes:
        code, first = self._code, self.lead + alignment.shift
        ratios = self._inner.arrange(line, alignment, first, 0, count * self.length)
        rows = ratios[: count * (self.steps + len(code.kept)) * code.outputs].reshape(count, -1)
        return path_costs(code, to_tiles(rows[:, : self.steps * code.outputs])).reshape(-1)[:count]
