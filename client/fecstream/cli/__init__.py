"""The command line: one command a file."""

import os

# Before numpy loads: we need no BLAS threads, and starting them is a good part of its import time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
