"""Random pipelines, lengths and damage, on both sides of the limit. Wrong bytes must never pass.

Odd trials keep to the damage that the presets promise to survive, and then a loss fails too. Of
the others, half mix two or three kinds of damage, and a few interrupt a coder. A trial also fails
if it loses data that the released reader recovered.

`make trials` runs 100,000. Trial i depends only on i, so `python tests/trials.py 1 --first i`
repeats it.
"""

import argparse
import contextlib
import functools
import logging
import lzma
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import fecstream
from damages import any_damage, mixture, promised_hole, promised_wear
from doors import DOORS, judge
from interruptions import interrupted_trial

RELEASED = Path(__file__).with_name("released-verdicts.xz")


def case_of(number):
    random = np.random.default_rng(number)
    if number % 16 == 1:
        return "promised", promised_wear(random, number)
    if number % 2:
        return "promised", promised_hole(random)
    if number % 4 == 2:
        return "mixed", mixture(random, number)
    return "any", any_damage(random, number)


def verdict(number):
    """`r` if `recover` gives the data, and `-` otherwise."""
    _, case = case_of(number)
    with contextlib.suppress(fecstream.FormatError):
        data, report = fecstream.recover(case.received)
        if data == case.data and not report.lost:
            return "r"
    return "-"


@functools.cache
def released_verdicts():
    return lzma.decompress(RELEASED.read_bytes()).decode()


def is_a_toss_up(report):
    """Whether the first loss begins at a group that has frames of another version.

    The release chose a version there, and would be wrong if the other were the true one.
    """
    lost_from = report.lost_ranges[0][0] if report.lost_ranges else None
    disputes = {caveat.offset for caveat in report.caveats if caveat.kind == "other_version"}
    return lost_from in disputes


def outcome(number):
    if number % 64 == 4:
        return f"interrupted: {interrupted_trial(np.random.default_rng(number))}"
    kind, case = case_of(number)
    was_recovered = released_verdicts()[number : number + 1] == "r"
    try:
        recovered = fecstream.recover(case.received)
    except fecstream.FormatError:
        assert not case.is_promised
        assert not was_recovered
        return f"{kind}: not recognised"
    history, report = judge(case, *recovered), recovered.report
    assert not (case.is_promised and (history or report.lost)), report.summary()
    if was_recovered and (history or report.lost):
        assert is_a_toss_up(report), f"worse: {report.summary()}"
        history = "a toss-up that the release won"
    random = np.random.default_rng([number, 1])
    for door in DOORS if kind == "mixed" else DOORS[random.integers(16) :][:1]:
        door(case, recovered, random)
    return f"{kind}: {history or report.status}"


def trial(number):
    try:
        return outcome(number)
    except Exception:
        print(f"trial {number}: {traceback.format_exc(-2)}", file=sys.stderr, flush=True)
        return f"WRONG in trial {number}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--step", type=int, default=1, help="4, from 2, runs only mixtures")
    parser.add_argument(
        "--record", action="store_true", help="note which trials this reader recovers"
    )
    arguments = parser.parse_args()
    logging.getLogger("fecstream").setLevel(logging.ERROR)
    numbers = range(arguments.first, 2**62, arguments.step)[: arguments.count]
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(verdict if arguments.record else trial, numbers, chunksize=50))
    if arguments.record:
        RELEASED.write_bytes(lzma.compress("".join(results).encode()))
    print(dict(sorted(Counter(results).items())))
    sys.exit(any(result.startswith("WRONG") for result in results))
