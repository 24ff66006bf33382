"""XXH3-128 with seed 0, for inputs of more than 240 bytes, in two steps.

The hash reads stripes of 64 bytes. It adds a term for each to eight accumulators, and scrambles
those after each block of 16 stripes. So the sum over a block needs nothing from the blocks before
it. `sum_blocks` does that, which is nearly all of the work, before the input's first stripe is
known; `digest` then takes a few microseconds. Everything else uses the xxhash library.
"""

from typing import Any

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.jit import Flat, FlatOut, Table, TableOut, helper, subroutine
from fecstream_codecs.kernels.vector import (
    LANES,
    Longs,
    high_product,
    load_longs,
    load_word,
    splat_longs,
    store_big_endian,
    store_longs,
    swap_pairs,
)

SHORTEST = 241
STRIPE, BLOCK = LANES, 16 * LANES

# The constants of the xxHash specification.
_SECRET = np.frombuffer(
    bytes.fromhex(
        "b8fe6c3923a44bbe7c01812cf721ad1cded46de9839097db7240a4a4b7b3671f"
        "cb79e64eccc0e578825ad07dccff7221b8084674f743248ee03590e6813a264c"
        "3c2852bb91c300cb88d0658b1b532ea371644897a20df94e3819ef46a9deacd8"
        "a8fa763fe39c343ff9dcbbc7c70b4f1d8a51e04bcdb45931c89f7ec9d9787364"
        "eac5ac8334d3ebc3c581a0fffa1363eb170ddd51b7f0da49d316552629d4689e"
        "2b16be587d47a1fc8ff8b8d17ad031ce45cb3a8f95160428afd7fbcabb4b407e"
    ),
    np.uint8,
)
_P32 = 0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D
_P64 = (
    0x9E3779B185EBCA87,
    0xC2B2AE3D27D4EB4F,
    0x165667B19E3779F9,
    0x85EBCA77C2B2AE63,
    0x27D4EB2F165667C5,
)
_START = np.array([_P32[2], *_P64[:4], _P32[1], _P64[4], _P32[0]], "<u8").view(np.uint8)
_SCRAMBLING_FACTOR, _AVALANCHE_FACTOR = _P32[0], np.uint64(0x165667919E3779F9)
_LOW_FACTOR, _HIGH_FACTOR = np.uint64(_P64[0]), np.uint64(_P64[1])
# Where in the secret each key starts.
_SCRAMBLING_KEY, _LAST_STRIPE_KEY, _LOW_KEY, _HIGH_KEY = 128, 121, 11, 117


@helper
def _term(stripe: Longs, key: int) -> Longs:
    keyed = stripe ^ load_longs(_SECRET, key)
    return swap_pairs(stripe) + (keyed & splat_longs(0xFFFFFFFF)) * (keyed >> splat_longs(32))


@helper
def _sum_stripes(data: Bytes, block_start: int, first: int, stop: int) -> Longs:
    total = splat_longs(0)
    for stripe in range(first, stop):
        total += _term(load_longs(data, block_start + stripe * STRIPE), 8 * stripe)
    return total


@subroutine
def sum_blocks(lead: int, data: Flat, sums: TableOut) -> None:
    """A row of `sums` for each block of an input that is `lead` bytes and then `data`.

    The first stripe, which holds all of those bytes, is left out.
    """
    last, rest = divmod(lead + len(data) - 1, BLOCK)
    for block in range(1, last):
        store_longs(sums, block, _sum_stripes(data, block * BLOCK - lead, 0, BLOCK // STRIPE))
    if last:
        store_longs(sums, 0, _sum_stripes(data, -lead, 1, BLOCK // STRIPE))
    # The input's last 64 bytes are a stripe of their own, which may overlap the one before.
    ending = _term(load_longs(data, len(data) - STRIPE), _LAST_STRIPE_KEY)
    first = 0 if last else 1
    store_longs(sums, last, ending + _sum_stripes(data, last * BLOCK - lead, first, rest // STRIPE))


@helper
def _merge(accumulators: Bytes, key: int, total: Any) -> Any:
    for at in range(0, STRIPE, 16):
        x = load_word(accumulators, at) ^ load_word(_SECRET, key + at)
        y = load_word(accumulators, at + 8) ^ load_word(_SECRET, key + at + 8)
        total += x * y ^ high_product(x, y)
    total = (total ^ total >> np.uint64(37)) * _AVALANCHE_FACTOR
    return total ^ total >> np.uint64(32)


@subroutine
def digest(first_stripe: Flat, sums: Table, size: int, out: FlatOut) -> None:
    """Write the digest of an input of `size` bytes to the first 16 of `out`'s 64 bytes."""
    accumulators = load_longs(_START, 0) + _term(load_longs(first_stripe, 0), 0)
    last = (size - 1) // BLOCK
    for block in range(last):
        accumulators += load_longs(sums, block)
        accumulators ^= accumulators >> splat_longs(47) ^ load_longs(_SECRET, _SCRAMBLING_KEY)
        accumulators *= splat_longs(_SCRAMBLING_FACTOR)
    store_longs(out, 0, accumulators + load_longs(sums, last))
    low = _merge(out, _LOW_KEY, np.uint64(size) * _LOW_FACTOR)
    high = _merge(out, _HIGH_KEY, ~(np.uint64(size) * _HIGH_FACTOR))
    store_big_endian(out, 0, high)
    store_big_endian(out, 8, low)
