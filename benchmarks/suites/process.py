"""Whole commands: start-up time, threads, and memory on long streams."""

import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import MIB, Row, compare, fastest, random_bytes

FECSTREAM = sys.executable, "-m", "fecstream"


def peak_memory(mebibytes):
    """The larger peak, in MiB, of `encode | decode` on so much data."""
    pipe = subprocess.PIPE
    encode = subprocess.Popen([*FECSTREAM, "encode"], stdin=pipe, stdout=pipe)
    decode = subprocess.Popen(
        [*FECSTREAM, "decode"], stdin=encode.stdout, stdout=subprocess.DEVNULL
    )
    chunk = random_bytes(MIB)
    for _ in range(mebibytes):
        encode.stdin.write(chunk)
    # The peak in rusage would include this process's own, from before the exec.
    peaks = [
        int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
        for process in (encode, decode)
    ]
    encode.stdin.close()
    assert encode.wait() == decode.wait() == 0
    return max(peaks) / 1024


def on_two_threads(mebibytes=2048):
    """From a file in the page cache to nowhere, so that no disk sets the pace."""
    with tempfile.TemporaryDirectory() as folder:
        plain, coded, chunk = Path(folder, "data"), Path(folder, "data.fec"), random_bytes(MIB)
        with plain.open("wb") as file:
            file.writelines([chunk] * mebibytes)
        subprocess.run([*FECSTREAM, "encode", plain, "-o", coded, "-q"], check=True)
        for name, path in ("encode", plain), ("decode", coded):
            command = *FECSTREAM, name, path, "-o", "-", "-q", "--threads"
            two, one = (
                partial(subprocess.run, [*command, n], stdout=subprocess.DEVNULL, check=True)
                for n in "21"
            )
            work = f"`fecstream {name}` of 2 GiB, two threads"
            yield compare(work, two, mebibytes * MIB, "one thread", one, target=1.7)


def rows():
    def run(*command):
        subprocess.run(command, input=bytes(1024), stdout=subprocess.DEVNULL, check=True)

    ours, numba = fastest(
        lambda: run(*FECSTREAM, "encode"),
        lambda: run(sys.executable, "-c", "import numba"),
        rounds=7,
    )
    yield Row("`fecstream encode` of 1 KiB", ours, "`import numba`", numba, 2.5, "s", at_most=True)
    yield from on_two_threads()
    long, short = peak_memory(10 * 1024), peak_memory(1024)
    yield Row("peak memory, streaming 10 GiB", long, "1 GiB", short, 1.05, "MiB", at_most=True)
