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
    Rows,
    SignedOut2,
    TableOut,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import (
    LANES,
    load,
    magnitude,
    minimum,
    scaled,
    splat,
    store,
    where,
)

_MANTISSA, _BIAS = 2**23, 127
_SAMPLES, _CERTAIN = 128, np.float32(127)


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


@helper
def _pattern(value: Any) -> int:
    """The bits of its magnitude as a float."""
    return int(np.float32(abs(np.float32(value))).view(np.int32))


@helper
def _gain(patterns: int, count: int, typical: int) -> float:
    """What brings the geometric mean of a sample's magnitudes to `typical`.

    So the input's own scale does not matter, and a few certain bits do not drown the rest.
    `patterns` is the sum of their bits as floats, which rise with their logarithms.
    """
    return (
        float(typical * 2.0 ** min(110.0, _BIAS - patterns / count / _MANTISSA)) if count else 1.0
    )


@kernel
def quantize_floats(ratios: Floats2, typical: int, most: int, out: SignedOut2) -> None:
    for row in range(len(ratios)):
        values, levels, patterns, count = ratios[row], out[row], 0, 0
        for at in range(0, len(values), len(values) // _SAMPLES | 1):
            pattern = _pattern(min(abs(values[at]), _CERTAIN))
            patterns, count = patterns + pattern, count + (pattern != 0)
        gain, limit = np.float32(_gain(patterns, count, typical)), np.float32(most)
        for i in range(len(values)):
            levels[i] = np.int32(np.rint(min(limit, max(-limit, values[i] * gain))))


@helper
def _quantize_vector(values: Any, at: int, factor: int, cap: int, most: int, levels: Any) -> None:
    x = load(values, at)
    size = minimum(scaled(minimum(magnitude(x), splat(cap)), factor, 128), splat(most))
    store(levels, at, where(x, splat(0) - size, size))


@kernel
def quantize_bytes(ratios: Rows, typical: int, most: int, out: TableOut) -> None:
    """The same for rows of int8, at least one vector long."""
    length = ratios.shape[1]
    for row in range(len(ratios)):
        values, levels, patterns, count = ratios[row], out[row], 0, 0
        for at in range(0, length, length // _SAMPLES | 1):
            pattern = _pattern(np.int8(values[np.uint64(at)]))
            patterns, count = patterns + pattern, count + (pattern != 0)
        factor = max(1, round(256 * min(_gain(patterns, count, typical), most)))
        cap = min(128, 256 * most // factor + 1)  # Any larger value comes out as `most` too.
        for at in range(0, length - LANES, LANES):
            _quantize_vector(values, at, factor, cap, most, levels)
        _quantize_vector(values, length - LANES, factor, cap, most, levels)
