"""Golden sidecars and shards, which are never regenerated, and docs/format.md against them."""

import hashlib
import io
import shutil
import struct
from pathlib import Path

import pytest
import reedsolo
import xxhash

import fecstream
from fecstream_codecs.formats.container.format.descriptor import Descriptor, write_record
from stored import THEN, hole, only, parity, rot, store
from support import ROOT

GOLDEN = ROOT / "tests/golden/storage"
SIDECARS = {0: "14%", 20_000: "14%", 2_000_000: "1%", 17_000_000: "0.4%"}
SHARDS = {0: (1, 1), 5000: (3, 2), 70_000: (1, 254)}
# Each with its k, m, places and pipeline.
SECOND_SHARDS = {
    0: (1, 1, 1, "light"),
    5000: (3, 2, 3, "light"),
    3000: (2, 1, 1, "hamming(7,4)"),
    140_000: (2, 2, 2, "light"),
    1_011_700: (1, 1, 2, "light"),
}


def content(size):
    return hashlib.shake_128(str(size).encode()).digest(size)


def golden_shards(size, version=1):
    return sorted(GOLDEN.glob(f"v{version}-{size}.*.shard"))


def up(a, b):
    return -(-a // b)


@pytest.mark.parametrize("size", SIDECARS)
def test_stored_sidecars_still_repair_and_are_still_written(tmp_path, size):
    file, golden = store(tmp_path / "file", content(size)), GOLDEN / f"v1-{size}.parity"
    shutil.copyfile(golden, parity(file))
    assert only(fecstream.verify(file)).outcome == "clean"
    rot(file, lambda data: hole(size // 2, 1000)(data) + b"!")
    assert (only(fecstream.repair(file)).outcome, file.read_bytes()) == ("repaired", content(size))
    fecstream.protect(file, SIDECARS[size], force=True)
    assert parity(file).read_bytes() == golden.read_bytes()


@pytest.mark.parametrize("size", SHARDS)
def test_stored_shards_still_join_and_are_still_written(tmp_path, size):
    (k, m), out = SHARDS[size], io.BytesIO()
    fecstream.join(golden_shards(size)[-k:], out)
    assert out.getvalue() == content(size)
    fecstream.split(io.BytesIO(content(size)), tmp_path, k=k, m=m, name=f"v1-{size}", pipeline=None)
    for golden in golden_shards(size):
        assert (tmp_path / golden.name).read_bytes() == golden.read_bytes()


@pytest.mark.parametrize("size", SIDECARS)
def test_a_sidecar_is_as_the_document_says(size):
    blob = (GOLDEN / f"v1-{size}.parity").read_bytes()
    indexes = fecstream.recover(blob).data
    magic, version, _, copies, time, n, k, r, b, c, w = struct.unpack_from(
        "<16sHBBqQBBIIH", indexes
    )
    assert (magic, version, time, n) == (b"fecstream parity", 1, THEN, size)
    length, copy_size = len(indexes) // copies, (len(blob) - r * b * c) // copies
    stream, rows = io.BytesIO(blob), io.BytesIO(content(size).ljust(k * b * c, b"\0"))
    rows = [rows.read(b * c) for _ in range(k)]
    for i in range(copies):
        rows += [stream.read(b * c) for _ in range(k + i * r // (copies - 1) - len(rows))]
        assert fecstream.decode(stream.read(copy_size))[18] == i
    for j in 0, b * c - 1:
        word = bytes(row[j] for row in rows)
        assert reedsolo.RSCodec(r).encode(word[:k]) == word
    digests = [
        xxhash.xxh3_128_digest(b"".join(xxhash.xxh3_128_digest(row[at:][: w * b]) for row in part))
        for at in range(0, b * c, w * b)
        for part in (rows[:k], rows[k:])
    ]
    crcs = [fecstream.crc(row[at : at + b]) for row in rows for at in range(0, b * c, b)]
    assert indexes[48:length] == b"".join(digests) + struct.pack(f"<{len(crcs)}I", *crcs)


@pytest.mark.parametrize("size", SECOND_SHARDS)
def test_shards_of_format_2_still_join_and_are_still_written(tmp_path, size):
    (k, m, places, pipeline), out = SECOND_SHARDS[size], io.BytesIO()
    fecstream.join(golden_shards(size, 2)[-k:], out)
    assert out.getvalue() == content(size)
    folders = [tmp_path / f"{number}" for number in range(places)]
    out.seek(0)
    fecstream.split(out, folders, k=k, m=m, pipeline=pipeline, name=f"v2-{size}")
    for golden in golden_shards(size, 2):
        assert only(tmp_path.glob(f"*/{golden.name}")).read_bytes() == golden.read_bytes()


def test_a_set_of_format_1_is_repaired_as_format_1(tmp_path):
    copies = [Path(shutil.copy(golden, tmp_path)) for golden in golden_shards(5000)]
    copies[0].unlink(), rot(copies[1], hole(500, 100))
    assert only(fecstream.repair(tmp_path)).outcome == "repaired"
    assert [c.read_bytes() for c in copies] == [g.read_bytes() for g in golden_shards(5000)]


def sealed(data, number=0, offset=0, last=1):
    fields = struct.pack("<QQII", number, offset, len(data), last) + bytes(16)
    return xxhash.xxh3_128_digest(fields + data) + fields


def test_shards_of_format_2_are_as_the_document_says():
    data, shares = content(140_000), []
    for i, path in enumerate(golden_shards(140_000, 2)):
        stream = io.BytesIO(blob := path.read_bytes())
        version, length = struct.unpack_from("<HI", blob, 8)
        descriptor, depth = blob[38:][:length], up(length, 64)
        stream_id, _, body, interval, copies, short = struct.unpack_from("<8sIIHBB", descriptor)
        assert (version, stream_id, copies, short) == (2, sealed(data)[:8], 1, 0)
        assert descriptor[20:] == b"shard(2,2,%d,2)|rs(255,247,depth=4096)|frame(4096,crc32c)" % i
        mask, coded = hashlib.shake_128(descriptor).digest(28 + body), b""
        for frame in range(up(112 + 70_000, 4096) + 8):
            stream.read(38 + depth * (up(length, depth) + 32) if frame % interval == 0 else 0)
            plain = bytes(a ^ b for a, b in zip(stream.read(32 + body), mask, strict=False))
            assert plain[8:20] == struct.pack("<QI", frame, 2 * (56 + 70_000) + 1)
            coded += plain[28:]
        shares.append(coded[112:][:70_000])
        assert coded[:112] == sealed(sealed(data) + shares[-1]) + sealed(data)
        for word in coded[::4096], coded[4095::4096]:
            assert reedsolo.RSCodec(8).encode(word[:-8]) == word
    assert b"".join(shares[:2]) == data
    for word in list(map(bytes, zip(*shares, strict=True)))[::1000]:
        assert reedsolo.RSCodec(2).encode(word[:2]) == word


def test_shards_are_as_the_document_says():
    data, (k, m), shares = content(5000), SHARDS[5000], []
    header = sealed(data)
    for i, path in enumerate(golden_shards(5000)):
        stream = io.BytesIO(blob := path.read_bytes())
        length = int.from_bytes(blob[10:14], "little")
        descriptor, record = (
            blob[38:][:length],
            38 + up(length, 64) * (up(length, up(length, 64)) + 32),
        )
        stream_id, size, body, interval, copies, short = struct.unpack_from("<8sIIHBB", descriptor)
        assert (stream_id, size, copies, short) == (header[:8], up(len(data), k), 1, 1)
        assert descriptor[20:] == b"shard(3,2,%d)|frame(4096,crc32c)" % i
        mask, payload = hashlib.shake_128(descriptor).digest(28 + body), b""
        for frame in range(up(56 + size, body)):
            stream.read(record if frame % interval == 0 else 0)
            plain = bytes(a ^ b for a, b in zip(stream.read(32 + body), mask, strict=False))
            assert plain[8:20] == struct.pack("<QI", frame, 2 * size + 1)
            payload += plain[28:]
        assert (payload[:56], len(stream.read())) == (header, record)
        shares.append(payload[56:][:size])
    assert b"".join(shares[:k]) == data.ljust(k * size, b"\0")
    for word in list(map(bytes, zip(*shares, strict=True)))[::100]:
        assert reedsolo.RSCodec(m).encode(word[:k]) == word


@pytest.mark.parametrize(
    ("at", "value", "message"),
    [(16, 2, "upgrade"), (18, 9, "malformed"), (36, 250, "malformed"), (45, 255, "malformed")],
)
def test_a_newer_or_impossible_index_is_refused(tmp_path, at, value, message):
    indexes = fecstream.recover((GOLDEN / "v1-20000.parity").read_bytes()).data
    index = bytearray(indexes[: len(indexes) // 2])
    index[at] = value
    store(parity(file := store(tmp_path / "file", content(20_000))), fecstream.encode(index))
    assert message in str(only(fecstream.verify(file)))


@pytest.mark.parametrize(
    ("size", "shard"),
    [
        (2**30, "3,2,0"),
        (9, "3,2,5"),
        (9, "0,2,1"),
        (2**26, "3,2,0,1"),
        (9, "3,2,0,1"),
        (99, "3,2,0,0"),
        (99, "3,2,0,6"),
    ],
)
def test_an_impossible_shard_is_refused(tmp_path, size, shard):
    descriptor = Descriptor(bytes(8), size, 4096, 1, 1, False, f"shard({shard})|frame(4096,crc32c)")
    with pytest.raises(fecstream.FormatError, match="malformed or past the limits"):
        fecstream.join(store(tmp_path / "x", descriptor.record().tobytes()), io.BytesIO())


@pytest.mark.parametrize(("version", "message"), [(1, "not of its record's"), (3, "upgrade")])
def test_a_shard_of_another_version_is_refused(tmp_path, version, message):
    body = Descriptor(bytes(8), 99, 128, 1, 1, True, "shard(3,2,0,1)|frame(4096,crc32c)").pack()
    with pytest.raises(fecstream.FormatError, match=message):
        fecstream.join(store(tmp_path / "x", write_record(body, version).tobytes()), io.BytesIO())
