"""What the soft-decision codes share. A tile has a row for each bit and a lane for each word."""

from typing import Any

import numpy as np

from fecstream_codecs.kernels.jit import (
    Counts,
    CubeOut,
    Floats2,
    Signed2,
    SignedOut2,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import load, splat, store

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


@helper
def _gain(ratios: Any, typical: int) -> float:
    """What brings the geometric mean of a sample's magnitudes to `typical`.

    So the input's own scale does not matter, and a few certain bits do not drown the rest.
    A float's bits, read as an integer, rise with its logarithm.
    """
    total, count, at, stride = 0, 0, 0, len(ratios) // _SAMPLES | 1
    while at < len(ratios):
        pattern = int(np.float32(min(abs(np.float32(ratios[at])), _CERTAIN)).view(np.int32))
        total, count, at = total + pattern, count + (pattern != 0), at + stride
    return float(typical * 2.0 ** min(110.0, _BIAS - total / count / _MANTISSA)) if count else 1.0


@helper
def _quantize(ratios: Any, typical: int, most: int, out: Any) -> None:
    for row in range(len(ratios)):
        values, levels = ratios[row], out[row]
        gain, limit = np.float32(_gain(values, typical)), np.float32(most)
        for i in range(len(values)):
            levels[i] = np.int32(np.rint(min(limit, max(-limit, np.float32(values[i]) * gain))))


@kernel
def quantize_floats(ratios: Floats2, typical: int, most: int, out: SignedOut2) -> None:
    _quantize(ratios, typical, most, out)


@kernel
def quantize_bytes(ratios: Signed2, typical: int, most: int, out: SignedOut2) -> None:
    _quantize(ratios, typical, most, out)
