"""Sets that lie on several disks: dealing, marks, refilling and replacing."""

import errno
import io
import itertools
import os
import shutil
from pathlib import Path

import pytest

import fecstream
from fecstream import files
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.places.sources import FileSource
from stored import concerns, hole, only, rot, store
from support import MIB, cli, flipped, random_bytes
from tree_model import full_after, killed_after

DATA = random_bytes(100_000)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda file: None)


def split(places, data=DATA, k=4, m=2, **options):
    return fecstream.split(io.BytesIO(data), list(places), k=k, m=m, **options)


def by_hand(places, data=DATA, inner=""):
    for number, shard in enumerate(split(["all"], data)):
        (folder := Path(places[number % len(places)], inner)).mkdir(parents=True, exist_ok=True)
        shutil.move(shard, folder)
    Path("all").rmdir()


def joined(places, **options):
    fecstream.join(list(places), out := io.BytesIO(), **options)
    return out.getvalue()


def layout():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def swap_disk(place):
    shutil.rmtree(place), Path(place).mkdir()


def test_the_command_deals_the_shards_and_any_place_may_go():
    store(Path("file"), DATA)
    assert cli("split", "file", "-k4", "-m2", "-oa", "-ob", "-oc").messages == ""
    assert [len(list(Path(place).glob("*.shard"))) for place in "abc"] == [2, 2, 2]
    assert cli("scrub", *"abc", "--strict", "-q").messages == ""
    for place in "abc":
        Path(place).rename("aside")
        assert cli("join", *"abc").stdout == DATA
        Path("aside").rename(place)


@pytest.mark.parametrize(
    ("places", "options", "problem"),
    [
        ("ab", {}, "would get 3 shards.*give 3 places"),
        (["a", "b", "./a"], {}, "given twice"),
        ("abcdefg", {}, "from 1 to 6 places"),
        ("", {}, "from 1 to 6 places"),
        ("a", {"pipeline": "archive", "k": 10}, "at most 8"),
        ("a", {"pipeline": "rs(255,247)|frame(100)"}, "multiple of 64"),
        ("a", {"pipeline": "lite"}, "unknown stage"),
    ],
)
def test_an_unsound_plan_is_refused_before_anything_is_made(places, options, problem):
    with pytest.raises(fecstream.FecError, match=problem):
        split(places, **options)
    assert os.listdir() == []


def test_a_place_without_a_mark_beside_marked_ones_is_warned_of(caplog):
    split("abc"), swap_disk("c"), split("abc", name="more")
    split("abc", name="still more")
    assert [message.endswith("in each: c") for message in caplog.messages] == [True, True]


def test_a_scrub_warns_if_one_place_holds_more_than_m():
    split("c"), Path("a").mkdir(), Path("b").mkdir()
    assert "more than m shards" in cli("scrub", *"abc", "-q").messages
    assert cli("scrub", "c", "-q").messages == ""


@pytest.mark.parametrize("pipeline", [None, "light"])
@pytest.mark.parametrize("named", [["p/a", "p/b", "p/c"], ["p/c", "p/a", "p/b"], ["p"]])
def test_an_unmounted_place_is_filled_only_by_repair(pipeline, named):
    split(["p/a", "p/b", "p/c"], pipeline=pipeline)
    whole = layout()
    swap_disk("p/b")
    result = only(fecstream.scrub(named, repair=True).results)
    assert (result.outcome, os.listdir("p/b"), len(layout())) == ("repairable", [], 6)
    assert "p/b lacks the mark" in str(result)
    assert "`repair`" in str(result)
    assert (only(fecstream.repair(named)).outcome, layout()) == ("repaired", whole)
    for shard in Path("p/b").glob("*.shard"):
        shard.unlink()
    assert (fecstream.scrub(named, repair=True).counts["repaired"], layout()) == (1, whole)


def test_the_shards_of_a_place_that_is_not_named_are_not_crowded_into_the_others():
    split("abc", k=2, m=4), shutil.rmtree("c")
    before = layout()
    assert (only(fecstream.repair(["a", "b"])).outcome, layout()) == ("repairable", before)


def test_a_folder_that_is_gone_is_taken_for_a_place_only_if_one_is_lacking(caplog):
    split("abc")
    whole = layout()
    assert sorted(r.outcome for r in fecstream.repair(list("abcd"))) == ["clean", "error"]
    shutil.rmtree("b")
    assert fecstream.scrub(list("abc"), repair=True).counts["repairable"] == 1
    assert (Path("b").exists(), only(concerns(caplog)).endswith("shards: b")) == (False, True)
    assert (only(fecstream.repair(list("abc"))).outcome, layout()) == ("repaired", whole)


def test_a_set_is_lost_if_another_shows_that_all_its_places_were_seen():
    for seed, name in enumerate(["one", "two"]):
        split(["p/a", "p/b", "p/c"], random_bytes(9000, seed), name=name)
    for shard in Path("p").glob("[ab]/one.*"):
        shard.unlink()
    assert sorted(result.outcome for result in fecstream.scrub("p").results) == ["clean", "lost"]
    assert {result.outcome for result in fecstream.scrub("p/c").results} == {"unprotected"}


def test_two_swapped_disks_get_their_own_shards_back():
    split("abc", k=2, m=4)
    whole = layout()
    swap_disk("a"), swap_disk("c")
    assert (only(fecstream.repair(list("abc"))).outcome, layout()) == ("repaired", whole)


@pytest.mark.parametrize("is_dealt", [True, False])
@pytest.mark.parametrize("named", [["p/a", "p/b", "p/c"], ["p"]])
def test_sets_of_one_name_go_back_to_their_own_subfolders(caplog, is_dealt, named):
    for seed, day in enumerate(["mon", "tue", "old/wed"]):
        data, disks = random_bytes(9000, seed), ["p/a", "p/b", "p/c"]
        split([f"{d}/{day}" for d in disks], data) if is_dealt else by_hand(disks, data, day)
    whole = layout()
    swap_disk("p/a")
    heal = fecstream.repair(named) if is_dealt else fecstream.scrub(named, repair=True).results
    assert ([result.outcome for result in heal], layout()) == (["repaired"] * 3, whole)
    assert (joined(named, name="tue/data"), concerns(caplog)) == (random_bytes(9000, 1), [])


@pytest.mark.parametrize("is_dealt", [True, False])
@pytest.mark.parametrize("sickness", ["listing", "open", "create"])
@pytest.mark.parametrize(("sick", "empty"), ["be", "eb"])
def test_a_sick_place_does_not_stop_an_empty_one_from_being_refilled(
    monkeypatch, sickness, sick, empty, is_dealt
):
    (split if is_dealt else by_hand)("abcdef")
    whole, call = layout(), getattr(LocalPlace, sickness)
    only(Path(empty).glob("*.shard")).unlink()
    rot(rotten := only(Path(sick).glob("*.shard")), hole(5000, 9000))

    def refusing(place, *arguments, **options):
        if place.name.startswith(sick):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), place.name)
        return call(place, *arguments, **options)

    monkeypatch.setattr(LocalPlace, sickness, refusing)
    found = fecstream.scrub(list("abcdef"), repair=True)
    assert (found.counts["error"] > 0, found.worst_margin) == (True, 0)
    assert any(f"{sick}" in str(r) and "Permission denied" in str(r) for r in found.results)
    assert layout() | {str(rotten): whole[str(rotten)]} == whole


def test_a_missing_shard_is_rebuilt_in_one_pass_and_no_other_is_written(monkeypatch):
    gone, *others = map(Path, split("abc", random_bytes(12 * MIB)))
    whole, inodes, counts = gone.read_bytes(), [path.stat().st_ino for path in others], []
    gone.unlink()
    read = FileSource.read_into
    monkeypatch.setattr(
        FileSource, "read_into", lambda s, out, at: (counts.append(len(out)), read(s, out, at))
    )
    assert only(fecstream.repair(list("abc"))).outcome == "repaired"
    assert (gone.read_bytes(), [path.stat().st_ino for path in others]) == (whole, inodes)
    assert 5 <= sum(counts) / len(whole) < 5.5


def test_a_shard_that_was_begun_is_dropped_if_the_set_proves_lost():
    gone, *others = map(Path, split("abc", random_bytes(5 * MIB)))
    gone.unlink()
    for shard in others[:2]:
        rot(shard, hole(1_100_000, 150_000))
    before = layout()
    assert (only(fecstream.repair(list("abc"))).outcome, layout()) == ("lost", before)


def test_a_new_set_replaces_the_old_in_all_the_places_given():
    by_hand("cba"), split("d", name="other")
    with pytest.raises(FileExistsError):
        split("abc", b"new", 2, 1)
    split("abc", b"new", 2, 1, force=True)
    assert (joined("bc"), len(list(Path().glob("[abc]/*.shard")))) == (b"new", 3)


@pytest.mark.parametrize("alike", [False, True])
def test_a_scrub_warns_of_two_sets_with_one_name_and_spreads_neither(alike):
    old = random_bytes(5 * MIB)
    by_hand("abc", old)
    split("a", flipped(old, [len(old) - 1]) if alike else b"new", force=True)
    before = layout()
    said = cli("scrub", *"abc", "--repair", expect=3).messages
    assert ("have one name but different data" in said, layout()) == (True, before)


OLD = random_bytes(9 * MIB)
LATER = pytest.mark.parametrize(
    "new", [OLD + bytes(3 * MIB), flipped(OLD, [5 * MIB]), DATA], ids=["longer", "edited", "unlike"]
)


def miss_a_night(places, stale, new, k):
    """One disk keeps the old version."""
    for shard in split(places, OLD, k):
        os.utime(shard, (1e9, 1e9))
    shutil.copytree(stale, "aside"), split(places, new, k, force=True)
    shutil.rmtree(stale), Path("aside").rename(stale)


@LATER
def test_a_disk_that_missed_a_night_is_named_and_refilled_once_it_is_cleared(new):
    miss_a_night("abc", "c", new, 4)
    before = layout()
    current, stale = fecstream.repair(list("abc"))
    assert (current.outcome, stale.outcome, layout()) == ("repairable", "unprotected", before)
    assert "in the way: c/data.02.shard, c/data.05.shard; if those" in str(current)
    assert ("a newer file's set has its name" in str(stale), joined("abc")) == (True, new)
    for shard in Path("c").glob("*.shard"):
        shard.unlink()
    assert only(fecstream.scrub(list("abc"), repair=True).results).outcome == "repaired"


@LATER
@pytest.mark.parametrize("harm", [hole(2 * MIB, 2900_000), lambda blob: blob[:999_000], None])
def test_a_damaged_new_version_is_never_overwritten_or_passed_over_in_silence(new, harm):
    miss_a_night("ab", "a", new, 2)
    rot(Path("b/data.03.shard"), harm) if harm else Path("b/data.03.shard").unlink()
    before = layout()
    fecstream.repair(["a", "b"])
    assert layout() == before
    try:
        result = fecstream.join(["a", "b"], io.BytesIO())
    except fecstream.FecError as error:
        refusal = str(error)
    else:
        refusal = "two files" * (result.notable and "OUT OF DATE" in str(result))
    assert "two files" in refusal


@pytest.mark.parametrize(("places", "k"), [("abc", 4), ("ab", 2)])
def test_a_stale_disk_helps_to_mend_the_stripes_that_it_shares(places, k):
    miss_a_night(places, "b", OLD + bytes(3 * MIB), k)
    before = layout()
    rot(Path("a/data.00.shard"), hole(200_000, 200_000))
    assert "lost" not in [result.outcome for result in fecstream.repair(list(places))]
    assert layout() == before


@pytest.mark.parametrize(("name", "inner"), [("weekly", ""), ("data", "/wk"), ("a", "")])
def test_a_stale_disk_is_not_blamed_on_another_set_with_the_old_data(name, inner):
    copies = split([place + inner for place in "abc"], OLD, name=name)
    miss_a_night("abc", "b", OLD + b"more", 4)
    results = fecstream.repair(list("abc"))
    assert only(r for r in results if r.outcome == "clean").facts["shards"] == sorted(copies)
    assert not any(copy in str(result) for copy in copies for result in results)


def test_what_an_earlier_try_wrote_stays_until_the_next_has_written_all():
    split("abc", b"old")
    for fresh, place in zip(split("xyz", b"new"), "abcabc", strict=True):
        shutil.move(fresh, Path(place, Path(fresh).name.replace("shard", "new.shard")))
    before = layout()

    class Failing(io.BytesIO):
        def read(self, size):
            raise OSError(errno.EIO, "the input has failed")

    with pytest.raises(OSError, match="input"):
        fecstream.split(Failing(), list("abc"), k=4, m=2, force=True)
    assert (layout(), joined(Path().rglob("*.new.shard"))) == (before, b"new")


def test_sets_that_begin_alike_keep_to_their_own_shards(caplog):
    split("abc", OLD, name="day1"), swap_disk("c"), split("abc", OLD + b"more", name="day2")
    caplog.clear()
    assert sorted(r.outcome for r in fecstream.repair(list("abc"))) == ["clean", "repaired"]
    assert (len(list(Path().rglob("day?.*.shard"))), len(layout()), concerns(caplog)) == (
        12,
        15,
        [],
    )


def test_two_dead_disks_are_a_loss_when_their_parent_is_named():
    split(["p/a", "p/b", "p/c"]), swap_disk("p/a"), swap_disk("p/b")
    assert only(fecstream.verify("p")).outcome == "lost"
    assert only(fecstream.verify("p/c")).outcome == "unprotected"


def test_a_replacement_that_is_cut_short_survives_two_disks_dying_in_turn():
    split("abc", b"old"), split(["x", "y", "z"], b"new")
    for fresh, place, stage in ("x", "a", "next"), ("y", "b", "next"), ("z", "c", "new"):
        for shard in Path(fresh).glob("*.shard"):
            shard.rename(Path(place, shard.name.replace("shard", f"{stage}.shard")))
    swap_disk("b"), fecstream.repair(list("abc")), swap_disk("a")
    assert joined("abc") == b"new"
    with full_after(0), pytest.raises(OSError, match="No space"):
        split("abc", b"newer", force=True)
    assert joined("abc") == b"new"


def test_join_takes_the_set_that_is_named():
    split("abc", b"one", name="one"), split("abc", b"two", name="two")
    assert "--name" in cli("join", *"abc", expect=2).messages
    assert cli("join", *"abc", "gone", "--name", "two").stdout == b"two"
    assert "these are: one, two" in cli("join", *"abc", "--name", "three", expect=2).messages


@pytest.mark.parametrize("mishap", [killed_after, full_after])
@pytest.mark.parametrize(("places", "k", "m"), [("a", 4, 2), ("abc", 4, 2), ("abc", 1, 2)])
def test_a_replacement_that_is_cut_short_leaves_the_old_set_or_the_new(mishap, places, k, m):
    """Every other time it starts from what the last one left."""
    seen = set()
    for steps in itertools.count():
        if steps % 2 == 0:
            split(places, b"old", force=True)
        before, done = joined(places), []
        with mishap(steps // 2):
            try:
                done = split(places, new := b"new %d" % steps, k, m, force=True)
            except OSError:
                assert not list(Path().rglob("*.new.shard"))
        now = joined(places)
        assert now in (before, new)
        assert joined(Path().rglob("*.shard")) == now
        assert only(fecstream.verify(list(places))).outcome == "clean"
        seen.add(now == new)
        if done:
            break
    assert (seen, sorted(map(str, Path().rglob("*.shard")))) == ({True, False}, sorted(done))


def test_a_replacement_that_was_cut_short_is_warned_of(caplog):
    split("abc")
    shutil.copy(split("x", b"new")[0], "a/data.00.new.shard")
    fecstream.verify(list("abc"))
    assert only(caplog.messages).endswith("run it again to clear up a/data.00.new.shard")


def test_a_full_disk_is_named(monkeypatch):
    calls, write = itertools.count(), files.write_all

    def filling(file, data):
        if next(calls) == 4:  # After the three marks, the second shard.
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(file, data)

    monkeypatch.setattr(files, "write_all", filling)
    with pytest.raises(OSError, match=r"b/data\.01\.shard"):
        split("abc")


def test_places_on_a_disk_and_in_a_bucket(s3):
    places = ["a", "s3://bucket/b", "s3://bucket/c/"]
    split(places, b"old"), split(places, force=True)
    s3.rm("bucket/c", recursive=True)
    assert joined(places) == DATA
    assert "lacks the mark" in str(only(fecstream.scrub(places, repair=True).results))
    assert only(fecstream.repair(places)).outcome == "repaired"
    assert joined(places[1:]) == DATA
