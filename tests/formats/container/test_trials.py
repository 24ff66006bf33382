from collections import Counter

from trials import trial


def test_a_tiny_container_among_repeats_of_itself_does_not_pass_for_two():
    assert trial(66696) == "lost"


def test_a_sample_of_the_random_trials():
    outcomes = Counter(map(trial, range(250)))
    assert set(outcomes) <= {"clean", "repaired", "lost", "not recognised"}
    assert min(outcomes["repaired"], outcomes["lost"]) > 40
