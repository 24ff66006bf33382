"""What every kind of place must do. tests/production runs all this on SeaweedFS too."""

import errno
import io
import multiprocessing
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import fecstream
from fecstream.files import BusyError
from fecstream.storage.places import leases, place
from storage.spots import on
from stored import only, outcomes
from support import eventually, flipped, random_bytes
from trees import Site

DATA = random_bytes(100_000)


def write(url, data, overwrite=False):
    with place(url).create(overwrite) as out:
        out.write(data)


WRITABLE = on("disk", "memory", "s3", "sftp", "ftp")
LEASED = on("memory", "s3", "sftp", "ftp")


def test_reading(spot):
    file = place(spot.put("sub/file", DATA))
    with file.open() as source:
        assert source.size == len(DATA)
        for start, size in (0, 10), (70_000, 20_000), (99_990, 10), (0, len(DATA)):
            assert source.read(start, size).tobytes() == DATA[start : start + size]
    assert (source.modified is not None) == file.abilities.times
    assert not file.abilities.times or abs(source.modified / 1e9 - time.time()) < 60
    assert place(spot.put("empty", b"")).version().size == 0


def test_files_folders_and_what_is_neither(spot):
    for name in "b", "a", "sub/c":
        spot.put(name, b"data")
    assert place(spot.url).listing()[:3] == (["a", "b"], [], ["sub"])
    places = [place(spot / name) for name in ("a", "sub/", "none", "none/deeper")]
    assert [p.is_file() for p in places] == [True, False, False, False]
    assert [p.is_folder() for p in places] == [False, True, False, False]
    for absent in places[2:]:
        with pytest.raises(FileNotFoundError) as caught:
            absent.open()
        assert caught.value.filename == absent.name


def test_a_place_that_cannot_write_says_so(spot):
    if place(spot.url).abilities.writes:
        write(spot / "new", DATA)
        assert (spot.names(), spot.get("new")) == (["new"], DATA)
    else:
        with pytest.raises(OSError, match="can only be read") as caught:
            write(spot / "new", DATA)
        assert (caught.value.errno, spot.names()) == (errno.EROFS, [])


@pytest.mark.parametrize("name", ["a b#c?d::e[1]*%41é.fec", "x@y.org"])
@WRITABLE
def test_names_are_taken_as_they_are(spot, name):
    write(spot / name, b"one")
    place(spot / name).rename(place(spot / f"{name}2"))
    assert place(spot.url).listing().files == [f"{name}2"]
    assert place(spot / f"{name}2").version().size == 3


@WRITABLE
def test_a_file_appears_whole_or_not_at_all(spot):
    file = place(spot.put("file", b"old"))
    with pytest.raises(KeyError), file.create(overwrite=True) as out:  # noqa: PT012
        out.write(DATA)
        raise KeyError
    with pytest.raises(FileExistsError):
        write(spot / "file", b"new")
    with pytest.raises(FileExistsError), place(spot / "late").create(overwrite=False):
        spot.put("late", b"theirs")
    assert [spot.get(name) for name in spot.names()] == [b"old", b"theirs"]


@WRITABLE
def test_a_file_that_has_changed_is_not_succeeded(spot):
    file = place(spot.put("file", b"old"))
    with pytest.raises(BusyError), file.rewrite(file.open()):
        spot.put("file", b"an edit")
    assert (spot.names(), spot.get("file")) == (["file"], b"an edit")


@WRITABLE
def test_renaming_and_removing(spot):
    place(spot / "x/y").make_folder()
    one, two, three = (place(spot.put(f"x/y/{n}", n.encode())) for n in "123")
    one.rename(two)
    three.remove()
    assert (spot.names(), spot.get("x/y/2")) == (["x/y/2"], b"1")


def test_a_container_is_checked_and_repaired(spot):
    blob = fecstream.encode(DATA)
    spot.put("sub/x.fec", flipped(blob, [9000]))
    assert outcomes(fecstream.verify(spot.url)) == ["repairable"]
    if place(spot.url).abilities.writes:
        assert outcomes(fecstream.repair(spot.url)) == ["repaired"]
        assert (spot.names(), spot.get("sub/x.fec")) == (["sub/x.fec"], blob)
    else:
        assert "can only be read" in str(only(fecstream.repair(spot.url)))


@WRITABLE
def test_rot_under_a_sidecar_is_repaired_where_times_show_that_it_is_rot(spot):
    url = spot.put("file", DATA)
    fecstream.protect(url)
    if spot.kind in ("memory", "s3"):  # To damage an object is to give it a new time.
        spot.put("file", flipped(DATA, [5]))
        assert outcomes(fecstream.repair(url, force=True)) == ["repaired"]
    else:
        before = (file := spot.folder / "file").stat()
        file.write_bytes(flipped(DATA, [5]))
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
        expected = "repaired" if place(url).abilities.times else "changed"
        assert outcomes(fecstream.repair(url)) == [expected]
        fecstream.repair(url, force=True)
    assert (spot.get("file"), outcomes(fecstream.verify(url))) == (DATA, ["clean"])


@WRITABLE
def test_shards(spot):
    fecstream.split(io.BytesIO(DATA), spot / "set", k=2, m=1)
    first = spot.get(name := spot.names()[0])
    place(spot / name).remove()
    assert outcomes(fecstream.repair(spot / "set")) == ["repaired"]
    assert spot.get(name) == first


@pytest.mark.slow
@on("sftp")
def test_a_locked_store_can_be_sent_to_other_processes(spot, tmp_path):
    site = Site(tmp_path, spot / "store").fill(count=20, largest=2000)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert site.protect(executor=pool)[-1].outcome == "protected"
    assert set(outcomes(site.verify())) == {"clean"}


@WRITABLE
def test_a_store(spot, tmp_path):
    site = Site(tmp_path, spot / "store").fill(count=20, largest=2000)
    site.protect(overhead="50%")
    data = (file := site / "d3/f3").read_bytes()
    file.unlink()
    assert "repaired" in outcomes(site.repair())
    assert file.read_bytes() == data
    if place(site.store).abilities.modes:
        assert (spot.folder / "store").stat().st_mode & 0o777 == 0o700


@on("disk", "sftp", "ftp")
def test_the_repair_of_a_link_never_replaces_the_link(spot):
    blob = fecstream.encode(DATA)
    spot.put("elsewhere/x.fec", flipped(blob, [9000]))
    (spot.folder / "link.fec").symlink_to("elsewhere/x.fec")
    result = only(fecstream.repair(link := spot / "link.fec"))
    if place(link).abilities.links:
        assert (result.outcome, spot.get("elsewhere/x.fec")) == ("repaired", blob)
        assert place(link).is_link()
    else:
        assert (result.outcome, "symbolic link" in result.details) == ("error", True)
    assert (spot.folder / "link.fec").is_symlink()


def dead_holder():
    with subprocess.Popen([sys.executable, "-Sc", ""]) as process:
        return f"{socket.gethostname()} {process.pid} 0123456789abcdef {int(time.time())}".encode()


@pytest.mark.parametrize("before", ["free", "stale"])
@WRITABLE
def test_of_several_that_reach_a_lock_together_one_gets_it(spot, before):
    if before == "stale":
        spot.put("lock", b"elsewhere 1 0123456789abcdef 1000")
    start, end = threading.Barrier(3, timeout=60), threading.Barrier(3, timeout=60)

    def contend(_):
        start.wait()
        try:
            with place(spot / "lock").lock():
                end.wait()
        except BusyError:
            end.wait()
            return "refused"
        return "held"

    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(contend, range(3))) == ["held", "refused", "refused"]
    assert spot.names() == (["lock"] if spot.kind == "disk" else [])


@LEASED
def test_a_lock_has_the_form_that_earlier_releases_read_and_write(spot):
    lock = place(spot.put("lock", f"elsewhere 1 0123456789abcdef {int(time.time())}".encode()))
    with pytest.raises(BusyError), lock.lock():
        pass
    spot.put("lock", dead_holder())
    spot.put("lock-0000000000000000", dead_holder())
    with lock.lock():
        host, pid, _, renewed = spot.get("lock").decode().split()
    assert (host, int(pid)) == (socket.gethostname(), os.getpid())
    assert abs(int(renewed) - time.time()) < 60
    assert spot.names() == []


@pytest.mark.slow
@LEASED
def test_a_lock_is_renewed_until_it_is_lost(spot, monkeypatch):
    monkeypatch.setattr(leases, "_RENEWAL", 0.02)
    with place(spot / "lock").lock():
        later = time.time() + 100
        monkeypatch.setattr(leases, "time", SimpleNamespace(**vars(time) | {"time": lambda: later}))
        eventually(lambda: int(spot.get("lock").split()[3]) == int(later))
    monkeypatch.setattr(leases, "_RENEWAL", 60)
    with place(spot / "lock").lock() as check:
        spot.put("lock", theirs := f"elsewhere 1 token {int(time.time())}".encode())
        with pytest.raises(BusyError):
            check(fresher_than=0)
    assert spot.get("lock") == theirs
