"""Timing, and the rows of the table."""

import platform
import re
import time
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np

from fecstream_codecs.base.workers import processors
from fecstream_codecs.kernels.vector import BACKEND

MIB = 1024 * 1024


@dataclass
class Row:
    work: str
    ours: float
    peer_name: str
    peer: float
    target: float | None = None
    unit: str = "MB/s"
    at_most: bool = False

    @property
    def ratio(self):
        return self.ours / self.peer

    @property
    def missed(self):
        if self.target is None:
            return False
        return self.ratio > self.target if self.at_most else self.ratio < self.target


def by_backend(avx512, avx2):
    """The target for this back end, if it has one."""
    return {"avx512": avx512, "avx2": avx2}.get(BACKEND.name)


def fastest(*jobs, seconds=2.0, rounds=3):
    """The best time of each job. They take turns, so a noisy spell hits all alike."""
    best, deadline, done = [float("inf")] * len(jobs), None, -1
    while done < rounds or time.perf_counter() < deadline:
        for index, job in enumerate(jobs):
            started = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - started)
        done += 1
        deadline = deadline or time.perf_counter() + seconds  # The first round may compile.
    return best


def compare(work, ours, size, peer_name, peer, peer_size=None, target=None, seconds=2.0):
    """Sizes are bytes of data; a slow peer gets less of it."""
    our_time, peer_time = fastest(ours, peer, seconds=seconds)
    return Row(
        work, size / our_time / 1e6, peer_name, (peer_size or size) / peer_time / 1e6, target
    )


def copy_speed():
    """In MB/s, of a plain copy that is too large for the caches."""
    source, target = np.ones((2, 64 * MIB), np.uint8)
    return len(source) / fastest(lambda: np.copyto(target, source))[0] / 1e6


def random_bytes(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


def machine():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{name[1] if name else platform.machine()}, {processors()} processors, "
        f"Python {platform.python_version()}, numba {numba.__version__}"
    )
