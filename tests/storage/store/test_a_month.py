"""Thirty nights of the real command, on a copy of a real tree: numba's package."""

import os
import random
import shutil
import signal
import subprocess
import sys

import numba
import pytest

from stored import rot
from support import flipped
from trees import Site

ROT, KILLED, DELETED = (3, 9, 10, 15, 22, 29), 15, 26
UNMOUNTED, OVERWRITTEN = (9, 10), (20, 21)
# The command, killed when its new volumes and its step are written, but not its manifest.
MORTAL = """
import os, signal
from fecstream.cli.main import main
from fecstream.storage.store.folder import StoreFolder
StoreFolder.commit = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
main()
"""


class Month(Site):
    def __init__(self, home):
        super().__init__(home)
        caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(numba.__path__[0], self.tree, ignore=caches, dirs_exist_ok=True)
        self.chance, self.meant, self.rotten = random.Random(1), self.contents(), set()
        self.settled = set(self.meant)
        """The files that nothing has happened to since the last good night."""

    def contents(self):
        return {path: path.read_bytes() for path in self.files()}

    def pick(self):
        there = (path for path in sorted(self.settled) if path.exists())
        path = self.chance.choice([path for path in there if 100 < len(self.meant[path]) < 200_000])
        self.settled.remove(path)
        return path

    def write(self, path, data):
        path.parent.mkdir(exist_ok=True), path.write_bytes(data)
        self.meant[path] = data

    def day(self, number):
        for path in [self.pick() for _ in range(3)]:
            self.write(path, self.meant[path] + b"# edited\n")
        self.write(self / f"diary/{number}", self.chance.randbytes(20_000))
        (gone := self.pick()).unlink(), self.meant.pop(gone)
        moved = self.pick()
        self.meant[moved.rename(moved.with_name(f"moved-{number}"))] = self.meant.pop(moved)

    def rot_a_file(self):
        rot(path := self.pick(), lambda data: flipped(data, [len(data) // 2], 1))
        self.rotten.add(path)

    def kill_a_night(self):
        command = sys.executable, "-c", MORTAL, "maintain", self.tree, "--store", self.store
        assert subprocess.run(command).returncode == -signal.SIGKILL


@pytest.mark.slow
def test_thirty_nights(tmp_path):
    site, disk, backup = Month(tmp_path), tmp_path / "disk", tmp_path / "backup"
    site.run("protect")
    for night in range(1, 31):
        if night == OVERWRITTEN[0]:
            shutil.copytree(site.tree, backup)
            for path in site.files():
                path.write_bytes(site.chance.randbytes(path.stat().st_size))
        if night == UNMOUNTED[0]:
            (site / "tests").rename(disk), (site / "tests").mkdir()
        if night == DELETED:
            for path in sorted(site.files(), key=os.path.getsize)[100:250]:
                path.unlink()
        if night in ROT:
            site.rot_a_file()
        if night not in (*OVERWRITTEN, DELETED):
            site.day(night)

        if night == KILLED:
            site.kill_a_night()
        elif night in (*UNMOUNTED, *OVERWRITTEN, DELETED):
            before = {path: path.read_bytes() for path in site.volumes()}
            said = "\n".join(site.run("maintain", "-q", expect=4).lines)
            assert all(words in said for words in ("more has changed", "to accept", "to restore"))
            assert all(path.read_bytes() == data for path, data in before.items())
        else:
            ran = site.run("maintain", "-q")
            mended = {site.tree.parent / line.partition(": repaired: ")[0] for line in ran.lines}
            assert (mended, ran.messages) == (site.rotten, ""), night
            assert site.contents() == site.meant, night
            site.rotten, site.settled = set(), set(site.meant)

        if night == UNMOUNTED[-1]:
            (site / "tests").rmdir(), disk.rename(site / "tests")
        if night == OVERWRITTEN[-1]:
            shutil.copytree(backup, site.tree, dirs_exist_ok=True)
        if night == DELETED:
            site.run("repair")
    assert (site.contents(), site.odd(site.verify())) == (site.meant, {})
