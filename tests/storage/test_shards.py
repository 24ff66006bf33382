import io
import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest

import fecstream
from stored import fail_reads, hole, only, rot, snapshot, store
from support import KIB, MIB, UNSEEN_BY_CRC, flipped, random_bytes

DATA = random_bytes(11 * MIB + 11)  # Two stripes, with k = 10.


@pytest.fixture(params=[None, "light"], ids=["format 1", "format 2"])
def pipeline(request):
    return request.param


@pytest.fixture
def split(pipeline):
    def split(folder, data, k, m):
        paths = fecstream.split(io.BytesIO(data), folder, k=k, m=m, pipeline=pipeline)
        return list(map(Path, paths))

    return split


def joined(shards, **options):
    out = io.BytesIO()
    return fecstream.join(shards, out, **options), out.getvalue()


@pytest.fixture
def shards(tmp_path, split):
    return split(tmp_path / "set", DATA, 10, 4)


def test_every_choice_of_k_in_any_order(split, tmp_path):
    shards = split(tmp_path, DATA[:5000], 3, 3)
    for chosen in itertools.combinations(shards[::-1], 3):
        assert joined(chosen)[1] == DATA[:5000]


def test_nine_of_eighteen_under_any_names(split, tmp_path):
    shards, rng = split(tmp_path, DATA[:50_000], 9, 9), np.random.default_rng(0)
    shards = [shard.rename(tmp_path / f"{rng.random()}") for shard in shards]
    for lost in {0, 1, 2, 5, 7, 9, 10, 14, 16}, *(set(rng.permutation(18)[:9]) for _ in range(10)):
        result, data = joined([shard for i, shard in enumerate(shards) if i not in lost])
        assert (data, result.facts["missing_shards"]) == (DATA[:50_000], sorted(lost))


@pytest.mark.parametrize(("k", "m"), [(1, 1), (4, 2), (200, 55)])
def test_edge_lengths(tmp_path, split, pipeline, k, m):
    stripe = k * (247 * 4096 - 112 if pipeline else 256 * 4096 - 56)
    for size in [0, 1, k - 1, k, k + 1] * (k < 5) + [stripe, stripe + 1] * (k < 5) + [777]:
        data = DATA[: size // 2] + bytes(size - size // 2)
        shards = split(tmp_path / f"{size}", data, k, m)
        assert joined(shards[m:])[1] == data
        shutil.rmtree(tmp_path / f"{size}")


def test_size_and_independence_of_threads(shards, tmp_path, pipeline):
    assert max(s.stat().st_size for s in shards) < (1.07 if pipeline else 1.015) * len(DATA) / 10
    file = store(tmp_path / "data", DATA)
    again = fecstream.split(file, tmp_path / "b", k=10, m=4, pipeline=pipeline, threads=1)
    assert [Path(path).read_bytes() for path in again] == [s.read_bytes() for s in shards]


def test_damaged_shards_are_named_and_renewed(shards):
    before = snapshot(shards[0].parent)
    rot(shards[1], "bsc(1e-2)")
    rot(shards[5], lambda data: data[70_000:-70_000])
    rot(shards[12], "slip(1e-5,size=300)")
    rot(shards[13], lambda data: flipped(data, [3]))
    result, data = joined(shards)
    hit = [shards[i].as_posix() for i in (1, 5, 12, 13)]
    assert (data, result.facts["damaged_shards"]) == (DATA, hit)
    assert only(fecstream.verify(shards)).outcome == "repairable"
    assert only(fecstream.repair(shards)).outcome == "repaired"
    assert snapshot(shards[0].parent) == before
    assert only(fecstream.verify(shards)).outcome == "clean"


@pytest.mark.parametrize(
    "channel", ["bsc(2e-5)", "burst(20KiB,every=300KiB)", "slip(4e-6)", "burst(3,every=4KiB)"]
)
def test_scattered_damage_in_every_shard(shards, channel):
    before = snapshot(shards[0].parent)
    for seed, shard in enumerate(shards):
        rot(shard, channel, seed)
    assert joined(shards)[1] == DATA
    assert len(only(fecstream.repair(shards)).facts["damaged_shards"]) > 10
    assert snapshot(shards[0].parent) == before


def test_every_header_is_hit(shards):
    for i, shard in enumerate(shards):
        rot(shard, lambda data, i=i: flipped(data, [170 + 3 * i]))
    assert joined(shards)[1] == DATA


def test_missing_and_destroyed_shards_come_back(shards):
    before = [shard.read_bytes() for shard in shards]
    shards[0].unlink()
    shards[11].unlink()
    shards[4].write_bytes(bytes(1000))
    assert only(fecstream.repair(shards[0].parent)).outcome == "repaired"
    assert [shard.read_bytes() for shard in shards] == before


def test_too_few_leave_no_output(shards, tmp_path):
    with pytest.raises(fecstream.UncorrectableError):
        fecstream.join(shards[5:], tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert "takes 10 of the 14 shards, and 9 are here" in str(only(fecstream.repair(shards[5:])))


def test_a_lost_stripe_is_named_and_a_pipe_gets_only_verified_bytes(shards):
    for shard in shards[:5]:
        rot(shard, hole(1040 * KIB, 90 * KIB))
    out = io.BytesIO()
    with pytest.raises(fecstream.UncorrectableError) as raised:
        fecstream.join(shards, out)
    ((start, end),) = raised.value.report.lost_ranges
    assert (out.getvalue(), 0 < start < end) == (DATA[:start], True)


@pytest.mark.parametrize("length", [1_000_000, 1_070_000])
def test_truncation(shards, length):
    for shard in shards:
        rot(shard, lambda data: data[:length])
    assert only(fecstream.verify(shards)).report.truncated


@pytest.mark.parametrize(
    "other",
    [random_bytes(len(DATA), 1), DATA[:-1] + b"?", DATA + DATA],
    ids=["unlike", "alike", "longer"],
)
def test_shards_of_another_file_are_named_and_left_alone(split, shards, tmp_path, other):
    strangers = split(tmp_path / "other", other, 10, 4)
    before = snapshot(tmp_path / "other")
    mixed = strangers[:4] + shards[4:]
    result, data = joined(mixed)
    assert (data, result.facts["foreign_shards"]) == (DATA, [s.as_posix() for s in strangers[:4]])
    # The strangers' set is whole elsewhere, so four of it are no loss.
    assert sorted(r.outcome for r in fecstream.repair(mixed)) == ["error", "repaired"]
    assert snapshot(tmp_path / "other") == before
    assert [result.outcome for result in fecstream.verify(tmp_path / "other")] == ["clean"]
    with pytest.raises(fecstream.FecError, match="two files"):
        joined(shards + strangers)


def test_two_versions_in_one_tree_are_both_scrubbed(split, shards, tmp_path):
    split(tmp_path / "later", DATA + b"more", 10, 4)
    assert [result.outcome for result in fecstream.verify(tmp_path)] == ["clean", "clean"]


def test_two_copies_of_a_shard_complete_each_other(shards, tmp_path):
    copy = Path(shutil.copy(shards[0], tmp_path / "copy"))
    rot(shards[0], hole(0, 300 * KIB))
    rot(copy, hole(320 * KIB, 300 * KIB))
    assert joined([*shards[:10], copy])[1] == DATA


def test_unreadable_and_absent_shards(shards, monkeypatch):
    fail_reads(monkeypatch, shards[2], 0, 100 * KIB)
    shards[3].unlink()
    result, data = joined(shards)
    assert (data, result.facts["damaged_shards"]) == (DATA, [shards[2].as_posix()])
    assert "No such file" in str(result)


def test_refusals(split, shards, tmp_path):
    for k, m in (0, 1), (1, 0), (200, 56):
        with pytest.raises(fecstream.FecError, match="at most 255"):
            split(tmp_path / "never", b"", k, m)
    assert not (tmp_path / "never").exists()
    with pytest.raises(FileExistsError):
        split(shards[0].parent, b"", 10, 4)
    with pytest.raises(fecstream.FormatError, match="join"):
        fecstream.decode(shards[0].read_bytes())
    with pytest.raises(fecstream.FormatError, match="not a shard"):
        joined(store(tmp_path / "x.fec", fecstream.encode(b"x")))


def test_an_archive_that_holds_a_shard_is_not_replaced_by_it(split, tmp_path):
    shards = split(tmp_path, b"data", 2, 1)
    archive = store(tmp_path / "a.tar", bytes(512) + shards[0].read_bytes() + b"other members")
    before = snapshot(tmp_path)
    assert "outside its shard" in str(only(fecstream.repair([archive, *shards])))
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("number", [0, 4])
def test_damage_that_no_crc_sees_is_named_and_repaired(split, tmp_path, number):
    paths = [Path(path).as_posix() for path in split(tmp_path, random_bytes(50_000), 3, 2)]
    whole = snapshot(tmp_path)
    rot(Path(paths[number]), lambda data: flipped(data, range(5000, 5005), list(UNSEEN_BY_CRC)))
    result = only(fecstream.repair(tmp_path))
    assert (result.outcome, result.facts["damaged_shards"]) == ("repaired", [paths[number]])
    assert snapshot(tmp_path) == whole


def test_a_smaller_set_is_not_written_among_the_spare_shards_of_a_larger(tmp_path):
    fecstream.split(io.BytesIO(b"old"), tmp_path, k=1, m=4)
    before = snapshot(tmp_path)
    with pytest.raises(FileExistsError, match=r"3 spare shards first.*data\.02\.shard"):
        fecstream.split(io.BytesIO(b"new"), tmp_path, k=1, m=1, force=True)
    assert snapshot(tmp_path) == before
