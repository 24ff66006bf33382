"""Whole commands beside par2cmdline-turbo, and shards beside zfec. Files go to TMPDIR."""

import compileall
import importlib.metadata
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

import numpy as np
import zfec

import fecstream
import fecstream_codecs
from benchmarks.measure import MIB, Row, compare, random_bytes
from fecstream_codecs.formats.shards.splitter import split_stream
from fecstream_codecs.formats.stripe import empty_rows, stripe_code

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


def beside_zfec():
    data, encoder, decoder = random_bytes(40 * MIB), zfec.Encoder(10, 14), zfec.Decoder(10, 14)
    size = 64 * 1024
    blocks = [data[at : at + size] for at in range(0, len(data), size)]
    stripes = [tuple(blocks[at : at + 10]) for at in range(0, len(blocks), 10)]
    coded = [encoder.encode(stripe) for stripe in stripes]
    code, rows = stripe_code(10, 4), empty_rows(14, len(data) // 10)
    rows[:10] = np.frombuffer(data, np.uint8).reshape(10, -1)

    def peer_encode():
        for stripe in stripes:
            encoder.encode(stripe, (10, 11, 12, 13))

    def peer_decode():
        for stripe in coded:
            decoder.decode(list(stripe[4:]), list(range(4, 14)))

    def split(threads):
        return lambda: deque(split_stream([data], 10, 4, threads), maxlen=0)

    for work, ours, peer, target in (
        ("parity", lambda: code.encode(rows), peer_encode, 5),
        ("rebuilding 4", lambda: code.rebuild(rows, np.arange(14) < 4), peer_decode, 5),
        ("with digests, frames and CRCs", split(1), peer_encode, None),
        ("with digests, frames and CRCs, all cores", split(0), peer_encode, 5),
    ):
        yield compare(f"10+4 shards, {work}", ours, len(data), "zfec", peer, target=target)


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
    yield from beside_zfec()
    for part in beside_par2, growth, small_files:
        folder = Path(tempfile.mkdtemp())
        try:
            yield from part(folder)
        finally:
            shutil.rmtree(folder)
