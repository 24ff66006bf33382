from collections import Counter

from trials import trial


def test_a_sample_of_the_random_trials():
    outcomes = Counter(map(trial, range(250)))
    assert set(outcomes) <= {"clean", "repaired", "lost", "not recognised"}
    assert min(outcomes["repaired"], outcomes["lost"]) > 40
