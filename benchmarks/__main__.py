"""Prints one Markdown table. Name suites to run only those: `python -m benchmarks crc`."""

import itertools
import multiprocessing
import os
import pkgutil
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks import suites, table
from benchmarks.measure import copy_speed, machine
from fecstream_codecs.kernels.vector.selection import available

SUITES = [suite.name for suite in pkgutil.iter_modules(suites.__path__)]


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
    print(f"{machine()}. Memory copies at {table.figure(copy)} MB/s.\n")
    print(table.header(backends), flush=True)
    for suite in chosen:
        columns = [measured(suite, name, name == backends[0]) for name in backends]
        for rows in itertools.zip_longest(*columns):
            print(table.line(rows, copy), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or SUITES)
