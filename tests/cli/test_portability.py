"""The commands, in a Python that lacks every name which only Linux, or only Unix, has."""

import os
import pty
import subprocess
import sys

import pytest

from stored import hole, rot, snapshot, store
from support import FECSTREAM, cli, random_bytes

WITHOUT_LINUX = """
import ctypes, mmap, os, runpy, signal, sys
import numba, typer  # They look at the system once, and have their own ways on the others.

for module, names in {
    os: "preadv pread pwrite fchown fchmod chown memfd_create O_TMPFILE listxattr getxattr "
    "setxattr sched_getaffinity posix_fadvise fdatasync major minor getuid geteuid",
    signal: "SIGHUP SIGPIPE SIGURG",
    mmap: "MADV_HUGEPAGE",
}.items():
    for name in names.split():
        delattr(module, name)
sys.modules["fcntl"] = sys.modules["resource"] = None
load = ctypes.CDLL
ctypes.CDLL = lambda name, *more, **options: load(name + "", *more, **options)
runpy.run_module("fecstream", run_name="__main__")
"""
DATA = random_bytes(3_000_000)


@pytest.mark.slow
def test_the_commands_need_nothing_of_linux(tmp_path):
    def run(*words, **options):
        command = [sys.executable, "-c", WITHOUT_LINUX, *words]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, **options)
        assert result.returncode == 0, result.stderr.decode()
        return result.stdout

    file = store(tmp_path / "tree" / "file", DATA)
    assert run("decode", input=run("encode", input=DATA)) == DATA
    run("encode", file)
    run("split", file, "-k2", "-m1", "-o", "tree")
    run("protect", file)
    run("protect", "tree", "--store", "store")
    whole = {path: facts[0] for path, facts in snapshot(file.parent).items()}
    for repair in ["scrub", "--repair", "tree"], ["repair", "tree", "--store", "store"]:
        for name in "file", "file.fec", "file.00.shard":
            rot(file.with_name(name), hole(100_000, 20_000))
        run(*repair)
        assert {path: facts[0] for path, facts in snapshot(file.parent).items()} == whole
    assert run("join", "tree") == DATA


@pytest.mark.parametrize(
    ("words", "expected"), [("fecstream sc", b"scrub"), ("fecstream repair --dr", b"--dry-run")]
)
def test_shell_completion(words, expected):
    asking = {
        "_FECSTREAM_COMPLETE": "complete_bash",
        "COMP_WORDS": words,
        "COMP_CWORD": str(words.count(" ")),
    }
    assert cli(env=os.environ | asking).stdout.split() == [expected]


def test_protecting_a_large_file_shows_bytes_and_their_rate(tmp_path):
    with (file := tmp_path / "large").open("wb") as opened:
        opened.truncate(400 * 2**20)
    ours, theirs = pty.openpty()
    command, shown = [*FECSTREAM, "protect", "--overhead", "1%", file], b""
    with subprocess.Popen(
        command, stderr=theirs, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        with pytest.raises(OSError, match="Input/output error"):  # noqa: PT012
            while True:
                shown += os.read(ours, 65536)
    os.close(ours)
    assert b"/400.0 MiB" in shown
