"""Decoding with `fecstream.collector()` counting, beside the same without it."""

import io
import time

import numpy as np

import fecstream
from benchmarks.measure import MIB, Row, random_bytes
from fecstream_codecs.base.witness import Witness


def rows():
    counts = fecstream.collector()

    def row(work, job, blob, rounds):
        """The difference is below the noise of a batch, so single calls take turns."""
        times = np.zeros((rounds, 2))
        for turn in range(rounds):
            for is_on in (0, 1) if turn % 2 else (1, 0):
                Witness.counts, started = counts if is_on else None, time.perf_counter()
                job(blob)
                times[turn, is_on] = time.perf_counter() - started
        off, ratio = 1e6 * np.median(times[:, 0]), np.median(times[:, 1] / times[:, 0])
        return Row(f"{work}, counted", off * ratio, "Not counted", off, 1.02, "µs", True)

    def read(blob):
        return fecstream.open(io.BytesIO(blob)).read()

    small, large, long = (fecstream.encode(random_bytes(size)) for size in (4096, MIB, 8 * MIB))
    wiped = large[:9000] + bytes(300) + large[9300:]
    yield row("`decode` of 4 KiB", fecstream.decode, small, 10_000)
    yield row("`decode` of 1 MiB", fecstream.decode, large, 2000)
    yield row("`decode` of 1 MiB with 300 bytes wiped", fecstream.decode, wiped, 500)
    yield row("`open` and read of 8 MiB", read, long, 200)
