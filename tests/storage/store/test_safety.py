"""Kills, full disks, other runs and forged manifests: none of them may cost the user anything."""

import os
import shutil

import pytest

import fecstream
from fecstream.storage.places import place
from fecstream.storage.store.folder import StoreFolder
from stored import only, rot, store
from support import KIB, flipped, random_bytes
from tree_model import full_after, killed_after
from trees import Site, copies, outcomes, state


def flip(data):
    return flipped(data, [len(data) // 2], 1)


@pytest.fixture
def site(site):
    store(site.fill(20, 5000) / "large", random_bytes(280 * KIB))
    store(site / "d1/photo", random_bytes(5000, 9), 0o600)
    return site


def with_changes_to_accept(site):
    site.protect()
    old = (site / "large").read_bytes()
    site.edit("large", flip(old)), site.edit("new", b"new"), (site / "d2/f2").unlink()
    return old, {"large": "changed", "new": "unprotected", "d2/f2": "missing"}


def assert_old_or_new(site, old, pending):
    """Returns whether it is the new state."""
    found = site.odd(site.verify())
    assert found in ({}, pending)
    (site / "d1/photo").unlink()
    assert site.odd(site.repair("d1")) == {"d1/photo": "repaired"}
    assert "error" not in outcomes(site.update())
    assert site.inspect().facts["volumes"] == len(site.volumes())
    assert not list(site.store.glob(".*"))
    site.repair("large", revert=True)
    assert (site / "large").read_bytes() == old
    return not found


@pytest.mark.slow
def test_a_kill_at_any_point_of_an_update(site, tmp_path):
    old, pending = with_changes_to_accept(site)
    seen = []
    for steps, copy in copies(site, tmp_path):
        finished = False
        with killed_after(2 * steps):  # Of any two steps in a row, one changes nothing in sight.
            finished = bool(copy.update())
        seen.append(assert_old_or_new(copy, old, pending))
        if finished:
            break
    assert (seen, seen[0], len(seen) > 8) == (sorted(seen), False, True)


@pytest.mark.slow
def test_a_kill_at_any_point_of_the_first_run(site, tmp_path):
    for steps, copy in copies(site, tmp_path):
        finished = False
        with killed_after(3 * steps + 2):
            finished = bool(copy.protect())
        assert copy.odd(copy.protect()) == copy.odd(copy.verify()) == {}
        assert copy.inspect().facts["volumes"] == len(copy.volumes())
        if finished:
            break


@pytest.mark.slow
def test_a_disk_that_fills_at_any_point_of_an_update(site, tmp_path):
    old, pending = with_changes_to_accept(site)
    for room, copy in copies(site, tmp_path):
        before = set(copy.volumes())
        with full_after(room):
            results = copy.update()
        if "error" not in outcomes(results):
            break
        assert "No space" in str(only(results))
        freed = set(copy.volumes()) == before
        assert assert_old_or_new(copy, old, pending) or freed
    assert room >= 5


def test_a_second_run_at_once_is_refused(site):
    site.protect()
    (site / "d1/photo").unlink()
    with StoreFolder(place(site.store)).locked():
        for run in site.update, site.repair, site.verify:
            assert "another run" in str(only(run()))
    assert site.odd(site.repair()) == {"d1/photo": "repaired"}


def test_nothing_is_written_in_the_tree_except_by_a_repair(site):
    def times():
        return {path: path.lstat().st_ctime_ns for path in [site.tree, *site.tree.rglob("*")]}

    rot(site / "large", flip)
    before = times()
    site.protect(), site.update(), site.scrub(), site.repair(), site.inspect()
    assert times() == before


def test_a_dry_run_and_a_copy_elsewhere_change_nothing(site, tmp_path):
    site.protect()
    good = state(site.tree)
    rot(site / "large", flip), (site / "d1/photo").unlink(), site.edit("d3/f3", b"edited")
    (site.store / "manifest-1.fec").unlink()
    before = state(site.tree), state(site.store)
    assert sorted(site.odd(site.repair(dry_run=True)).values()) == [
        *("changed", "missing", "repairable", "repairable")
    ]
    site.repair(output=tmp_path / "out")
    out = state(tmp_path / "out")
    assert out == {name: good[name] for name in ("large", "d1", "d1/photo", "d3", "d3/f3")}
    site.repair("d4/f4", output=tmp_path / "one"), site.repair("d1/photo", output=tmp_path)
    assert ((tmp_path / "one").read_bytes(), (tmp_path / "photo").read_bytes()) == (
        *(good["d4/f4"][1][0], good["d1/photo"][1][0]),
    )
    assert "already exists" in str(site.repair("large", output=tmp_path / "one")[-1])
    assert (state(site.tree), state(site.store)) == before


def test_a_file_that_is_open_for_writing_is_not_replaced(site):
    site.protect()
    rot(site / "large", flip)
    with (site / "large").open("r+b"):
        assert site.odd(site.scrub()) == {"large": "changed"}
    assert site.odd(site.scrub()) == {"large": "repaired"}


def test_hard_links_stay_linked(site):
    (site / "d1/twin").hardlink_to(site / "d1/photo")
    site.protect()
    before = state(site.tree)
    rot(site / "d1/photo", flip)
    assert site.odd(site.scrub()) == {"d1/photo": "repaired", "d1/twin": "repaired"}
    assert (state(site.tree), (site / "d1/twin").samefile(site / "d1/photo")) == (before, True)


def test_names_are_bytes(site):
    names = [os.fsdecode(name) for name in (b"\xff\xfe", b"new\nline", b"-*[", b"a\\b", b"x" * 255)]
    for name in names:
        store(site / name / name, os.fsencode(name))
    os.mkfifo(site / "pipe")
    site.protect()
    before = state(site.tree)
    for name in names:
        shutil.rmtree(site / name)
    assert outcomes(site.repair())["repaired"] == len(names)
    assert state(site.tree) == before


def forge(site, change):
    folder = StoreFolder(place(site.store))
    change(manifest := folder.read_manifest())
    folder.commit(manifest)


@pytest.mark.parametrize("path", ["../escaped", "d1/../../escaped", "{home}/escaped", "d1//x", ""])
def test_a_manifest_cannot_lead_out_of_the_tree(site, tmp_path, path):
    site.protect()
    forged = path.format(home=tmp_path).encode()

    def change(manifest):
        manifest.entries.paths[manifest.entries.paths.index(b"d1/photo")] = forged

    forge(site, change)
    assert "no copy" in str(only(site.repair(force=True)))
    assert sorted(os.listdir(tmp_path)) == ["store", "tree"]


@pytest.mark.parametrize("link_is_in_the_manifest", [False, True])
def test_nothing_is_written_through_a_link(site, tmp_path, link_is_in_the_manifest):
    (outside := tmp_path / "outside").mkdir()
    (site / "a-link").symlink_to(outside)
    site.protect()
    if link_is_in_the_manifest:

        def change(manifest):
            manifest.entries.paths[manifest.entries.paths.index(b"d1/photo")] = b"a-link/photo"

        forge(site, change)
        (site / "a-link").unlink(), (site / "d1/photo").unlink()
    else:
        shutil.rmtree(site / "d1"), (site / "d1").symlink_to(outside)
        (site / "d2/f2").unlink(), (site / "d2/f2").symlink_to(outside / "file")
    assert "error" in outcomes(site.repair(force=True))
    assert list(outside.iterdir()) == []


def test_places_that_are_refused(site, tmp_path):
    store(tmp_path / "photos" / "mine", b"not a store")
    for tree, where, reason in [
        (site.tree, site.tree, "of its own"),
        (site.tree, tmp_path / "photos", "empty"),
        (site.tree, tmp_path / "photos" / "mine", "exists"),
        (site / "large", site.store, "not a folder"),
        (site / "absent", site.store, "No such file"),
        ("memory://tree", site.store, "this machine"),
    ]:
        result = only(fecstream.protect(tree, store=where))
        assert (result.outcome, reason in str(result)) == ("error", True), result
    assert "no store" in str(only(site.verify()))
    assert (sorted(os.listdir(tmp_path)), (site / "lock").exists()) == (["photos", "tree"], False)
    site.protect()
    assert "No such file" in str(only(site.verify("absent")))
    assert "right folder" in str(only(fecstream.protect(tmp_path / "photos", store=site.store)))
    assert "all of that" in str(only(fecstream.protect(site / "d1", store=site.store, update=True)))
    assert "right folder" in str(only(fecstream.verify(tmp_path / "photos", store=site.store)))


def test_paths_are_shown_as_they_were_given(site, monkeypatch):
    site.protect()
    for folder, given, shown in [
        (site.tree.parent, "tree/d1/photo", "tree/d1/photo"),
        (site.tree, "d1/photo", "d1/photo"),
        (site / "d1", "photo", "../d1/photo"),
    ]:
        monkeypatch.chdir(folder)
        (site / "d1/photo").unlink()
        result = only(fecstream.repair(given, store=site.store))
        assert (result.path, result.outcome) == (shown, "repaired")


def test_an_emptied_tree_is_not_taken_for_part_of_a_folder_with_one_of_its_names(tmp_path):
    site = Site(tmp_path).even(folders=3, files=2)
    site.protect(overhead="200%")
    before = state(site.tree)
    shutil.rmtree(site.tree), site.tree.mkdir(), (tmp_path / "d00").mkdir()
    site.repair(force=True)
    assert (state(site.tree), os.listdir(tmp_path / "d00")) == (before, [])
