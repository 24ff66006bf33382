"""The packets' bytes: as docs/format.md specifies them, and as earlier code wrote them."""

import hashlib

import pytest
import reedsolo
import xxhash

from fecstream import PacketDecoder, PacketEncoder
from lossy import crc32c, transmit
from support import ROOT

FOLDER = ROOT / "tests/golden/packets"
# Each file is packets, with two bytes of length before each. They are never regenerated.
STREAMS = {
    "v1-messages": ({"delay": 0.04, "mtu": 100}, [0, 1, 68, 69, 300, 20]),
    "v1-keyed": ({"delay": 2, "key": b"golden key"}, [10, 1352, 1353]),
    "v1-file": ({"delay": None, "mtu": 64, "byte_stream": True, "together": 3}, [700, 45]),
}


def stored(name):
    blob, packets = (FOLDER / name).read_bytes(), []
    while blob:
        size = int.from_bytes(blob[:2])
        packets.append(blob[2 : 2 + size])
        blob = blob[2 + size :]
    return packets


def content(name):
    return [hashlib.shake_128(str(size).encode()).digest(size) for size in STREAMS[name][1]]


def written(name):
    sender = PacketEncoder(stream=0x01020304, **STREAMS[name][0])
    return sender.heartbeat() + [packet for _, packet in transmit(sender, content(name), 0.01)]


@pytest.mark.parametrize("name", STREAMS)
def test_stored_packets_still_decode(name):
    receiver = PacketDecoder(STREAMS[name][0].get("key"))
    got = receiver.feed_many([p for n, p in enumerate(stored(name)) if n % 4 != 1], 0)
    assert b"".join(got) == b"".join(content(name))
    assert name == "v1-file" or got == content(name)
    assert receiver.finish() == []
    assert receiver.report.status == "repaired"


@pytest.mark.parametrize("name", STREAMS)
def test_every_back_end_writes_the_same_packets(name):
    assert written(name) == stored(name)


@pytest.mark.parametrize(
    ("name", "label"), [("v1-messages", "1028"), ("v1-keyed", "18bf"), ("v1-file", "1400")]
)
def test_a_reader_written_from_the_document_agrees(name, label):
    data, parities, key = [], 0, STREAMS[name][0].get("key")
    for packet in stored(name):
        if key:
            derived = hashlib.blake2b(key, digest_size=32, person=b"fecstream packet").digest()
            packet, tag = packet[:-16], packet[-16:]
            assert tag == hashlib.blake2b(packet, key=derived, digest_size=16).digest()
        assert packet[-4:] == crc32c(packet[:-4])
        assert bytes([packet[0] & ~3]).hex() + packet[1:6].hex() == label + "01020304"
        kind, sequence, body = packet[0] & 3, int.from_bytes(packet[6:11]), packet[11:-4]
        if kind == 0:
            assert sequence == len(data)
            data.append(packet)
        elif kind == 1:
            count, depth, r, index = int.from_bytes(body[:2]), *body[2:4], int.from_bytes(body[4:6])
            members = data[sequence : sequence + count][(count + index) % depth :: depth]
            members += [b""] * (-(-count // depth) - len(members))
            symbols = [member[11:].rjust(len(body) - 6, b"\0") for member in members]
            code = reedsolo.RSCodec(r)
            words = [code.encode(bytes(column)) for column in zip(*symbols, strict=True)]
            assert body[6:] == bytes(word[index // depth - r] for word in words)
            parities += 1
    assert (kind, sequence, parities > 2) == (3, len(data), True)

    whole, parts = b"".join(content(name)), {}
    for packet in data:
        parts.setdefault(int.from_bytes(packet[12:18]), []).append((packet[11], packet[18:-4]))
    if name == "v1-file":
        assert all(whole[at:].startswith(part) for at, ((_, part),) in parts.items())
        assert (int.from_bytes(body[:6]), body[8:]) == (len(whole), xxhash.xxh3_128_digest(whole))
    else:
        assert (int.from_bytes(body[:6]), body[8:]) == (len(parts), b"")
        for number, message in enumerate(content(name)):
            flags, pieces = zip(*parts[number], strict=True)
            assert b"".join(pieces) == message
            assert flags in [(0x83,), (0x81, *[0x80] * (len(flags) - 2), 0x82)]
