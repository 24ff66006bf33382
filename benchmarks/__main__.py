"""Prints one Markdown table. Name suites to run only those: `python -m benchmarks crc`."""

import importlib
import sys

from benchmarks.measure import machine

SUITES = ("reed_solomon", "crc", "service", "process")

print(machine(), end="\n\n")
print("| Work | fecstream | Peer | Ratio | Target |\n|---|---|---|---|---|")
for suite in sys.argv[1:] or SUITES:
    if suite not in SUITES:
        sys.exit(f"no suite {suite!r}; choose from {', '.join(SUITES)}")
    for row in importlib.import_module(f"benchmarks.{suite}").rows():
        print(row, flush=True)
