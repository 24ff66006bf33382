"""Whole commands: start-up time, and memory on long streams."""

import re
import subprocess
import sys
from pathlib import Path

from benchmarks.measure import MIB, Row, fastest, random_bytes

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


def rows():
    def run(*command):
        subprocess.run(command, input=bytes(1024), stdout=subprocess.DEVNULL, check=True)

    ours, numba = fastest(
        lambda: run(*FECSTREAM, "encode"),
        lambda: run(sys.executable, "-c", "import numba"),
        rounds=7,
    )
    yield Row("`fecstream encode` of 1 KiB", ours, "`import numba`", numba, 2.5, "s", at_most=True)
    long, short = peak_memory(10 * 1024), peak_memory(1024)
    yield Row("peak memory, streaming 10 GiB", long, "1 GiB", short, 1.05, "MiB", at_most=True)
