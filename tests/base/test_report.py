import random
from collections import Counter

import pytest

from fecstream_codecs.base import report


def covered(ranges):
    return {at for start, end in ranges for at in range(start, end)}


def test_ranges_in_any_order_merge_into_their_union():
    for seed in range(200):
        choose, added, ranges = random.Random(seed), [], []
        for start in choose.choices(range(60), k=8):
            added.append((start, start + choose.randrange(8)))
            report.add_range(ranges, *added[-1])
        edges = [edge for known in ranges for edge in known]
        assert (covered(ranges), edges) == (covered(added), sorted(set(edges)))


def test_past_the_limit_a_neighbour_grows(monkeypatch):
    monkeypatch.setattr(report, "MAX_RANGES", 2)
    ranges = [(10, 11), (20, 21)]
    for start in 30, 0:
        report.add_range(ranges, start, start + 1)
    assert ranges == [(0, 11), (20, 31)]


@pytest.mark.parametrize(
    ("counts", "summary"),
    [
        ({"clean": 1}, "clean: 1 good frame, none failed"),
        ({"clean": 9, "lost": 1}, "lost: 1 of 10 frames failed, 9 good"),
        (
            {"clean": 1, "repaired": 2, "lost": 1, "lock_losses": 2},
            "lost: 1 of 4 frames failed, 3 good (2 after repair); 2 losses of lock",
        ),
        (
            {"lost": 2, "lock_losses": 1},
            "lost: 2 of 2 frames failed, 0 good; 1 loss of lock; "
            "if the signal is strong, check the basis, size and depth",
        ),
    ],
)
def test_a_receivers_summary(counts, summary):
    assert report.Report(reception=Counter(counts)).summary() == summary


def test_a_loss_whose_range_has_yet_to_come():
    summary = report.Report(groups=Counter(lost=1)).summary()
    assert summary == "lost: could not recover 1 group (byte range unknown)"
