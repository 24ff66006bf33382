"""The nightly run: what it accepts, what it holds, what it reads and what it says."""

import errno
import json
import os
import shlex
import shutil
import time
from collections import Counter

import pytest
from prometheus_client.parser import text_string_to_metric_families

from fecstream.storage.places import place
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.store import reading
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.update import Update
from stored import hole, only, rot
from support import cli, flipped, random_bytes
from tree_model import full_after, killed_after
from trees import Site, copies, state


@pytest.fixture
def site(site):
    """Four volumes, and every file has a piece in each."""
    site.even(50, 5).protect()
    return site


@pytest.fixture
def large(tmp_path, monkeypatch):
    """Twenty volumes, and each file lies in one."""
    monkeypatch.setattr("fecstream_codecs.formats.store.placing.PIECE_SIZE", 256)
    site = Site(tmp_path / "large").even(64, 20, 256 * 4)
    site.protect()
    assert len(site.volumes()) == 20
    return site


@pytest.fixture
def reads(monkeypatch):
    """How often each piece of the tree is read."""
    counts, read = Counter(), reading._read

    def counted(path, room, start):
        counts[os.fsdecode(path).rpartition("tree/")[2], start] += 1
        return read(path, room, start)

    monkeypatch.setattr(reading, "_read", counted)
    return counts


def flip(data):
    return flipped(data, [len(data) // 2], 1)


def contents(site):
    return {path: path.read_bytes() for path in site.files()}


def parity(site):
    return {path.name: path.read_bytes() for path in site.volumes()}


def gauges(path):
    families = text_string_to_metric_families(path.read_text())
    samples = (sample for family in families for sample in family.samples)
    return {s.labels.get("outcome") or s.name.removeprefix("fecstream_"): s.value for s in samples}


def edit_as_usual(site):
    site.edit("d00/f0", (site / "d00/f0").read_bytes() + b"more"), site.edit("new/a", b"new")
    (site / "d01").rename(site / "renamed"), (site / "d02/f0").unlink(), os.utime(site / "d03/f0")


def delete(site, folders):
    for number in folders:
        shutil.rmtree(site / f"d{number:02}")


def test_a_night_repairs_adds_and_accepts(site):
    edit_as_usual(site)
    meant = contents(site)
    rot(site / "d10/f0", flip), rot(site / "d11/f0", lambda data: data[:-9])
    rot(site / "renamed/f1", flip)
    night = site.maintain()
    assert (night.held, night.tree.outcome, contents(site)) == ([], "protected", meant)
    counts = [night.counts[outcome] for outcome in ("repaired", "protected", "moved", "error")]
    assert (counts, site.odd(site.verify())) == ([3, 2, 4, 0], {})
    site.repair(revert=True)
    assert len((site / "d00/f0").read_bytes()) == len((site / "d02/f0").read_bytes()) == 4000


def test_a_good_night_prints_nothing_and_a_repair_is_told(site):
    site.update(keep=0)
    for number in range(3):
        edit_as_usual(site) if number == 1 else None
        ran = site.run("maintain", "-q")
        assert (ran.lines, ran.messages) == ([], "")
    rot(site / "d10/f0", flip)
    assert only(site.run("maintain", "-q").lines).startswith("tree/d10/f0: repaired")
    assert "checked 4 of 4 volumes" in only(site.run("maintain").lines)


@pytest.mark.parametrize("with_rot", [False, True])
def test_only_what_has_changed_is_read_twice(large, reads, with_rot):
    large.edit("d00/f0", b"edited"), large.edit("new", b"new"), (large / "d07/f0").unlink()
    rotten = {"d00/f1", "d00/f2", "d33/f3"} if with_rot else set()
    for name in rotten:
        rot(large / name, flip)
    assert large.maintain().counts["repaired"] == len(rotten)
    assert {name for (name, _), count in reads.items() if count > 1} <= {"d00/f0", *rotten}
    assert len({name for name, _ in reads}) == len(large.files())


def test_ten_nights_of_a_tenth_check_everything(large, reads):
    size = sum(map(len, contents(large).values()))
    for _ in range(10):
        night = large.maintain(check="10%")
        assert (night.tree.facts["checked_volumes"], night.bytes) == (2, size / 10)
        assert night.worst_margin == 1
    assert (set(reads.values()), len(reads) * 256) == ({1}, size)


def test_a_file_that_was_read_in_part_is_not_called_clean(site):
    assert site.maintain(check="25%").counts["clean"] < 20


def test_rot_in_a_checked_volume_has_the_whole_file_repaired(site):
    meant = contents(site)
    rot(site / "d10/f0", lambda data: flipped(data, range(0, 4000, 500), 1))
    assert (site.maintain(check="25%").counts["repaired"], contents(site)) == (1, meant)


def test_the_oldest_check_goes_first_and_gives_the_age(large, tmp_path):
    for days, volume in enumerate(large.volumes(), 1):
        os.utime(volume, (time.time() - days * 86400,) * 2)
    assert large.inspect().facts["oldest_check_age_seconds"] // 86400 == 20
    for days in 15, 10:
        night = large.maintain(check="25%", metrics=tmp_path / "m")
        ages = large.inspect().facts["oldest_check_age_seconds"], night.oldest_check_age
        ages += (gauges(tmp_path / "m")["maintain_oldest_check_age_seconds"],)
        assert [age // 86400 for age in ages] == [days] * 3


def test_a_loss_is_reported_every_night_and_takes_no_turn(large):
    meant = contents(large)
    for path in large.files()[:400]:
        rot(path, hole(0, 256, noise=True))
    for path in large.files()[400:]:
        rot(path, flip) if path.name == "f7" and path.parent.name > "d60" else None
    lost = large.maintain().counts["lost"]
    assert lost
    for _ in range(3):
        night = large.maintain(check="5%")
        assert night.counts["lost"] == lost
    for path, data in meant.items():
        rot(path, lambda _, data=data: data)
    assert large.maintain(check=0).counts["lost"] == 0
    large.maintain(check=0)
    assert large.maintain(check=0).tree.facts["checked_volumes"] == 0


@pytest.mark.parametrize("harm", [lambda _: b"", lambda _: random_bytes(3000), flip])
def test_a_ruined_record_of_checks_is_only_forgotten(site, harm):
    site.maintain(), rot(site.store / "checks.fec", harm)
    assert site.odd(site.maintain(check="50%").results) == {}


@pytest.mark.parametrize("edited", [False, True])
def test_the_store_s_own_files_are_mended(site, edited):
    site.edit("d00/f0", b"edited"), site.update()
    first, second, *_ = site.volumes()
    first.unlink(), rot(second, hole(500, 3000)), (site.store / "manifest-1.fec").unlink()
    rot(only(site.store.glob("history*")), hole(100, 50))
    site.edit("d01/f0", random_bytes(4000)) if edited else None
    night = site.maintain()
    assert (night.counts["repaired"], night.counts["error"]) == (4, 0)
    assert site.odd(site.verify()) == {}


def test_a_hold_says_why_and_both_its_ways_on_work(site, tmp_path):
    site.update(overhead="30%")
    meant, before = contents(site), parity(site)
    delete(site, range(6))
    headline, why, margin, restore, accept = site.run("maintain", "-q", expect=4).lines
    assert (headline.startswith("tree: held: "), parity(site)) == (True, before)
    assert "--max-change 10% allows: of 250 files, 0 edited and 30 gone" in why
    assert ("rebuilds 30 of 30" in restore, "% of the parity is left" in margin) == (True, True)
    _, other = next(copies(site, tmp_path))
    for where, line in (site, restore), (other, accept):
        cli(*shlex.split(line.split("`")[1])[1:], cwd=where.tree.parent)
        assert where.run("maintain", "-q").lines == []
    assert (contents(site), len(other.files())) == (meant, 220)


def test_each_way_back_promises_only_what_its_command_restores(site):
    site.update(overhead="30%"), delete(site, range(6))
    site.edit("d09/f0", b"meant"), site.edit("d09/f1", b"")
    *_, deleted, edited, _ = site.run("maintain", expect=4).lines
    assert deleted.endswith("`fecstream repair tree --store store`: the parity rebuilds 30 of 30")
    assert "`fecstream repair PATH... --store store -f`" in edited
    assert edited.endswith("discard them for good: the parity rebuilds 2 of 2")


def test_a_restore_that_is_half_done_does_not_end_a_hold_but_usual_edits_do_not_prolong_it(site):
    site.update(overhead="30%"), delete(site, range(10, 16)), site.edit("d00/f0", b"meant")
    assert site.maintain().held == ["too_much"]
    site.repair("d10", "d11")
    for number in range(5):
        site.edit(f"d01/f{number}", b"meant too") if number < 3 else None
        assert site.maintain().held == ["still_held"]
    site.repair()
    assert site.maintain().held == []


def test_a_file_that_is_put_back_wrong_does_not_end_a_hold(site):
    meant = contents(site)
    delete(site, range(6))
    assert site.maintain().held == ["too_much"]
    for path, data in meant.items():
        if not path.exists():
            site.edit(path, flip(data) if path == site / "d03/f3" else data)
    assert [site.maintain().held for _ in range(2)] == [["looks_like_rot"]] * 2
    site.repair("d03/f3", force=True)
    assert (site.maintain().held, contents(site)) == ([], meant)


def test_a_file_may_be_edited_on_the_day_that_it_comes_back(site):
    site.update(overhead="30%"), delete(site, range(6))
    assert site.maintain().held == ["too_much"]
    site.repair(), site.edit("d03/f3", random_bytes(4000))
    assert site.maintain().held == []


def test_a_higher_limit_ends_a_hold(site):
    delete(site, range(15))
    assert [site.maintain(max_change=limit).held for limit in (0.1, 0.2, 0.35)] == [
        *[["too_much"]] * 2,
        [],
    ]


def test_what_is_left_of_a_hold_is_not_accepted_if_that_could_not_be_undone(site):
    site.update(overhead="2%")
    shutil.copytree(site.tree, backup := site.tree.parent / "backup"), delete(site, range(10, 20))
    assert site.maintain().held == ["too_much"]
    for number in range(10, 18):
        shutil.copytree(backup / f"d{number}", site / f"d{number}")
    assert site.maintain().held == ["still_held"]


def test_a_rename_does_not_hide_a_change_that_looked_like_rot(site):
    rot(site / "d03/f3", flip)
    for path in site.files():
        os.utime(path)
    assert site.maintain().held == ["looks_like_rot"]
    (site / "d03").rename(site / "e03")
    assert [site.maintain().held for _ in range(2)] == [["looks_like_rot"]] * 2
    site.update()
    assert site.maintain().held == []


def test_ransomware_that_keeps_sizes_and_times_but_not_names_is_held(site):
    before = parity(site)
    for number, path in enumerate(site.files()[:100]):
        rot(path, lambda _, number=number: random_bytes(4000, number))
        path.rename(f"{path}.locked")
    assert [site.maintain().held for _ in range(2)] == [["looks_like_rot"]] * 2
    assert parity(site) == before


def test_a_hold_says_which_rot_its_acceptance_would_give_up_on(site, tmp_path):
    rot(site / "d40/f0", flip), delete(site, range(15))
    night = site.maintain(metrics=tmp_path / "m")
    assert night.held == ["too_much", "starves_repair"]
    assert night.tree.notes[-1].endswith(f"gives up on {site / 'd40/f0'}")


def test_parity_that_cannot_be_read_now_is_not_said_to_be_too_little(site, monkeypatch):
    opening = LocalPlace.open

    def failing(file, *arguments):
        if file.name.endswith(".volume"):
            raise TimeoutError(errno.ETIMEDOUT, "the server does not answer")
        return opening(file, *arguments)

    delete(site, range(6)), monkeypatch.setattr(LocalPlace, "open", failing)
    said = str(site.maintain().tree)
    assert ("an error hides what" in said, "backup" in said) == (True, False)


def test_a_hold_promises_no_more_than_the_parity_rebuilds(site):
    delete(site, range(30))
    *_, restore, accept = site.run("maintain", expect=4).lines
    assert "can rebuild none of them" in restore
    cli(*shlex.split(accept.split("`")[1])[1:], cwd=site.tree.parent)
    assert site.maintain().held == []


def test_a_held_night_repairs_rot_and_protects_new_files_beside_the_old_parity(site):
    site.update(overhead="30%")
    before, meant = parity(site), contents(site)
    delete(site, range(6)), rot(site / "d10/f0", flip)
    meant[site / "new"] = site.edit("new", random_bytes(9000, 1)).read_bytes()
    night = site.maintain()
    assert (night.held, night.counts["repaired"], night.counts["missing"]) == (["too_much"], 1, 30)
    assert parity(site).items() > before.items()
    rot(site / "new", flip)
    assert site.maintain().counts["repaired"] == 1
    site.repair()
    assert (site.maintain().held, contents(site)) == ([], meant)
    (site / "new").unlink(), site.repair()
    assert contents(site) == meant


def test_new_files_never_dilute_what_is_held(site):
    delete(site, range(6))
    for number in range(200):
        site.edit(f"new/{number}", random_bytes(4000, number))
    assert [site.maintain().held for _ in range(3)] == [["too_much"]] * 3
    site.edit("more", random_bytes(10**6)), site.protect()
    assert site.maintain().held == ["too_much"]
    site.update()
    assert site.maintain().held == []


@pytest.mark.parametrize("count", [40, 250])
def test_what_ransomware_leaves_is_not_protected(site, tmp_path, count):
    shutil.copytree(site.tree, tmp_path / "backup")
    before = parity(site)
    for number, path in enumerate(site.files()[:count]):
        site.edit(f"{path}.locked", random_bytes(4016, number)), path.unlink()
    night = site.maintain()
    assert ("too_much" in night.held, night.counts["unprotected"]) == (True, count)
    assert parity(site) == before
    shutil.rmtree(site.tree), shutil.copytree(tmp_path / "backup", site.tree)
    assert site.odd(site.maintain().results) == {}


def test_a_mount_with_most_of_the_bytes_is_absent_and_comes_back_rotten(site):
    for number in range(3):
        site.edit(f"mount/{number}", random_bytes(1_500_000, number))
    site.update()
    meant = contents(site)
    (site / "mount").rename(aside := site.tree.parent / "aside"), (site / "mount").mkdir()
    assert site.maintain().held == ["too_much"]
    rot(aside / "1", flip), (site / "mount").rmdir(), aside.rename(site / "mount")
    night = site.maintain()
    assert (night.held, night.counts["repaired"], contents(site)) == ([], 1, meant)


@pytest.mark.parametrize("is_there", [True, False])
def test_a_tree_whose_disk_is_not_mounted_is_held_at_any_limit(site, is_there):
    before = parity(site)
    shutil.rmtree(site.tree), site.tree.mkdir() if is_there else None
    night = site.maintain(max_change="100%")
    assert (night.held, night.counts["lost"], parity(site)) == (["unmounted"], 0, before)


def test_a_mount_that_is_there_but_empty_is_held(site, monkeypatch):
    folder = StoreFolder(place(site.store))
    (manifest := folder.read_manifest()).mounts = [b"d07"]
    folder.commit(manifest), shutil.rmtree(site / "d07"), site.edit("d07/stray", b"stray")
    night = site.maintain()
    assert (night.held, site.odd(night.results)) == (["unmounted"], {"d07/stray": "unprotected"})


def test_another_tree_is_held_and_never_repaired(site, tmp_path):
    other = Site(tmp_path / "cam2", site.store)
    shutil.copytree(site.tree, other.tree, dirs_exist_ok=True)
    rot(other / "d00/f0", flip)
    before = state(other.tree), state(site.store)
    assert (other.maintain().held, state(other.tree), state(site.store)) == (
        ["other_tree"],
        *before,
    )
    shutil.rmtree(site.tree)
    assert other.maintain().counts["repaired"] == 1


@pytest.mark.parametrize("edited", [False, True])
def test_another_file_s_content_under_its_own_time_is_held(site, edited):
    rot(site / "d10/f0", lambda _: (site / "d11/f0").read_bytes())
    site.edit("d00/f0", b"edited") if edited else None
    before = state(site.tree), parity(site)
    night = site.maintain()
    assert (night.held, state(site.tree), parity(site)) == (["looks_like_rot"], *before)
    assert f"touch {site / 'd10/f0'}, and run" in str(night.tree)
    os.utime(site / "d10/f0"), site.update()
    assert site.maintain().held == []


def test_deletions_wait_while_they_take_the_parity_that_rot_needs(tmp_path):
    site = Site(tmp_path).even(1, 100, 40_000)
    site.protect()
    meant = contents(site)
    for number in range(8):
        rot(site / f"d00/f{number}", hole(0, 40_000, noise=True))
        (site / f"d00/f{20 + number}").rename(tmp_path / f"f{20 + number}")
    assert site.maintain().held == ["starves_repair"]
    for path in tmp_path.glob("f2*"):
        path.rename(site / "d00" / path.name)
    assert (site.maintain().counts["repaired"], contents(site)) == (8, meant)


@pytest.mark.parametrize("is_there", [True, False])
def test_it_never_makes_a_store_and_says_so_in_its_metrics(site, is_there):
    rot(site / "d00/f0", flip), shutil.rmtree(site.store), site.store.mkdir() if is_there else None
    assert "is its disk mounted?" in site.run("maintain", "--metrics", "m", expect=2).messages
    assert (site.store.exists(), list(site.store.glob("*"))) == (is_there, [])
    found = gauges(site.tree.parent / "m")
    assert (found["error"], "scrub_worst_margin_ratio" in found) == (1, False)


def test_the_metrics_follow_a_hold_and_its_end(site, tmp_path):
    delete(site, range(6)), site.maintain(metrics=tmp_path / "m")
    found = gauges(tmp_path / "m")
    assert (found["maintain_held"], found["scrub_corrected_symbols"]) == (1, 0)
    site.update(), delete(site, range(6, 10)), site.maintain(metrics=tmp_path / "m")
    found = gauges(tmp_path / "m")
    assert (found["maintain_held"], found["scrub_worst_margin_ratio"], found["lost"]) == (0, 1, 0)


def test_the_metrics_are_written_when_a_run_is_interrupted(site, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Update, "run", interrupt)
    with pytest.raises(KeyboardInterrupt):
        site.maintain(metrics=tmp_path / "m")
    assert gauges(tmp_path / "m")["error"] == 1


def test_metrics_that_cannot_be_written_hide_no_hold(site):
    assert "absent" in site.run("maintain", "--metrics", "absent/m", expect=2).messages
    delete(site, range(6))
    assert "held" in site.run("maintain", "--metrics", "absent/m", expect=4).lines[0]


@pytest.mark.parametrize("flag", ["--max-change", "--check"])
def test_an_impossible_share_is_refused(site, flag):
    for share in "10", "nan":
        assert (
            f"{flag} must be from 0% to 100%"
            in site.run("maintain", flag, share, expect=2).messages
        )


@pytest.mark.parametrize("is_held", [False, True])
def test_a_dry_run_writes_nothing_and_json_has_a_line_for_each_file(site, is_held):
    edit_as_usual(site), rot(site / "d10/f0", flip), delete(site, range(20, 26) if is_held else ())
    before = state(site.tree.parent)
    ran = site.run("maintain", "-n", "--json", "--metrics", "m", expect=4 if is_held else 3)
    *files, tree = map(json.loads, ran.lines)
    assert (state(site.tree.parent), tree["path"], tree["dry_run"]) == (before, "tree", True)
    assert tree["outcome"] == ("held" if is_held else "protected")
    assert sum(line.get("held", False) for line in files) == (32 if is_held else 0)


def test_a_full_store_does_not_stop_repairs(site, monkeypatch):
    edit_as_usual(site)
    meant = contents(site)
    rot(site / "d10/f0", flip), monkeypatch.setattr(StoreFolder, "lacks", lambda *_: 1)
    night = site.maintain()
    assert (night.counts["error"] > 0, night.tree, contents(site)) == (True, None, meant)


@pytest.mark.parametrize("mishap", [killed_after, full_after])
@pytest.mark.parametrize("is_held", [False, True])
def test_a_night_that_is_cut_short_anywhere_is_made_good_by_the_next(tmp_path, mishap, is_held):
    site = Site(tmp_path / "site").even()
    site.protect(overhead="40%"), edit_as_usual(site)
    meant = state(site.tree)
    rot(site / "d10/f0", flip), delete(site, range(4, 7) if is_held else ())
    for steps, copy in copies(site, site.tree.parent):
        site.tree.rename(tmp_path / "aside")  # Or the copy would not be the store's own tree.
        night = None
        with mishap(steps):
            night = copy.maintain()
        assert bool(copy.maintain().held) == is_held
        copy.repair("d04", "d05", "d06") if is_held else None
        assert copy.maintain().held == []
        assert {n: s for n, s in state(copy.tree).items() if ".fecstream-" not in n} == meant
        assert copy.odd(copy.verify()) == {}
        (tmp_path / "aside").rename(site.tree)
        if night and not night.counts["error"]:
            break
    assert steps > 3
