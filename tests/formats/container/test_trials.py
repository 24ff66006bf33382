from collections import Counter

from trials import trial


def test_a_frame_header_in_a_hole_does_not_outweigh_a_tiny_container():
    assert trial(303335) == "promised: repaired"


def test_frames_go_on_after_an_insertion_of_later_ones():
    assert trial(51633) == "promised: repaired"


def test_a_sample_of_the_random_trials():
    outcomes = Counter(map(trial, range(250)))
    assert not [outcome for outcome in outcomes if outcome.startswith("WRONG")]
    assert min(outcomes["any: repaired"], outcomes["any: lost"]) > 25
    assert outcomes["promised: repaired"] > 90
