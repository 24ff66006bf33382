"""Advice that works, other programs' files, and the calls that other systems need."""

import errno
import os
import re

import numcodecs
import numpy as np
import pytest
import zarr

import fecstream
from fecstream import file_calls
from stored import only, outcomes, rot, store
from support import cli, flipped, random_bytes


@pytest.mark.parametrize("size", [438, 3000, 200_000])
@pytest.mark.parametrize("share", [0.4, 1, 1.2])
def test_the_advice_on_a_replaced_file_works(tmp_path, size, share):
    fecstream.protect(file := store(tmp_path / "file", random_bytes(size)))
    rot(file, lambda _: random_bytes(int(size * share), 1))
    result = only(fecstream.scrub(tmp_path, repair=True).results)
    assert result.outcome in ("changed", "lost")
    if result.outcome == "lost" and share != 1:
        assert "`protect -f`" in str(only(fecstream.protect(tmp_path, update=True)))
    (flag,) = re.findall(r"`protect (\S+)`", str(result))
    fecstream.protect(file, update=flag == "--update", force=flag == "-f")
    assert only(fecstream.verify(file)).outcome == "clean"
    assert file.read_bytes() == random_bytes(int(size * share), 1)


LAYOUTS = {
    "chunks": {},
    "dots": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "shards": {"shards": (40, 40)},
    "format 2": {"zarr_format": 2},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_zarr_chunk_with_nothing_left_is_lost(tmp_path, layout):
    codec = {"name": "fecstream", "configuration": {}}
    codec = numcodecs.get_codec({"id": "fecstream"}) if layout == "format 2" else codec
    array = zarr.create_array(
        tmp_path / "a",
        shape=(80, 80),
        chunks=(20, 20),
        dtype="f8",
        compressors=[codec],
        **LAYOUTS[layout],
    )
    array[:] = np.random.default_rng(0).random((80, 80))
    chunks = sorted(p for p in tmp_path.rglob("*[0-9]") if p.is_file())
    assert fecstream.scrub(tmp_path).counts["clean"] == len(chunks)
    rot(chunks[0], lambda data: bytes(len(data))), rot(chunks[1], lambda _: b"")
    rot(chunks[2], lambda data: flipped(data, [len(data) - 20], 1))
    found = fecstream.scrub(tmp_path, repair=True)
    lost = {result.path for result in found.results if result.outcome == "lost"}
    assert (lost, found.worst_margin) == (set(map(str, chunks[: 2 + (layout == "shards")])), 0)
    assert only(fecstream.verify(chunks[0])).outcome == "lost"


def test_the_chunks_of_other_arrays_are_only_unprotected(tmp_path):
    zarr.create_array(tmp_path / "a", shape=(9,), dtype="i4")[:] = 7
    store(tmp_path / "b/zarr.json", b"[[[no json"), store(tmp_path / "b/c/0", b"")
    assert set(outcomes(fecstream.verify(tmp_path))) == {"unprotected"}


def test_par2_s_files_are_named_as_such(tmp_path):
    file = store(tmp_path / "set.par2", b"PAR2\0PKT" + random_bytes(500))
    assert "`par2 verify`" in cli("verify", file, expect=2).messages
    result = only(fecstream.verify(tmp_path))
    assert (result.outcome, "par2's" in str(result)) == ("unprotected", True)


def test_the_metrics_keep_their_mode(tmp_path):
    metrics = store(tmp_path / "m.prom", b"", 0o644)
    cli("scrub", tmp_path, "--metrics", metrics, umask=0o077)
    assert (metrics.stat().st_mode & 0o777, metrics.stat().st_size > 0) == (0o644, True)


def test_scrub_takes_its_folders_under_either_name(tmp_path):
    store(tmp_path / "a", b"a")
    assert fecstream.scrub(folders=[tmp_path]).counts == fecstream.scrub(folder=tmp_path).counts
    with pytest.raises(TypeError):
        fecstream.scrub()


def test_an_append_locks_a_descriptor_that_can_write(tmp_path, monkeypatch):
    fcntl = pytest.importorskip("fcntl")
    file, flock, locked = store(tmp_path / "a.fec", fecstream.encode(b"a")), fcntl.flock, []

    def as_on_nfs(descriptor, how):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        flock(descriptor, how), locked.append(descriptor)

    monkeypatch.setattr(fcntl, "flock", as_on_nfs)
    with fecstream.open(file, "ab") as out:
        out.write(b"b")
        with pytest.raises(OSError, match="in use"):
            fecstream.open(file, "ab")
    assert (fecstream.decode(file.read_bytes()), len(locked)) == (b"ab", 1)


@pytest.mark.parametrize("offered", [True, False])
def test_macos_is_asked_to_empty_the_drive_s_cache(monkeypatch, offered):
    fcntl = pytest.importorskip("fcntl")
    calls = []

    def control(file, command):
        calls.append(command)
        if not offered:
            raise OSError(errno.ENOTSUP, "as on SMB")

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda file: calls.append("fsync"))
    file_calls.sync(0)
    assert calls == ([51] if offered else [51, "fsync"])


@pytest.mark.parametrize(("code", "outcome"), [(errno.EIO, "error"), (errno.EINVAL, "protected")])
def test_a_folder_that_fails_to_sync_is_reported(tmp_path, monkeypatch, code, outcome):
    def fsync(file):
        if os.path.isdir(f"/dev/fd/{file}"):  # noqa: PTH112
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    assert only(fecstream.protect(store(tmp_path / "a", b"a"))).outcome == outcome
