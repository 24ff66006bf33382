"""Prints a Markdown table for each suite, or for those named: `python -m benchmarks crc`."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks import suites, table
from benchmarks.measure import copy_speed, machine
from fecstream_codecs.kernels.vector.selection import available

SUITES = {
    "container": "The container",
    "small": "Small messages",
    "collector": "Counting in the library",
    "threads": "Two cores",
    "reed_solomon": "Reed-Solomon",
    "block_codes": "Other block codes",
    "soft_codes": "Soft-decision decoders",
    "standards": "QR, DVD and 3G",
    "crc": "CRCs",
    "compositions": "Pipelines of several stages",
    "receiver": "Radio",
    "packets": "Packets",
    "storage": "Files",
    "shards": "Shards",
    "store": "The store",
    "process": "Whole commands",
    "service": "One gRPC stream",
    "stored_calls": "Calls for stored data",
    "load": "A server under load",
    "isolation": "Small calls on a busy server",
    "simulation": "Simulation",
}


def measured(suite, backend, is_best):
    """In a new process, since a back end is chosen once, and so that suites leave no trace."""
    os.environ["FECSTREAM_SIMD"] = backend
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(suites.run, suite, is_best).result()


def main(chosen):
    if unknown := set(chosen) - set(SUITES):
        sys.exit(f"no suite {min(unknown)!r}; choose from {', '.join(SUITES)}")
    only = os.environ.get("FECSTREAM_SIMD")
    backends, copy = [only] if only else available(), copy_speed()
    print(f"{machine()}, back end `{backends[0]}`. Memory copies at {table.figure(copy)} MB/s.")
    for suite in chosen:
        columns = {name: measured(suite, name, name == backends[0]) for name in backends}
        print(f"\n### {SUITES[suite]}\n", *table.lines(columns), sep="\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or SUITES)
