"""Prints one Markdown table. Name suites to run only those: `python -m benchmarks crc`."""

import importlib
import pkgutil
import sys

from benchmarks import suites
from benchmarks.measure import machine

SUITES = [suite.name for suite in pkgutil.iter_modules(suites.__path__)]

print(machine(), end="\n\n")
print("| Work | fecstream | Peer | Ratio | Target |\n|---|---|---|---|---|")
for suite in sys.argv[1:] or SUITES:
    if suite not in SUITES:
        sys.exit(f"no suite {suite!r}; choose from {', '.join(SUITES)}")
    for row in importlib.import_module(f"benchmarks.suites.{suite}").rows():
        print(row, flush=True)
