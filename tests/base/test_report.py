import random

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
