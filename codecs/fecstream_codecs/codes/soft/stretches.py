"""Viterbi decoding of separate stretches of a stream, whose first and last states are unknown."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from fecstream_codecs.base.buffers import Bytes, aligned, ceil_div
from fecstream_codecs.codes.soft.tiles import from_tiles, quantized, to_tiles
from fecstream_codecs.codes.soft.trellis import Trellis
from fecstream_codecs.kernels import viterbi as kernels
from fecstream_codecs.kernels.vector import LANES

# The typical and the largest cost of one step's wrong bits. Metrics must stay within a byte.
_TYPICAL, _LARGEST = 16, 62


def levels(code: Trellis) -> tuple[int, int]:
    """The typical and the largest size of a ratio, as the kernels want them."""
    return max(4, _TYPICAL // code.outputs), _LARGEST // code.outputs


class TrellisSearch:
    """The kernel and its working space, for lanes of `steps`, which are whole bytes of input.

    outputs[register] is what the encoder sends. A search that is not `traced` finds only costs.
    """

    def __init__(self, outputs: Bytes, steps: int, traced: bool = True) -> None:
        states, self._outputs = len(outputs) // 2, outputs.shape[1]
        self._branches = outputs @ (LANES << np.arange(self._outputs, dtype=np.int64))
        self._work = aligned(4, max(states, 1 << self._outputs) * LANES)
        self._decisions = aligned(steps // 2 if traced else 1, max(4, states // 4) * LANES)
        self._size = steps // 8

    def run(self, tiles: Bytes, data: Bytes) -> Bytes:
        """From tiles of ratios to tiles of bytes in `data`. Returns what each byte's steps cost."""
        rises = np.empty((len(tiles), self._size, LANES), np.uint8)
        ratios = tiles.reshape(len(tiles), -1, LANES).view(np.uint8)
        tables = self._outputs, self._branches, kernels.FLAGS
        kernels.decode(ratios, *tables, self._work, self._decisions, rises, data)
        return rises


def path_costs(code: Trellis, tiles: Bytes) -> Bytes:
    """For each lane, the total size of the ratios that its best path goes against."""
    search = TrellisSearch(
        code.patterns ^ code.inverted, tiles.shape[1] // code.outputs, traced=False
    )
    rises = search.run(tiles, np.empty((len(tiles), 0, LANES), np.uint8))
    return np.asarray(rises.sum(axis=1, dtype=np.int32))


class Stretches:
    """Decodes stretches of `size` bytes of input, each as a few windows that overlap.

    A stretch comes with `code.margin` bytes before it, and enough after it to be `length` long.
    What it decodes to depends on nothing else.
    """

    def __init__(self, code: Trellis, size: int) -> None:
        self._code, self._windows = code, max(1, round(size / code.block))
        self._stride = ceil_div(size, self._windows)
        self.length = self._windows * self._stride + 2 * code.margin

    def decode(self, ratios: Bytes, known: Bytes | None = None, taps: int = 0) -> Bytes:
        """From a row of ratios for each stretch, with zeros where punctured, to a row of bytes.

        `known` has an int8 ratio for each step, of the sum of the register's bits in `taps`.
        """
        code, margin = self._code, self._code.margin
        steps, outputs = 8 * (self._stride + 2 * margin), code.patterns ^ code.inverted
        tiles = to_tiles(quantized(self._cut(ratios, steps, code.outputs), *levels(code)))
        if known is not None:  # Knowledge is just one more output, with a sure channel of its own.
            extra = np.bitwise_count(np.arange(len(outputs)) & taps) & 1
            outputs = np.column_stack((outputs, extra))
            by_step = tiles.reshape(len(tiles), steps, -1)
            tiles = np.concatenate((by_step, to_tiles(self._cut(known, steps, 1))), axis=2)
        data = aligned(len(tiles), steps // 8, LANES)
        TrellisSearch(outputs, steps).run(tiles, data)
        windows = from_tiles(data, len(ratios) * self._windows).reshape(
            len(ratios), self._windows, -1
        )
        middles = windows[:, :, margin:-margin].reshape(len(ratios), -1)
        return np.hstack((windows[:, 0, :margin], middles, windows[:, -1, -margin:]))

    def _cut(self, rows: Bytes, steps: int, width: int) -> Bytes:
        shape = len(rows), self._windows, steps * width
        strides = rows.strides[0], 8 * self._stride * width * rows.itemsize, rows.itemsize
        return as_strided(rows, shape, strides, writeable=False).reshape(-1, shape[2])
