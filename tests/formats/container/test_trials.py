"""A sample of the trials, and each that once gave wrong bytes or a loss that it need not have.

Small inputs are kept as files. Most take megabytes, so they are made again, and a digest shows that
they are still the same.
"""

from collections import Counter
from pathlib import Path

import pytest
import xxhash

import fecstream
from support import assert_right_outside_losses
from trials import case_of, outcome

ONCE_FAILED = Path(__file__).with_name("once_failed")
LINES = (line.split(maxsplit=2) for line in (ONCE_FAILED / "trials.txt").read_text().splitlines())
TRIALS = {int(number): (digest, expected) for number, digest, expected in LINES}


@pytest.mark.parametrize("number", TRIALS)
def test_a_trial_that_once_failed(number):
    digest = xxhash.xxh3_64_hexdigest(case_of(number)[1].received)
    assert (digest, outcome(number)) == TRIALS[number]


@pytest.mark.parametrize("path", sorted(ONCE_FAILED.glob("*.fec")), ids=lambda path: path.name)
def test_an_input_that_once_failed(path):
    recovered = fecstream.recover(path.read_bytes())
    assert_right_outside_losses(recovered, path.with_suffix(".data").read_bytes())
    assert TRIALS[int(path.stem)][1].endswith(recovered.report.status)


def test_a_sample_of_the_random_trials():
    outcomes = Counter(map(outcome, range(400)))
    assert min(outcomes["any: repaired"], outcomes["any: lost"]) > 25
    assert min(outcomes["mixed: repaired"], outcomes["mixed: lost"]) > 15
    assert outcomes["promised: repaired"] > 90
