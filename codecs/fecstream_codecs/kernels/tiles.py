"""What the soft-decision codes share. A tile has a row for each bit and a lane for each word."""

from typing import Any

import numpy as np

from fecstream_codecs.kernels.bits import copy_bits
from fecstream_codecs.kernels.jit import (
    Counts,
    Cube,
    CubeOut,
    Flat,
    FlatOut,
    Floats2,
    PositionsOut,
    SignedOut2,
    SignedRows,
    TableOut,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import (
    LANES,
    lane_mask,
    load,
    magnitude,
    minimum,
    permute,
    scaled,
    splat,
    store,
    where,
)

_MANTISSA, _BIAS = 2**23, 127
_SAMPLES, _CERTAIN = 128, np.float32(127)
_FIRST_BIT_HIGHEST = (np.arange(LANES) % 16 ^ 7).astype(np.uint8)


@kernel
def run_sums(targets: Counts, ends: Counts, sources: Counts, tiles: CubeOut) -> None:
    """Encode: in order, each target row becomes the XOR of the source rows up to its end."""
    for tile in tiles:
        at = 0
        for i in range(len(targets)):
            total = splat(0)
            while at < ends[i]:
                total, at = total ^ load(tile, sources[at]), at + 1
            store(tile, targets[i], total)


@kernel
def pack_rows(tiles: Cube, picks: Counts, packed: CubeOut) -> None:
    """Each eight of the rows that `picks` names become one, the first in its top bit."""
    for t in range(len(tiles)):
        tile = tiles[t]
        for first in range(0, len(picks), 8):
            byte = splat(0)
            for at in range(first, first + 8):
                byte += byte
                if at < len(picks):
                    byte |= load(tile, picks[np.uint64(at)])
            store(packed, (t, first >> 3), byte)


@kernel
def close_gaps(words: Flat, length: int, target: FlatOut) -> None:
    """From words of `length` bits that each start on a byte, to the same end to end."""
    writer = 0, 0
    for start in range(0, 8 * len(words), length + -length % 8):
        writer = copy_bits(target, writer, words, start, length)


@kernel
def pack_signs(ratios: Flat, negative: PositionsOut, zero: PositionsOut) -> None:
    """For each vector of int8, eight bytes with a bit for each value that is negative, or zero."""
    for i in range(len(negative)):
        x = permute(load(ratios, LANES * i), load(_FIRST_BIT_HIGHEST, 0))
        negative[i], zero[i] = lane_mask(x), lane_mask(x == splat(0))


@helper
def _sample(values: Any, step: int) -> tuple[int, int]:
    """How many magnitudes are not zero, and the sum of their bits as floats."""
    count, patterns = 0, 0
    for at in range(0, len(values), step):
        size = min(abs(np.float32(values[np.uint64(at)])), _CERTAIN)
        pattern = int(np.float32(size).view(np.int32))
        count, patterns = count + (pattern != 0), patterns + pattern
    return count, patterns


@helper
def _gain(values: Any, typical: int) -> float:
    """What brings the geometric mean of the magnitudes to `typical`.

    So the input's own scale does not matter, and a few certain bits do not drown the rest.
    """
    count, patterns = _sample(values, len(values) // _SAMPLES | 1)
    if count < _SAMPLES // 8:  # The sample may keep step with the zeros of a punctured code.
        count, patterns = _sample(values, 1)
    if not count:
        return 1.0
    # A float's bits rise with its logarithm.
    return float(typical * 2.0 ** min(110.0, _BIAS - patterns / count / _MANTISSA))


@kernel
def quantize_floats(ratios: Floats2, typical: int, most: int, out: SignedOut2) -> None:
    for row in range(len(ratios)):
        values, levels = ratios[row], out[row]
        gain, limit = np.float32(_gain(values, typical)), np.float32(most)
        for i in range(len(values)):
            levels[i] = np.int32(np.rint(min(limit, max(-limit, values[i] * gain))))


@helper
def _quantize_vector(values: Any, at: int, factor: int, cap: int, most: int, levels: Any) -> None:
    x = load(values, at)
    size = minimum(scaled(minimum(magnitude(x), splat(cap)), factor, 128), splat(most))
    store(levels, at, where(x, splat(0) - size, size))


@kernel
def quantize_bytes(ratios: SignedRows, typical: int, most: int, out: TableOut) -> None:
    """The same for rows of int8, at least one vector long."""
    length = ratios.shape[1]
    for row in range(len(ratios)):
        values, levels = ratios[row], out[row]
        factor = max(1, round(256 * min(_gain(values, typical), most)))
        cap = min(128, 256 * most // factor + 1)  # Any larger value comes out as `most` too.
        for at in range(0, length - LANES, LANES):
            _quantize_vector(values, at, factor, cap, most, levels)
        _quantize_vector(values, length - LANES, factor, cap, most, levels)
