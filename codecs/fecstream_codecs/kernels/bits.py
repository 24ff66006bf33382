"""Words of any length, packed end to end with the most significant bit first."""

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.jit import (
    CountsOut,
    Flat,
    FlatOut,
    Integers,
    Integers3,
    PositionsOut,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import (
    LANES,
    count_ones,
    load,
    load_big_endian,
    store,
    store_big_endian,
)

# The most bits that one 64-bit access can hold at any bit offset.
LIMB = 56
# Writers run this many bytes past the last bit.
SLACK = 8


@helper
def read_bits(data: Bytes, position: int, count: int) -> int:
    """Up to LIMB bits as a number. Past the end of `data` they are zero."""
    at = position >> 3
    if at + 8 <= len(data):
        word = load_big_endian(data, at)
    else:
        word = 0
        for i in range(at, len(data)):
            word |= (data[i] + 0) << 56 - 8 * (i - at)
    return word >> 64 - count - (position & 7) & (1 << count) - 1


@helper
def append_bits(target: Bytes, writer: tuple[int, int], value: int, count: int) -> tuple[int, int]:
    """A writer is its position and its last bits; a new one is (0, 0)."""
    position, recent = writer
    recent = recent << count | value
    store_big_endian(target, position >> 3, recent << 64 - count - (position & 7))
    return position + count, recent


@helper
def copy_bits(
    target: Bytes, writer: tuple[int, int], source: Bytes, position: int, count: int
) -> tuple[int, int]:
    if (position | writer[0]) & 7 == 0:
        while count >= 8 * LANES and position // 8 + LANES <= len(source):
            store(target, writer[0] >> 3, load(source, position >> 3))
            position = position + 8 * LANES
            count = count - 8 * LANES
            writer = (writer[0] + 8 * LANES, 0)
    while count:
        size = min(LIMB, count)
        writer = append_bits(target, writer, read_bits(source, position, size), size)
        position, count = position + size, count - size
    return writer


@helper
def flip_bits(data: Bytes, position: int, value: int, count: int) -> None:
    """XOR `value` onto `count` bits."""
    last = position + count - 1
    value <<= 7 - (last & 7)
    for at in range(last >> 3, (position >> 3) - 1, -1):
        data[at], value = data[at] ^ value & 0xFF, value >> 8


@helper
def look_up(tables: Bytes, first: int, limb: int, size: int) -> int:
    """A linear function of a limb: the XOR of one table entry for each of its first bytes."""
    total = 0
    for i in range(size):
        total ^= tables[first + i, limb >> LIMB - 8 - 8 * i & 0xFF]
    return total


@kernel
def count_set_bits(data: Flat, length: int, counts: CountsOut) -> None:
    """In each word of `length` bits."""
    for word in range(len(counts)):
        total, end = 0, (word + 1) * length
        for position in range(word * length, end, LIMB):
            total += count_ones(read_bits(data, position, min(LIMB, end - position)))
        counts[word] = total


@kernel
def map_words(
    source: Flat,
    length: int,
    count: int,
    tables: Integers3,
    segments: Integers,
    limbs: PositionsOut,
    target: FlatOut,
) -> None:
    """Multiply `count` words of `length` bits by a binary matrix.

    tables[i] computes limb i of the output bits that are sums. Each row of `segments` gives the
    next output bits as (limb, offset, count), where limb -1 means a copy of input bits.
    """
    writer = 0, 0
    for start in range(0, count * length, length):
        for i in range(len(tables)):
            total, table = 0, tables[i]
            for step in range(len(table) // 7):
                total ^= look_up(table, 7 * step, read_bits(source, start + LIMB * step, LIMB), 7)
            limbs[i] = total
        for i in range(len(segments)):
            limb, offset, size = segments[i, 0], segments[i, 1], segments[i, 2]
            if limb < 0:
                writer = copy_bits(target, writer, source, start + offset, size)
            else:
                value = limbs[limb] >> LIMB - offset - size & (1 << size) - 1
                writer = append_bits(target, writer, value, size)
