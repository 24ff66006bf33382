from collections import Counter

from trials import trial


def test_a_sample_of_the_random_trials():
    outcomes = Counter(map(trial, range(400)))
    assert not [outcome for outcome in outcomes if outcome.startswith("WRONG")]
    assert min(outcomes["any: repaired"], outcomes["any: lost"]) > 40
    assert outcomes["promised: repaired"] > 150
