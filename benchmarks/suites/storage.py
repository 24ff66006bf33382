"""Whole commands beside par2cmdline-turbo. Files go to TMPDIR."""

import compileall
import importlib.metadata
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fecstream
import fecstream_codecs
from benchmarks.measure import MIB, Row, random_bytes

FECSTREAM = sys.executable, "-m", "fecstream"
# The peak of a process that this one started would include this one's, from before the exec.
MEASURED = (
    "import atexit, re, runpy, sys\n"
    "peak = lambda: re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]\n"
    "atexit.register(lambda: print(peak()))\n"
    "runpy.run_module('fecstream', run_name='__main__')"
)


def par2():
    """The binary itself, since its launcher would add Python's start-up to the peer's time."""
    found = (file.locate() for file in importlib.metadata.files("par2cmdline-turbo"))
    return max((path for path in found if path.name == "par2"), key=os.path.getsize)


def timed(*command, before=lambda: None, rounds=2):
    best = float("inf")
    for _ in range(rounds):
        before()
        os.sync()  # Neither pays for what the other left to write.
        started = time.perf_counter()
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        best = min(best, time.perf_counter() - started)
    return best


def write(path, mebibytes):
    with path.open("wb") as file:
        for seed in range(0, mebibytes, 64):
            file.write(random_bytes(64 * MIB, seed))
    return path


def punch(path):
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(100 * MIB + 1)
        file.write(bytes(32 * MIB))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def beside_par2(folder):
    file, peer = write(folder / "data", 512), par2()

    def clear(pattern):
        return lambda: [path.unlink() for path in folder.glob(pattern)]

    def row(work, ours, theirs, name, target):
        return Row(f"{work}, 512 MiB", ours, f"par2 {name}", theirs, target, "s", at_most=True)

    create = timed(peer, "create", "-q", "-r14", file, before=clear("*.par2"))
    encode = timed(*FECSTREAM, "encode", file, before=clear("*.fec"))
    yield row("`encode`", encode, create, "create", 0.75)
    protect = timed(*FECSTREAM, "protect", file, before=clear("*.parity"))
    yield row("`protect`", protect, create, "create", 0.75)
    verify = timed(peer, "verify", "-q", f"{file}.par2")
    yield row("`verify` with a sidecar", timed(*FECSTREAM, "verify", file), verify, "verify", 1)
    container = timed(*FECSTREAM, "verify", f"{file}.fec")
    yield row("`verify` of a container", container, verify, "verify", 1)
    ours = timed(*FECSTREAM, "repair", file, before=lambda: punch(file))
    theirs = timed(
        peer, "repair", "-q", f"{file}.par2", before=lambda: (clear("*.1")(), punch(file))
    )
    yield row("`repair` of a 32 MiB hole", ours, theirs, "repair", 0.5)


def growth(folder):
    def cost(*arguments):
        os.sync()
        started = time.perf_counter()
        command = sys.executable, "-c", MEASURED, *arguments, "-q"
        peak = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        return time.perf_counter() - started, int(peak) / 1024

    costs = []
    for mebibytes in 512, 5120:
        file = write(folder / f"{mebibytes}", mebibytes)
        protect = cost("protect", file)
        punch(file)
        costs.append({"protect": protect, "repair": cost("repair", file)})
    for work, (seconds, peak) in costs[1].items():
        small = costs[0][work][0]
        yield Row(f"`{work}`, 5 GiB", seconds, "512 MiB", small, 11, "s", at_most=True)
        yield Row(f"`{work}`, 5 GiB, peak memory", peak, "limit", 500, 1, "MiB", at_most=True)


def small_files(folder):
    for number in range(10_000):
        (folder / f"{number}").write_bytes(random_bytes(4000, number))
    start_up = timed(*FECSTREAM, "protect", "-f", folder / "0")
    for command in "protect", "scrub":
        each = timed(*FECSTREAM, command, folder, rounds=1) / 10_000
        work = f"`{command}`, each of 10,000 small files"
        yield Row(work, 1000 * each, "one alone", 1000 * start_up, None, "ms")


def rows():
    for package in fecstream, fecstream_codecs:  # As installing does.
        compileall.compile_dir(package.__path__[0], quiet=1)
    for part in beside_par2, growth, small_files:
        folder = Path(tempfile.mkdtemp())
        try:
            yield from part(folder)
        finally:
            shutil.rmtree(folder)
