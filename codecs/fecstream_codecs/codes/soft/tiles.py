"""Between rows of words and tiles, in which each word has a lane."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, aligned, ceil_div
from fecstream_codecs.kernels import tiles as kernels
from fecstream_codecs.kernels.moves import transpose
from fecstream_codecs.kernels.vector import LANES

Indices = NDArray[np.int32]

# The magnitude of each int8, as the bits of a float.
_PATTERNS = np.abs(np.arange(256).astype(np.int8), dtype=np.float32).view(np.int32)


def to_tiles(words: Bytes) -> Bytes:
    """Shape (words, length) to (tiles, length, 64), of any one-byte type. Spare lanes are zero."""
    count, length = words.shape
    tiles, whole = aligned(ceil_div(count, LANES), length, LANES), count // LANES
    transpose(words[: whole * LANES].view(np.uint8).reshape(whole, LANES, length), tiles[:whole])
    if count % LANES:
        tiles[whole] = 0
        transpose(words[None, whole * LANES :].view(np.uint8), tiles[whole:])
    return tiles.view(words.dtype)


def from_tiles(tiles: Bytes, count: int) -> Bytes:
    words = np.empty((len(tiles), LANES, tiles.shape[1]), np.uint8)
    transpose(tiles.view(np.uint8), words)
    return words.reshape(-1, tiles.shape[1])[:count].view(tiles.dtype)


def quantized(ratios: Bytes, typical: int, most: int) -> NDArray[np.int8]:
    """Each row of log-likelihood ratios, scaled to a `typical` size and rounded."""
    levels = np.empty(ratios.shape, np.int8)
    if ratios.dtype == np.int8 and ratios.shape[1] >= LANES:
        kernels.quantize_bytes(
            ratios.view(np.uint8), _PATTERNS, typical, most, levels.view(np.uint8)
        )
    else:
        kernels.quantize_floats(np.ascontiguousarray(ratios, np.float32), typical, most, levels)
    return levels


class Sums(NamedTuple):
    """An encoder as a list of XORs between the rows of a tile."""

    targets: Indices
    ends: Indices
    sources: Indices

    @staticmethod
    def of(steps: Iterable[tuple[int, Sequence[int] | Bytes]]) -> "Sums":
        targets, lists = zip(*steps, strict=True)
        ends = np.cumsum([len(sources) for sources in lists], dtype=np.int32)
        flat = np.concatenate([np.asarray(sources, np.int32) for sources in lists])
        return Sums(np.array(targets, np.int32), ends, flat)

    def run(self, tiles: Bytes) -> None:
        kernels.run_sums(*self, tiles)
