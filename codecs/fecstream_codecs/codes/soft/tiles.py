"""Between rows of words and tiles, in which each word has a lane."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, aligned, ceil_div
from fecstream_codecs.kernels import tiles as kernels
from fecstream_codecs.kernels.bits import SLACK
from fecstream_codecs.kernels.moves import transpose
from fecstream_codecs.kernels.vector import LANES

Indices = NDArray[np.int32]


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


def packed_words(tiles: Bytes, count: int, picks: Indices | None = None) -> Bytes:
    """From tiles of 0 and 1 to a row of bytes for each word: all its bits, or those in `picks`."""
    picks = np.arange(tiles.shape[1], dtype=np.int32) if picks is None else picks
    packed = aligned(len(tiles), ceil_div(len(picks), 8), LANES)
    kernels.pack_rows(tiles.view(np.uint8), picks, packed)
    return from_tiles(packed, count)


def end_to_end(words: Bytes, length: int) -> Bytes:
    """`packed_words` of `length` bits, without the zeros that fill the last byte of each."""
    if length % 8 == 0:
        return words.reshape(-1)
    joined = np.empty(ceil_div(len(words) * length, 8) + SLACK, np.uint8)
    kernels.close_gaps(words.reshape(-1), length, joined)
    return joined[:-SLACK]


def packed_bits(tiles: Bytes, count: int) -> Bytes:
    """From tiles of 0 and 1 to their words, packed end to end."""
    return end_to_end(packed_words(tiles, count), tiles.shape[1])


def quantized(ratios: Bytes, typical: int, most: int) -> NDArray[np.int8]:
    """Each row of log-likelihood ratios, scaled to a `typical` size and rounded."""
    levels = np.empty(ratios.shape, np.int8)
    if ratios.dtype == np.int8 and ratios.shape[1] >= LANES:
        kernels.quantize_bytes(ratios, typical, most, levels.view(np.uint8))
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
