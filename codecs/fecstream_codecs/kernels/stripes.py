"""Kernels for stored data: rebuilding whole rows of a stripe, and finding blocks that moved."""

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.jit import Flat, Positions, RowsOut, Table, helper, kernel
from fecstream_codecs.kernels.vector import LANES, Vector, load, prefetch, splat, store, transform

_Pair = tuple[Vector, Vector]


@helper
def _add_product(powers: Bytes, total: _Pair, factor: int, x: _Pair) -> _Pair:
    return total[0] ^ transform(powers, factor, x[0]), total[1] ^ transform(powers, factor, x[1])


@kernel
def combine_rows(
    powers: Table, matrix: Table, sources: Positions, targets: Positions, rows: RowsOut
) -> None:
    """rows[targets[i]] = Σ matrix[j, i]·rows[sources[j]]. Rows are whole vectors long.

    Four sums share each load, and two vectors share each factor. The last of either may repeat.
    """
    last = len(targets) - 1
    for left in range(0, rows.shape[1], 2 * LANES):
        right = min(left + LANES, rows.shape[1] - LANES)
        for i in range(0, last + 1, 4):
            second, third, fourth = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            a = b = c = d = splat(0), splat(0)
            for j in range(len(sources)):
                x = load(rows, (sources[j], left)), load(rows, (sources[j], right))
                prefetch(rows, (sources[j], left + 4 * LANES))
                prefetch(rows, (sources[j], left + 5 * LANES))
                a = _add_product(powers, a, matrix[j, i], x)
                b = _add_product(powers, b, matrix[j, second], x)
                c = _add_product(powers, c, matrix[j, third], x)
                d = _add_product(powers, d, matrix[j, fourth], x)
            for target, total in (i, a), (second, b), (third, c), (fourth, d):
                store(rows, (targets[target], left), total[0])
                store(rows, (targets[target], right), total[1])


@helper
def _roll(tables: Positions, register: int, leaving: int, entering: int) -> int:
    """A CRC is linear, so the share of the byte that leaves its window can be taken out again."""
    return int(register >> 8 ^ tables[(register ^ entering) & 0xFF] ^ tables[256 + leaving])


@helper
def _is_wanted(keys: Positions, wanted: Flat, key: int) -> bool:
    low, high = 0, len(keys) - 1
    while low < high:
        middle = (low + high) // 2
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return bool(keys[low] == key and wanted[low])


@kernel
def find_pair(
    data: Flat,
    size: int,
    first: int,
    second: int,
    tables: Positions,
    sieve: Flat,
    keys: Positions,
    wanted: Flat,
) -> int:
    """The first position where the CRCs of two blocks in a row make a wanted key, or -1.

    `first` and `second` are the registers at position 0, and a key is first·2^32 + second. `keys`
    is sorted. `sieve`, a power of two long, has a bit set for the low bits of each key.
    """
    last, mask = len(data) - 2 * size, 8 * len(sieve) - 1
    refused = ~(first << 32 | second)
    for at in range(last + 1):
        if sieve[(second & mask) >> 3] >> (second & 7) & 1:
            key = first << 32 | second
            if key != refused and _is_wanted(keys, wanted, key):
                return at
            refused = key  # A run of equal bytes gives the same key at every position.
        if at < last:
            first = _roll(tables, first, data[at], data[at + size])
            second = _roll(tables, second, data[at + size], data[at + 2 * size])
    return -1
