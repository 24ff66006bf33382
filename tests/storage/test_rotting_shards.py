"""Sets that have lost shards while the others rot, and what is given when that is too much."""

import io
import itertools
import json
import os
from pathlib import Path

import numpy as np
import pytest

import fecstream
from stored import hole, only, rot, snapshot, store
from support import (
    KIB,
    MIB,
    UNSEEN_BY_CRC,
    assert_right_outside_losses,
    cli,
    damaged,
    flipped,
    overwritten,
    random_bytes,
)

TRIALS = int(os.environ.get("FECSTREAM_SHARD_TRIALS", 60))
SHARE = 247 * 4096 - 112
BOTH_FORMATS = pytest.mark.parametrize("pipeline", [None, "light"])


def split(folder, data, k, m, pipeline="light"):
    return list(map(Path, fecstream.split(io.BytesIO(data), folder, k=k, m=m, pipeline=pipeline)))


def joined(shards, **options):
    result = fecstream.join(shards, out := io.BytesIO(), **options)
    return fecstream.Recovered(out.getvalue(), result.report)


@pytest.mark.parametrize(("k", "m", "size"), [(4, 2, 19 * MIB), (2, 1, 140_000), (1, 1, MIB)])
def test_any_m_gone_and_the_promised_rot_in_all_the_others(tmp_path, k, m, size):
    data, random = random_bytes(size), np.random.default_rng(size)
    shards = split(tmp_path, data, k, m)
    whole = [shard.read_bytes() for shard in shards]
    for gone in itertools.combinations(range(k + m), m):
        for number, (shard, blob) in enumerate(zip(shards, whole, strict=True)):
            first = int(random.integers(min(4 * MIB, len(blob) - 12 * KIB)))
            for start in range(first, len(blob) - 12 * KIB, 4 * MIB):
                blob = overwritten(blob, start, random.bytes(12 * KIB))
            store(shard, damaged(blob, "bsc(1e-6)", int(random.integers(2**32))))
            shard.unlink() if number in gone else None
        assert joined(tmp_path)[0] == data
    assert only(fecstream.repair(tmp_path)).outcome == "repaired"
    assert [shard.read_bytes() for shard in shards] == whole


def test_a_hole_is_survived_at_every_edge_of_a_group(tmp_path):
    shard, _ = split(tmp_path, data := random_bytes(SHARE + 5000), 1, 1)
    blob = shard.read_bytes()
    edge, last = blob.index(blob[:64], SHARE), len(blob) - 12 * KIB
    for start in 0, 1, 200, *range(edge - 45_000, last, 1999), last:
        store(shard, damaged(overwritten(blob, start, bytes(12 * KIB)), "bsc(1e-6)", start))
        assert joined([shard])[0] == data


@pytest.mark.parametrize("size", [0, 1, 5000, 60_000])
@pytest.mark.parametrize("pipeline", ["light", "default", "live", "secded(72,64)"])
def test_small_sets_and_other_codes_survive_a_wrong_bit_anywhere(tmp_path, size, pipeline):
    _, *shards = split(tmp_path, data := random_bytes(size), 2, 1, pipeline)
    blob = shards[0].read_bytes()
    for at in range(0, len(blob), len(blob) // 25):
        store(shards[0], flipped(blob, [at], 4))
        assert joined(shards)[0] == data


def test_a_set_of_six_and_two_is_not_much_larger_for_it(tmp_path):
    shards = split(tmp_path, random_bytes(10 * MIB), 6, 2)
    assert sum(shard.stat().st_size for shard in shards) < 1.42 * 10 * MIB


def test_rot_that_the_inner_code_mends_costs_no_whole_shard(tmp_path):
    shards = split(tmp_path, random_bytes(MIB), 4, 2)
    for shard in shards:
        rot(shard, lambda data: flipped(data, [9000], 1))
    result = only(fecstream.verify(tmp_path))
    assert (result.margin, result.report.corrected_symbols) == (0.9375, 6)


def test_the_codes_take_turns_where_large_holes_overlap(tmp_path):
    *shards, gone = split(tmp_path, data := random_bytes(3 * SHARE), 3, 2)
    rot(shards[0], hole(100 * KIB, 300 * KIB)), rot(shards[1], hole(392 * KIB, 300 * KIB))
    for seed, shard in enumerate(shards):
        rot(shard, "bsc(1e-6)", seed)
    gone.unlink()
    assert joined(tmp_path)[0] == data


@pytest.mark.parametrize(("pipeline", "noise"), [("light", 3e-4), ("secded(72,64)", 1e-4)])
def test_spare_shards_mend_the_words_that_dense_noise_has_beaten(tmp_path, pipeline, noise):
    shards = split(tmp_path, data := random_bytes(3 * MIB), 4, 2, pipeline)
    for seed, shard in enumerate(shards):
        rot(shard, f"bsc({noise})", seed)
    assert joined(shards[:4], salvage=True)[1].lost
    assert joined(shards)[0] == data


@BOTH_FORMATS
@pytest.mark.parametrize(("k", "m", "hit"), [(4, 2, (3, 4)), (10, 4, (9, 10, 12, 13))])
def test_the_ends_of_m_shards_come_from_another_version(tmp_path, pipeline, k, m, hit):
    data = random_bytes(k * 1_250_000)
    ours = split(tmp_path / "ours", data, k, m, pipeline)
    theirs = split(tmp_path / "theirs", flipped(data, [len(data) - 1]), k, m, pipeline)
    before = snapshot(tmp_path)
    for size in 10_000, 60_000:
        for n in hit:
            rot(ours[n], lambda blob, n=n, size=size: blob[:-size] + theirs[n].read_bytes()[-size:])
        assert joined(ours)[0] == data
        assert only(fecstream.repair(ours)).outcome == "repaired"
        assert snapshot(tmp_path) == before


@BOTH_FORMATS
def test_a_change_that_no_crc_sees_with_one_spare_shard(tmp_path, pipeline):
    for shard in (shards := split(tmp_path, data := random_bytes(238_000), 4, 1, pipeline)):
        before = snapshot(tmp_path)
        rot(shard, lambda blob: flipped(blob, range(5000, 5005), list(UNSEEN_BY_CRC)))
        assert joined(shards)[0] == data
        assert only(fecstream.repair(shards)).facts["damaged_shards"] == [str(shard)]
        assert snapshot(tmp_path) == before


@BOTH_FORMATS
def test_one_bit_beside_a_dead_disk(tmp_path, pipeline):
    gone, rotten, _ = split(tmp_path / "set", data := random_bytes(6 * MIB), 2, 1, pipeline)
    gone.unlink(), rot(rotten, lambda blob: flipped(blob, [1_500_000], 1))
    said = cli("join", tmp_path / "set", "-o", tmp_path / "out", expect=not pipeline).messages
    if pipeline:
        assert ((tmp_path / "out").read_bytes(), "need `repair`" in said) == (data, True)
        return
    assert ((tmp_path / "out").exists(), "--salvage keeps" in said) == (False, True)
    ran = cli("join", tmp_path / "set", "-o", tmp_path / "out", "--salvage", "--json", expect=1)
    ((start, end),) = json.loads(ran.stdout)["lost_ranges"]
    assert (tmp_path / "out").read_bytes() == overwritten(data, start, bytes(end - start))
    assert end - start <= 2 * MIB


def test_with_too_few_shards_the_shares_that_are_proved_are_salvaged(tmp_path):
    shards = split(tmp_path, data := random_bytes(8 * SHARE), 4, 1)
    out, report = joined([shards[0], shards[1], shards[3]], salvage=True)
    assert report.lost_ranges == [(2 * SHARE, 3 * SHARE), (6 * SHARE, 7 * SHARE)]
    assert_right_outside_losses(fecstream.Recovered(out, report), data)


@BOTH_FORMATS
def test_a_whole_stripe_of_an_older_version_is_not_salvaged(tmp_path, pipeline):
    data = random_bytes(7 * MIB)
    ours = split(tmp_path / "ours", data, 2, 1, pipeline)
    theirs = split(tmp_path / "theirs", flipped(data, [3 * MIB, 5 * MIB]), 2, 1, pipeline)
    for one, other in zip(ours, theirs, strict=True):
        rot(one, lambda blob, other=other: blob[: 2 * MIB] + other.read_bytes()[2 * MIB :])
    out, report = joined(ours, salvage=True)
    assert (report.lost_ranges[-1][1], bool(report.caveats)) == (len(data), True)
    assert_right_outside_losses(fecstream.Recovered(out, report), data)


@BOTH_FORMATS
def test_a_shorter_version_s_shard_does_not_hide_the_rest_of_a_loss(tmp_path, pipeline):
    ours = split(tmp_path / "ours", data := random_bytes(5 * MIB), 2, 1, pipeline)
    theirs = split(tmp_path / "theirs", data[: 3 * MIB], 2, 1, pipeline)
    assert_right_outside_losses(joined([theirs[0], ours[1]], salvage=True), data)


@pytest.mark.parametrize("trial", range(0, TRIALS, 20))
def test_no_wrong_byte_is_given_whatever_is_mixed_in(tmp_path, trial):
    """Fewer shards than we keep may be, or be filled from, other versions' and other files'."""
    random = np.random.default_rng(trial)
    k, m, pipeline = int(random.integers(2, 5)), int(random.integers(1, 4)), trial % 60 and "light"
    data = random_bytes(int(k * SHARE * random.uniform(1.02, 2.3)), trial)
    late = int(random.integers(k * SHARE, len(data)))
    versions = data, flipped(data, [late]), flipped(data, [len(data) - 1]), data[:late], data[::-1]
    ours, *others = (
        [s.read_bytes() for s in split(tmp_path / f"{n}", version, k, m, pipeline or None)]
        for n, version in enumerate(versions)
    )
    for _ in range(20):
        order, files = random.permutation(k + m).tolist(), []
        kept = order[: k + m - random.integers(m + 2)]
        for rank, number in enumerate(kept):
            blob, other = ours[number], others[random.integers(4)][number]
            if 2 * (rank + 1) < min(len(kept), 2 * k) and random.random() < 0.7:
                at = int(random.choice([0, len(blob) - 40_000, random.integers(len(blob))]))
                size = int(random.choice([10_000, 300_000, len(blob)]))
                blob = overwritten(blob, at, other[at : at + size][: len(blob) - at])
            elif random.random() < 0.4:
                start, size = int(random.integers(len(blob) - 99_000)), int(random.integers(99_000))
                blob = overwritten(blob, start, bytes(size))
            blob = damaged(blob, f"bsc({random.choice([1e-9, 1e-6, 1e-4])})", rank)
            files.append(store(tmp_path / f"mixed/{rank}", blob))
        assert_right_outside_losses(joined(files, salvage=True), data)
