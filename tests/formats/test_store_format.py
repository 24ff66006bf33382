"""A golden store, which is never regenerated, and docs/format.md against it."""

import hashlib
import io
import os
import shutil
import stat
import struct
import zlib

import numpy as np
import pytest
import reedsolo
import xxhash

import fecstream
from fecstream_codecs.formats.store import placing
from stored import THEN, hole, only, rot, store
from support import ROOT
from trees import Site, outcomes, state

GOLDEN = ROOT / "tests/golden/store"
SIZES = {"empty": 0, "large": 280_000, "a/one": 1, "a/piece": 1024, "a/b/né": 9000}


def content(name):
    return hashlib.shake_128(name.encode()).digest(SIZES[name])


def lay_out(site):
    """The tree after its one update, before which `large` had no hole and there was a `gone`."""
    for name in SIZES:
        store(site / name, content(name))
    site.edit("large", hole(2000, 10)(content("large")))
    (site / "a/link").symlink_to("../large"), (site / "a/void").mkdir()
    for folder in "a", "a/b", "a/void":
        (site / folder).chmod(0o750)
    return site


@pytest.fixture
def site(tmp_path):
    shutil.copytree(GOLDEN, tmp_path / "store")
    return lay_out(Site(tmp_path))


def test_the_golden_store_still_repairs_and_reverts(site):
    store(site / "ignored.tmp", b"")
    before = state(site.tree)
    assert outcomes(site.verify()) == {"clean": len(SIZES)}
    shutil.rmtree(site / "a"), rot(site / "large", "bsc(1e-4)")
    site.repair()
    assert state(site.tree) == before
    (site.store / "history-00000002.fec").unlink()
    site.repair(revert=True)
    assert ((site / "large").read_bytes(), (site / "gone").read_bytes()) == (
        content("large"),
        b"bye",
    )


def test_its_volumes_are_still_written(site):
    for path in site.volumes():
        path.unlink()
    site.repair()
    assert [path.read_bytes() for path in site.volumes()] == [
        path.read_bytes() for path in sorted(GOLDEN.glob("*.volume"))
    ]


class Reader(io.BytesIO):
    def fields(self, layout):
        return struct.unpack(layout, self.read(struct.calcsize(layout)))

    def table(self):
        return Reader(zlib.decompress(self.read(*self.fields("<Q"))))

    def columns(self, count, *kinds):
        table = self.table()
        return list(zip(*(table.fields("<" + kind * count) for kind in kinds), strict=True))

    def entries(self):
        size, count, length = self.fields("<IIQ")
        facts, names = self.columns(count, *"qqIII"), self.table().read()
        assert len(names) == length
        names, found = names.decode().split("\0"), {}
        for name, (file_size, time, mode, *_) in zip(names, facts, strict=False):
            digests = [self.read(16) for _ in range(0, file_size, size)]
            found[name] = file_size, time, mode, digests
        return size, found, names[count:-1]


def opened(name):
    return Reader(fecstream.decode((GOLDEN / name).read_bytes()))


def test_the_manifest_and_the_volumes_are_as_the_document_says(site):
    manifest = opened("manifest-2.fec")
    magic, version, generation, overhead, count, length = manifest.fields("<16sHQdII")
    assert (magic, version, generation, overhead) == (b"fecstream store\0", 1, 2, 0.14)
    assert (manifest.table().read(), length) == (b"/tree\0*.tmp", 11)
    size, entries, targets = manifest.entries()
    assert (entries["a/void"], targets) == ((0, 0, stat.S_IFDIR | 0o750, []), ["../large"])
    assert entries["a/one"][:3] == (1, THEN, stat.S_IFREG | 0o640)
    pieces = []
    for name, (file_size, *_, digests) in entries.items():
        data = (site / name).read_bytes() if file_size else b""
        pieces += (own := [data[at : at + size] for at in range(0, file_size, size)])
        assert digests == list(map(xxhash.xxh3_128_digest, own))
    volumes, places = manifest.columns(count, "16s", "I"), manifest.columns(len(pieces), "I", "I")
    assert (manifest.read(), count) == (b"", 2)
    for number, (name, volume_size) in enumerate(volumes):
        data = bytearray(volume_size)
        for piece, (volume, offset) in zip(pieces, places, strict=True):
            if volume == number:
                data[offset : offset + len(piece)] = piece
        blob = (GOLDEN / f"{name.hex()}.volume").read_bytes()
        copies, stamp, n, k, r, b, c = struct.unpack_from(
            "<19xB8sQBBII", fecstream.recover(blob).data
        )
        assert (copies, stamp, n) == (2, name[:8], volume_size)
        parity = blob[(len(blob) - r * b * c) // 2 :][: r * b * c]
        message = data.ljust(k * b * c, b"\0")[5 :: b * c]
        assert reedsolo.RSCodec(r).encode(message) == message + parity[5 :: b * c]


def test_the_history_is_as_the_document_says(site):
    step = opened("history-00000001.fec")
    magic, version, undid, count = step.fields("<16sHQI")
    assert (magic, version, undid) == (b"fecstream past\0\0", 1, 0)
    size, entries, _ = step.entries()
    now = (site / "large").read_bytes()
    pieces = [now[at : at + size] for at in range(0, len(now), size)]
    known = {xxhash.xxh3_128_digest(piece): piece for piece in pieces} | {bytes(16): b""}
    for digest, piece_size, base, length in step.columns(count, "16s", "I", "16s", "I"):
        kind, data = step.read(1), step.read(length - 1)
        if kind == b"\1":
            start = known[base].ljust(piece_size, b"\0")[:piece_size]
            data = bytes(a ^ b for a, b in zip(zlib.decompress(data), start, strict=True))
        known[digest] = data
    old = {name: b"".join(map(known.get, entry[3])) for name, entry in entries.items()}
    assert (old, step.read()) == ({"gone": b"bye", "large": content("large")}, b"")


def test_a_newer_store_is_refused_and_never_overwritten(site):
    data = bytearray(opened("manifest-0.fec").read())
    data[16] = 2
    (site.store / "manifest-1.fec").write_bytes(fecstream.encode(data))
    for results in site.verify(), site.protect(force=True):
        assert "upgrade" in str(only(results))


@pytest.mark.parametrize("seed", range(5))
def test_any_run_of_pieces_falls_on_all_volumes_alike(seed):
    chance = np.random.default_rng(seed)
    sizes = np.minimum(1024, (4000 ** chance.random(5000)).astype(np.int64))
    hands = placing.deal(sizes, [1] * (count := 2 + seed), 1024)
    assert sorted(np.concatenate(hands)) == list(range(len(sizes)))
    for hand in hands:
        own = np.zeros_like(sizes)
        own[hand] = sizes[hand]
        lead = np.cumsum(own - sizes / count)
        assert lead.max() - lead.min() < 4 * 1024


def shaken(name, start=b""):
    return start + hashlib.shake_128(name.encode()).digest(3000)[len(start) :]


@pytest.fixture(params=["v1", "v2"])
def with_history(request, tmp_path):
    """Step 1 edited f0 and deleted f1, 2 edited f0 again, 3 repaired f2, and 4 undid step 2.

    The release wrote v1. In v2, f10 to f13 were then lost, and a scrub moved their neighbours.
    """
    shutil.copytree(GOLDEN.with_name(f"store-history-{request.param}"), tmp_path / "store")
    site = Site(tmp_path)
    for number in range(2, 20):
        store(site / f"f{number}", shaken(f"f{number}"))
    site.edit("f0", shaken("f0", b"one"))
    return site


def test_golden_histories_still_list_and_revert(with_history):
    site = with_history
    listed = [(step.step, step.cause, step.files, step.complete) for step in site.history()]
    assert listed == [
        (1, "change", 2, True),
        (2, "change", 1, True),
        (3, "rot", 1, True),
        (4, "revert", 1, True),
    ]
    assert site.odd(site.repair(revert=True)) == {"f0": "repaired", "f1": "repaired"}
    assert [(site / name).read_bytes() for name in ("f0", "f1")] == [shaken("f0"), shaken("f1")]
    for name, step, start in ("f0", 4, b"two"), ("f2", 3, b"rot"):
        site.repair(name, revert=True, to=step)
        assert (site / name).read_bytes() == shaken(name, start)
    assert site.odd(site.verify()) == {}


def test_a_step_with_no_time_is_as_old_as_its_file(with_history):
    site, is_dated = with_history, with_history.inspect().facts["keep_seconds"] != 7 * 86400
    os.utime(site.store / "history-00000001.fec", ns=(THEN, THEN))
    assert (site.history()[0].time == THEN / 1e9) != is_dated


@pytest.mark.parametrize("with_history", ["v2"], indirect=True)
def test_guests_still_mend_the_volume_that_they_left(with_history):
    for name in "f10", "f11":
        (with_history / name).unlink()
    assert with_history.odd(with_history.repair()) == {"f10": "repaired", "f11": "repaired"}
    assert (with_history / "f10").read_bytes() == shaken("f10")


def test_the_annex_and_the_second_kind_of_step_are_as_the_document_says():
    manifest = opened("../store-history-v2/manifest-0.fec")
    _, version, _, _, count, _ = manifest.fields("<16sHQdII")
    manifest.table()
    pieces = sum(len(entry[3]) for entry in manifest.entries()[1].values())
    volumes, places = manifest.columns(count, "16s", "I"), manifest.columns(pieces, "I", "I")
    keep, last_step, listed, count, length = manifest.fields("<dQqII")
    assert (version, keep, last_step, listed > THEN) == (1, 30 * 86400, 4, True)
    assert (manifest.table().read(), length) == (b"", 0)
    guests = manifest.columns(count, "q", "I", "I")
    assert (manifest.read(), len(volumes), count) == (b"", 2, pieces - 4 * 3)
    assert all(places[piece][0] != volume for piece, volume, _ in guests)
    for number, cause in (2, 0), (3, 2**64 - 1), (4, 2):
        step = opened(f"../store-history-v2/history-{number:08}.fec")
        _, version, time, count = step.fields("<16sHQI")
        assert (version, time > listed, len(step.entries()[1])) == (2, True, 1)
        assert step.columns(1, "Q") == [(cause,)]
        lengths = [row[3] for row in step.columns(count, "16s", "I", "16s", "I")]
        assert sum(lengths) == len(step.read())
