"""A repair that is cut short, or that meets a second fault, leaves and says what is true."""

import os
import resource
import shutil
import signal
import stat
import subprocess
import sys

import pytest

from stored import hole, only, rot
from support import cli, random_bytes
from trees import state

KILLED_AT_A_NAME = """
import os, signal, sys, fecstream
from fecstream import file_calls
give = file_calls.give_name
file_calls.give_name = lambda *arguments: (give(*arguments), os.kill(os.getpid(), signal.SIGKILL))
fecstream.repair(sys.argv[1], store=sys.argv[2])
"""


@pytest.mark.skipif(not hasattr(os, "O_TMPFILE"), reason="files need names here")
@pytest.mark.parametrize("mode", [0o700, 0o2775, 0o1777])
def test_a_kill_leaves_no_draft_and_no_folder_with_other_rights(site, mode):
    folder, owner = site.even() / "d03", (1234, 99) if os.geteuid() == 0 else (-1, -1)
    os.chown(folder, *owner), folder.chmod(mode)
    site.protect(overhead=0.3)
    whole, rights = state(site.tree), folder.stat()
    shutil.rmtree(folder)
    command = [sys.executable, "-c", KILLED_AT_A_NAME, site.tree, site.store]
    killed = subprocess.run(command, check=False)
    assert (killed.returncode, os.listdir(folder)) == (-signal.SIGKILL, ["f0"])
    site.repair()
    now = folder.stat()
    assert (stat.S_IMODE(now.st_mode), now.st_uid, now.st_gid) == (mode, *rights[4:6])
    assert state(site.tree) == whole


def test_a_folder_that_is_only_partly_back_is_not_called_repaired(site):
    site.even(folders=2, files=30, size=100).edit("d01/f15-large", random_bytes(200_000))
    site.protect(overhead="300%")
    shutil.rmtree(site / "d01")

    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    run = cli("repair", site.tree, "--store", site.store, expect=2, preexec_fn=small_files_only)
    assert "d01" not in run.stdout.decode()
    assert "f15-large: File too large" in run.messages
    assert "d01: the folder had gone, with 31 files: 1 error, 30 repaired" in run.messages


@pytest.mark.parametrize("places", [(1, 4, 7), (4, 4, 7), (4, 4, 4)])
def test_copies_of_the_manifest_make_up_for_each_others_holes(site, places):
    site.even(folders=20, files=100, size=10).protect()
    whole, copies = state(site.tree), sorted(site.store.glob("manifest*"))
    written = copies[0].read_bytes()
    for copy, tenths in zip(copies, places, strict=True):
        rot(copy, hole(len(written) * tenths // 10, len(written) // 5))
    (site / "d03/f0").unlink()
    if len(set(places)) == 1:
        assert "no copy" in str(only(site.repair()))
        return
    site.repair()
    assert state(site.tree) == whole
    assert [copy.read_bytes() for copy in copies] == [written] * 3
