"""Files that are gone are written once, in place, and no mishap on the way leaves anything."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from fecstream import file_calls
from fecstream.storage.store import reading, volumes
from fecstream.storage.store.spool import Spool
from fecstream_codecs.formats.store import placing
from stored import hole, rot
from support import random_bytes
from trees import outcomes, state

pytestmark = pytest.mark.skipif(not hasattr(os, "O_TMPFILE"), reason="files need names here")
GONE = 5 * 4321


@pytest.fixture
def before(site, monkeypatch):
    """The tree, in two volumes, before it lost a folder of five files."""
    monkeypatch.setattr(reading, "_WORTH_THREADS", 0)
    site.even(folders=16, files=5, size=4321).protect(overhead=0.3)
    (site / "d03/f2").chmod(0o640), site.update()
    whole = state(site.tree)
    shutil.rmtree(site / "d03")
    return whole


@pytest.fixture
def written(before, monkeypatch):
    """The bytes that go to the spool, and to any file."""
    counts, put, write_at = {"spool": [], "files": []}, Spool.put, file_calls.write_at

    def spooling(spool, patch):
        counts["spool"].append(len(patch))
        return put(spool, patch)

    def writing(file, view, offset):
        counts["files"].append(len(view))
        return write_at(file, view, offset)

    monkeypatch.setattr(Spool, "put", spooling)
    monkeypatch.setattr(file_calls, "write_at", writing)
    return lambda: {name: sum(sizes) for name, sizes in counts.items()}


def open_in(folder):
    with os.scandir("/proc/self/fd") as links:
        return [name for link in links if (name := os.path.realpath(link)).startswith(str(folder))]


@pytest.mark.parametrize("is_sent", [False, True])
def test_what_is_rebuilt_is_written_once(site, before, written, is_sent):
    with ThreadPoolExecutor(2) as pool:
        assert outcomes(site.repair(executor=pool if is_sent else None))["repaired"] == 5
    assert written() == {"spool": 0, "files": GONE}
    assert state(site.tree) == before


def test_a_run_that_restores_nothing_writes_nothing(site, written):
    site.repair(dry_run=True), site.scrub(), site.verify()
    assert written() == {"spool": 0, "files": 0}


def test_a_copy_elsewhere_opens_nothing_in_the_tree(site, before, monkeypatch, tmp_path):
    folders, opener = [], file_calls.open_unnamed
    monkeypatch.setattr(file_calls, "open_unnamed", lambda *a: folders.append(a[0]) or opener(*a))
    site.repair("d03", output=tmp_path / "copy")
    assert set(folders) == {tmp_path / "copy"}
    assert (tmp_path / "copy/f2").read_bytes() == before["d03/f2"][1][0]


SHORTAGES = {
    "descriptors": (file_calls, "spare_descriptors", lambda: 2),
    "room": (shutil, "disk_usage", lambda _, real=shutil.disk_usage: real("/")._replace(free=9000)),
}


@pytest.mark.parametrize("shortage", SHORTAGES)
def test_files_that_get_no_draft_wait_in_the_spool(site, before, written, monkeypatch, shortage):
    monkeypatch.setattr(*SHORTAGES[shortage])
    site.repair()
    assert written() == {"spool": 3 * (4321 + 5), "files": GONE}
    assert state(site.tree) == before


def test_zeros_come_back_as_holes(site, monkeypatch):
    monkeypatch.setattr(placing, "PIECE_SIZE", 65536)
    site.even(folders=1).edit("sparse", bytes(100_000) + random_bytes(100) + bytes(300_000))
    site.protect(overhead="400%")
    whole = state(site.tree)
    (site / "sparse").unlink(), site.repair()
    assert state(site.tree) == whole
    assert 512 * (site / "sparse").stat().st_blocks < 65536


@pytest.mark.parametrize("failures", [3, 10**6])
def test_a_disk_that_fills_up_beside_rotten_parity(site, before, monkeypatch, failures):
    """Half of a piece is written each time. If room is made in time, the run still succeeds."""
    damaged, write_at, calls = state(site.tree), file_calls.write_at, []
    rot(site.volumes()[0], hole(15_000, 8, noise=True))

    def filling(file, view, offset):
        if os.path.realpath(f"/proc/self/fd/{file}").startswith(str(site.tree)):
            calls.append(file)
            if 4 < len(calls) <= 4 + failures:
                write_at(file, view[: len(view) // 2], offset)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write_at(file, view, offset)

    with monkeypatch.context() as patch:
        patch.setattr(file_calls, "write_at", filling)
        errors = [result for result in site.repair() if result.outcome == "error"]
    assert bool(errors) == (failures > 3)
    assert all("No space" in str(result) for result in errors)
    assert damaged.items() <= state(site.tree).items() <= before.items()
    assert not open_in(site.tree)
    site.repair()
    assert state(site.tree) == before


def test_a_piece_that_is_spoilt_on_its_way_never_gets_a_name(site, before, monkeypatch):
    examine = volumes.Check._examine

    def spoiling(*arguments):
        next(iter((findings := examine(*arguments)).copies.values()))[7] ^= 1
        return findings

    monkeypatch.setattr(volumes.Check, "_examine", spoiling)
    assert site.odd(site.repair())["d03/f0"] == "changed"
    assert "d03/f0" not in state(site.tree)
    assert state(site.tree).items() <= before.items()


def test_a_file_that_only_one_volume_can_rebuild_leaves_nothing(site, before):
    damaged = state(site.tree)
    site.volumes()[0].unlink()
    assert site.odd(site.repair())["d03/f0"] == "lost"
    assert state(site.tree) == damaged
    assert not open_in(site.tree)


KILLED = """
import os, signal, sys, fecstream
from fecstream.storage.store.survey import Survey
note = Survey.note
Survey.note = lambda *arguments: (note(*arguments), os.kill(os.getpid(), signal.SIGKILL))
fecstream.repair(sys.argv[1], store=sys.argv[2])
"""


def test_a_kill_between_two_volumes_leaves_nothing(site, before):
    rot(site / "d09/f1", hole(5, 3, noise=True))
    damaged = state(site.tree), state(site.store)
    killed = subprocess.run([sys.executable, "-c", KILLED, site.tree, site.store], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert (state(site.tree), state(site.store)) == damaged
    site.repair()
    assert state(site.tree) == before
