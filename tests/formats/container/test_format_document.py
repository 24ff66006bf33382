"""A slow decoder for undamaged default containers, from docs/format.md alone.

It imports none of our code.
"""

import hashlib
import io

import pytest
import reedsolo
import xxhash

from support import ROOT

GOLDEN = ROOT / "tests/golden"


def numbers(stream, *sizes):
    return [int.from_bytes(stream.read(size), "little") for size in sizes]


def up(a, b):
    return -(-a // b)


def crc32c(data):
    register = 0xFFFFFFFF
    for byte in data:
        register = CRC_TABLE[register & 0xFF ^ byte] ^ register >> 8
    return register ^ 0xFFFFFFFF


CRC_TABLE = list(range(256))
for _ in range(8):
    CRC_TABLE = [entry >> 1 ^ 0x82F63B78 * (entry & 1) for entry in CRC_TABLE]


def message_of(coded, parity, depth=1):
    """Checks the first and the last word."""
    for word in coded[::depth], coded[depth - 1 :: depth]:
        assert reedsolo.RSCodec(parity).encode(word[:-parity]) == word
    return coded[: -parity * depth]


def read_record(stream):
    assert stream.read(8).hex(" ") == "8b 46 45 43 d5 1a e7 72"
    version, length, digest = numbers(io.BytesIO(message_of(stream.read(30), 16)), 2, 4, 8)
    depth = up(length, 64)
    descriptor = message_of(stream.read(depth * (up(length, depth) + 32)), 32, depth)[:length]
    assert (version, digest) == (1, xxhash.xxh3_64_intdigest(descriptor, seed=1))
    return descriptor


def decode(blob):
    descriptor = read_record(io.BytesIO(blob))
    size, body, interval, copies, short = numbers(io.BytesIO(descriptor[8:]), 4, 4, 2, 1, 1)
    assert (descriptor[20:], copies) == (b"rs(255,223,depth=4096)|frame(4096,crc32c)", 1)
    depth = min(4096, max(up(56 + size, 223), min(up(56 + size, 32), 32))) if short else 4096
    mask = hashlib.shake_128(descriptor).digest(28 + body)

    stream, data, previous, group, last = io.BytesIO(blob), b"", bytes(16), 0, False
    while not last:
        coded, frame, coded_size = b"", 0, 1
        while len(coded) < coded_size:
            if frame % interval == 0:
                assert read_record(stream) == descriptor
            masked = stream.read(28 + body)
            assert numbers(stream, 4) == [crc32c(masked)]
            plain = bytes(a ^ b for a, b in zip(masked, mask, strict=True))
            *place, extent = numbers(io.BytesIO(message_of(plain[8:28], 8)), 3, 5, 4)
            assert (plain[:8], place) == (bytes(8), [frame, group])
            length, last = divmod(extent, 2)
            coded_size = depth * (up(56 + length, depth) + 32)
            coded, frame = coded + plain[28:], frame + 1
        payload = message_of(coded[:coded_size], 32, depth)[: 56 + length]
        assert payload[:16] == xxhash.xxh3_128_digest(payload[16:])
        assert numbers(io.BytesIO(payload[16:]), 8, 8, 4, 4) == [group, len(data), length, last]
        assert payload[40:56] == previous
        assert group or descriptor[:8] == payload[:8]
        data, previous, group = data + payload[56:], payload[:16], group + 1
    assert (read_record(stream), stream.read()) == (descriptor, b"")
    return data


@pytest.mark.parametrize(
    ("name", "size"), [("empty", 0), ("one-byte", 1), ("short", 20_000), ("two-groups", 913_452)]
)
def test_golden_files(name, size):
    data = hashlib.shake_128(str(size).encode()).digest(size)
    assert decode((GOLDEN / f"v1-{name}.fec").read_bytes()) == data
