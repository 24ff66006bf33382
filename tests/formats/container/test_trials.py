from collections import Counter

import pytest

from trials import outcome

# Each of these once gave wrong bytes through some door, or a loss that it need not have.
# fmt: off
FALSE_LOSSES = [367, 2134, 5010, 6524, 8121, 16155, 22389, 22567, 51633, 96491, 303335]
WRONG_BYTES = [
    70, 134, 362, 554, 558, 906, 1078, 1178, 1282, 1422, 1530, 1746, 1774, 1850, 2094, 2166, 2186,
    2250, 2330, 2546, 2658, 2762, 2885, 2998, 3014, 3178, 3190, 3222, 3262, 3370, 3634, 3798, 3882,
    4237, 5762, 6274, 8902, 10590, 11886, 13434, 15390, 23706, 24826,
]
# fmt: on


@pytest.mark.parametrize("number", FALSE_LOSSES)
def test_a_trial_that_gave_a_false_loss(number):
    assert outcome(number).endswith(": repaired")


@pytest.mark.parametrize("number", WRONG_BYTES)
def test_a_trial_that_gave_wrong_bytes(number):
    assert outcome(number).startswith(("mixed: ", "promised: repaired"))


def test_a_sample_of_the_random_trials():
    outcomes = Counter(map(outcome, range(360)))
    assert min(outcomes["any: repaired"], outcomes["any: lost"]) > 25
    assert min(outcomes["mixed: repaired"], outcomes["mixed: lost"]) > 15
    assert outcomes["promised: repaired"] > 90
