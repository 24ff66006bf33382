"""Stores, damaged or forged."""

import contextlib
import json
import logging
import struct
import zlib
from unittest import mock

import numpy as np

import fecstream
from fecstream.storage.places import place
from fecstream.storage.store.folder import StoreFolder
from fecstream_codecs.formats.store import placing
from fecstream_codecs.formats.store.api import GUEST
from fuzz.storage import scratch_folder
from stored import rot
from trees import Site, state

logging.getLogger("fecstream").addHandler(logging.NullHandler())

_PATHS = b"..", b"../out", b"/out", b"", b"link/out", b"d/./x", b"d", b"d/0/x", b"\xff", b"x" * 300


def store(choose):
    piece_size = choose.pick([64, 1000, 2**20])
    with scratch_folder() as home, mock.patch.object(placing, "PIECE_SIZE", piece_size):
        site, versions = _with_history(choose, home)
        if forged := choose.chance(0.6):
            choose.pick([_forge_fields, _forge_fields, _forge_bytes])(choose, site)
        for path in [*site.files(), *sorted(site.store.iterdir())]:
            if choose.chance(0.15):
                path.unlink() if choose.chance(0.3) else rot(path, choose.harm)
        before, seen = state(site.tree), set()
        for command in site.verify, site.repair, lambda: site.repair(revert=True), site.update:
            results = command()
            seen |= {result.to_dict()["outcome"] for result in results if str(result)}
            if not forged:
                _assert_no_wrong_bytes(site, results, before, versions, command == site.repair)
        assert str(site.inspect())
        with contextlib.suppress(fecstream.FecError):
            json.dumps([step.to_dict() for step in site.history()], allow_nan=False)
        assert sorted(path.name for path in home.rglob("*") if path.parent.name == "outside") == []
        assert sorted(path.name for path in home.iterdir()) == ["outside", "store", "tree"]
        return "+".join(sorted(seen & {"lost", "error", "repaired"}))


def _with_history(choose, home):
    site = Site(home)
    (home / "outside").mkdir(), (site / "link").symlink_to(home / "outside")
    for number in range(2 + choose.below(5)):
        site.edit(f"d/{number}", bytes([number]) + choose.data(12_000))
    site.protect(overhead=choose.pick(["14%", "1%", "100%"]))
    old = state(site.tree)
    site.edit("d/0", choose.harm((site / "d/0").read_bytes())), site.update()
    return site, (old, state(site.tree))


def _assert_no_wrong_bytes(site, results, before, versions, repairing):
    now = state(site.tree)
    for name, (_, facts) in now.items():
        known = [version[name][1] for version in (before, *versions) if name in version]
        assert facts in known, name
    for result in results if repairing else ():
        name = result.path.removeprefix(f"{site.tree}/")
        if name in now and result.outcome in ("clean", "repaired"):
            assert now[name] == versions[-1][name]


def _forge_fields(choose, site):
    folder = StoreFolder(place(site.store))
    manifest = folder.read_manifest()
    entries = manifest.entries
    assert len(entries.digests)
    for table in entries.facts, manifest.volumes, manifest.places:
        for name in table.dtype.names:
            column = table[name]
            if column.dtype.kind != "V" and choose.chance(0.1):
                raw, row = column.view(f"<u{column.itemsize}"), choose.below(len(table))
                raw[row] = choose.field(int(raw[row]), 8 * column.itemsize, 1)
    if choose.chance(0.3):
        entries.paths[1 + choose.below(len(entries) - 1)] = path = choose.pick(_PATHS)
        entries.targets[path] = b".."
    entries.piece_size = choose.field(entries.piece_size, 32, 0.05)
    manifest.generation = choose.field(manifest.generation, 64, 0.05)
    manifest.last_step = choose.field(manifest.last_step, 64, 0.05)
    if choose.chance(0.1):
        manifest.keep = choose.pick([0.0, -1.0, 1e308, float("nan")])
        manifest.mounts = [choose.pick(_PATHS)]
    if choose.chance(0.1):
        guest = choose.below(len(manifest.places) + 1), choose.below(3), choose.below(70_000)
        manifest.guests = np.array([guest], GUEST)
    if choose.chance(0.1):
        manifest.overhead = choose.pick([0.0, 1e-300, 4.0, 1e9, float("nan")])
    if choose.chance(0.1):
        manifest.excludes = [choose.pick([b"[", b"*", b"[z-a]", b"\xff", b"d", b"(*" * 50])]
    folder.commit(manifest)


def _forge_bytes(choose, site):
    """Inside sound containers, and for the most part inside sound tables."""
    paths = sorted(site.store.glob(choose.pick(["manifest*", "history*"])))
    for path in paths[:1]:
        data = fecstream.decode(path.read_bytes())
        starts = [at for at in range(8, len(data)) if data[at : at + 2] == b"\x78\x01"]
        at = choose.pick(starts)
        (length,) = struct.unpack_from("<Q", data, at - 8)
        try:
            table = bytearray(zlib.decompress(data[at : at + length]))
            table[choose.below(len(table))] = choose.below(256)
            packed = zlib.compress(table)
            data = data[: at - 8] + struct.pack("<Q", len(packed)) + packed + data[at + length :]
        except (zlib.error, IndexError):
            data = choose.harm(data)
        if choose.chance(0.3):
            data = choose.harm(data)
        for copy in paths:
            copy.write_bytes(fecstream.encode(data))
