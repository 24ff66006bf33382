"""Times this checkout beside the last release, which runs this file in a process of its own."""

import contextlib
import functools
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import fecstream

COMMIT = "f68570e"
NAME = f"release {COMMIT}"
_PACKAGES = ("client", "codecs", "proto", "server")
_TURN_SECONDS = 0.1


class Timing(NamedTuple):
    seconds: float
    result: Any


def beside_release(expression, turns=10, **names):
    """The best `Timing` of an expression here, and in the release.

    For example, `ours, theirs = beside_release("fecstream.encode(data)", data=bytes(4096))`.
    The two take turns, so a noisy spell hits both alike. The names and the result are pickled, so
    they should be plain data.
    """
    with _release() as take_turn:
        sides = _take_turn, take_turn
        # The first turn may compile, but only the best counts.
        rounds = [[side(expression, names) for side in sides] for _ in range(1 + turns)]
    return [Timing(*min(side, key=lambda turn: turn[0])) for side in zip(*rounds, strict=True)]


def _take_turn(expression, names):
    """The best time of as many calls as fit in a turn, and the last result."""
    job = eval(f"lambda: {expression}", {"fecstream": fecstream, **names})
    best, deadline = float("inf"), time.perf_counter() + _TURN_SECONDS
    while True:
        started = time.perf_counter()
        result = job()
        ended = time.perf_counter()
        best = min(best, ended - started)
        if ended > deadline:
            return best, result


@functools.cache
def _source():
    """A folder that holds the release until this process ends."""
    folder, root = tempfile.TemporaryDirectory(), Path(__file__).parents[1]
    archive = subprocess.check_output(["git", "archive", COMMIT, *_PACKAGES], cwd=root)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


@contextlib.contextmanager
def _release():
    """Gives the release's `_take_turn`."""
    folder = Path(_source().name)
    path = os.pathsep.join(str(folder / package) for package in _PACKAGES)
    with subprocess.Popen(
        [sys.executable, __file__, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": path},
    ) as process:

        def take_turn(*job):
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        yield take_turn


def _serve(folder):
    if not Path(fecstream.__file__).is_relative_to(folder):
        sys.exit(f"imported {fecstream.__file__} instead of the release")
    while sys.stdin.buffer.peek():
        pickle.dump(_take_turn(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve(sys.argv[1])
