"""What an update accepts, what it codes, and what it keeps in the history."""

import os
import shutil

import pytest

from fecstream.storage.store import history, reading
from stored import hole, only, rot, store
from support import KIB, MIB, flipped, random_bytes
from trees import outcomes, state


def flip(data):
    return flipped(data, [len(data) // 2], 1)


def about(results, name):
    return only(result for result in results if result.path.endswith(f"/{name}"))


@pytest.fixture
def site(site):
    store(site.fill() / "large", random_bytes(MIB))
    store(site / "small", random_bytes(900, 7))
    site.protect()
    return site


def test_an_update_with_nothing_changed_reads_no_data_and_writes_nothing(site, monkeypatch):
    before = state(site.store)
    monkeypatch.delattr(reading, "_read")
    assert "up to date" in str(only(site.update()))
    assert state(site.store) == before


def test_an_edit_codes_only_its_own_volume(site):
    before = site.volumes()
    site.edit("large", flip((site / "large").read_bytes()))
    site.update()
    assert len(before) >= 7
    assert len(set(before) - set(site.volumes())) == len(set(site.volumes()) - set(before)) == 1
    assert site.odd(site.verify()) == {}


@pytest.mark.slow
def test_files_that_are_added_later_can_be_rebuilt_too(site):
    for number, size in enumerate([100, 150 * KIB, 5 * KIB, 150 * KIB, 180 * KIB, 200 * KIB]):
        site.edit(f"new/{number}", random_bytes(size, number + 1))
        assert site.odd(site.verify()) == {f"new/{number}": "unprotected"}
        assert site.odd(site.update()) == {}
    before = state(site.tree)
    assert max(path.stat().st_size for path in site.volumes()) < 1.5 * 320 * KIB * 0.14 + 10_000
    for number in range(6):
        (site / f"new/{number}").unlink()
        site.repair()
        assert state(site.tree) == before


def test_without_update_only_new_files_and_moves_are_taken_in(site):
    old = state(site.tree)
    site.edit("small", b"edited"), site.edit("new", b"new"), (site / "d1/f1").unlink()
    (site / "d2/f12").rename(site / "moved")
    expected = {"small": "changed", "d1/f1": "missing"}
    assert site.odd(site.protect()) == expected | {"d2/f12": "moved"}
    assert site.odd(site.verify()) == expected
    site.repair(force=True)
    assert all(state(site.tree)[name] == old[name] for name in expected)


@pytest.mark.parametrize("harm", ["bsc(1e-4)", lambda data: data[:-3000]])
def test_an_update_never_seals_rot_in(site, harm):
    data = (site / "large").read_bytes()
    rot(site / "large", harm)
    site.edit("small", b"edited")
    result = about(site.update(overhead=0.2), "large")
    assert (result.notable, "damaged" in str(result)) == (True, True)
    assert site.odd(site.scrub()) == {"large": "repaired"}
    assert (site / "large").read_bytes() == data


def test_a_lost_file_stays_lost_until_it_is_put_back(site):
    data = (site / "large").read_bytes()
    rot(site / "large", hole(0, 900 * KIB))
    site.edit("small", b"edited")
    for _ in range(2):
        assert site.odd(site.update())["large"] == "lost"
    assert site.odd(site.verify()) == {"large": "lost"}
    site.edit("large", data)
    assert site.odd(site.update()) == {}
    assert min(result.margin for result in site.verify()) == 1
    shutil.rmtree(site / "d4")
    assert set(site.odd(site.repair()).values()) == {"repaired"}


def test_edits_that_use_up_parity_are_not_kept_quiet(site):
    site.edit("large", hole(0, 200 * KIB, noise=True)((site / "large").read_bytes()))
    results = site.scrub()
    edited = about(results, "large")
    assert (edited.outcome, edited.notable, "of the parity" in str(edited)) == (
        "changed",
        True,
        True,
    )
    assert 0 < about(results, "small").margin < 0.5
    site.update()
    assert about(site.verify(), "small").margin == 1


def test_an_append_costs_no_parity_and_shifts_no_neighbour(site):
    site.edit("small", (site / "small").read_bytes() + random_bytes(MIB))
    results = site.verify()
    assert site.odd(results) == {"small": "changed"}
    assert about(results, "large").margin == 1


@pytest.mark.parametrize("growth", [10, 2 * MIB])
def test_an_append_that_kept_the_time_is_not_cut_off_by_a_scrub(site, growth):
    rot(site / "large", lambda data: data + random_bytes(growth, 1))
    assert site.odd(site.scrub()) == {"large": "changed"}
    assert about(site.repair(force=True, dry_run=True), "large").facts["dropped_bytes"] == growth
    site.update()
    assert (site.odd(site.scrub()), (site / "large").stat().st_size) == ({}, MIB + growth)


@pytest.mark.parametrize("empty", [False, True])
def test_an_update_that_finds_most_files_gone_needs_force(site, empty):
    before = state(site.store)
    for path in site.files()[:120]:
        path.write_bytes(b"") if empty else path.unlink()
    assert "mounted" in str(only(site.update()))
    assert state(site.store) == before
    assert outcomes(site.update(force=True)) == {"protected": 121}
    assert site.odd(site.verify()) == {}


def test_a_disk_that_is_not_mounted_is_not_lost(site):
    shutil.rmtree(site.tree), site.tree.mkdir()
    assert (only(site.repair()).outcome, list(site.tree.iterdir())) == ("error", [])


def test_force_starts_afresh_even_without_a_manifest(site):
    for path in site.store.glob("manifest*"):
        path.write_bytes(b"rubbish")
    assert "no copy" in str(only(site.update())) + str(only(site.verify()))
    site.edit("small", b"edited")
    assert site.odd(site.protect(force=True)) == site.odd(site.verify()) == {}
    assert site.inspect().facts["volumes"] == len(site.volumes())


def test_the_overhead_and_the_excludes_are_remembered(site):
    site.edit("d1/a.tmp", b"a"), site.edit("cache/b", b"b"), site.edit("d1/cache/c", b"c")
    assert only(site.protect(overhead=0.3)).outcome == "error"
    rot(site / "small", flip)
    assert site.odd(site.update(overhead=0.3, exclude=["*.tmp", "cache/", "large", "d2/f*2"])) == {
        "small": "protected"
    }
    site.edit("other.tmp", b"d"), site.edit("new", b"e"), site.update()
    assert outcomes(site.scrub()) == {"clean": 181, "repaired": 1}
    assert 0.3 < sum(p.stat().st_size for p in site.volumes()) / site.inspect().size < 0.45
    site.update(exclude=[""])
    assert outcomes(site.verify()) == {"clean": 207}


def test_a_file_that_is_written_while_it_is_read_is_never_restored_torn(site, monkeypatch):
    read, path = reading._read, site.edit("busy", random_bytes(20 * KIB))

    def interfering(name, room, start):
        if name.endswith(b"/busy") and start == 10 * KIB:
            site.edit("busy", random_bytes(20 * KIB, 1))
        return read(name, room, start)

    with monkeypatch.context() as patch:
        patch.setattr(reading, "_read", interfering)
        assert site.odd(site.update()) == {"busy": "changed"}
    assert site.odd(site.repair(force=True)) == {"busy": "changed"}
    path.rename(aside := site.tree.parent / "aside")
    assert (site.odd(site.repair()), path.exists()) == ({"busy": "unprotected"}, False)
    aside.rename(path)
    site.update(), path.unlink(), site.repair()
    assert path.read_bytes() == random_bytes(20 * KIB, 1)


def test_what_cannot_be_listed_or_read_is_neither_gone_nor_accepted(site, monkeypatch):
    def refusing(function, *endings):
        def call(path, *rest):
            if os.fsencode(path).endswith(endings):
                raise PermissionError(13, "Permission denied")
            return function(path, *rest)

        return call

    site.edit("small", b"edited"), site.edit("secret", b"new")
    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", refusing(os.listdir, b"/d3/"))
        patch.setattr(reading, "_read", refusing(reading._read, b"/small", b"/secret"))
        expected = dict.fromkeys(["d3", "small", "secret"], "error")
        assert site.odd(site.update()) == site.odd(site.scrub()) == expected
    assert site.odd(site.verify()) == {"small": "changed", "secret": "changed"}


@pytest.mark.parametrize(
    "edit",
    [
        flip,
        lambda data: data[:-4096],
        lambda data: data + b"more",
        lambda data: data[:-90_000] + b"!" + data[-90_000:],
        lambda data: flipped(data, range(0, len(data), 700), 4),
    ],
)
@pytest.mark.slow
def test_an_accepted_edit_can_be_reverted_and_the_revert_too(site, edit):
    before = state(site.tree)
    site.edit("large", edit((site / "large").read_bytes()))
    after, result = state(site.tree), about(site.update(), "large")
    assert (result.notable, "--revert" in str(result)) == (True, True)
    site.update(), site.scrub()
    for expected, step in (before, None), (after, 2), (before, None):
        assert site.odd(site.repair("large", revert=True, to=step)) == {"large": "repaired"}
        assert site.odd(site.update()) == site.odd(site.scrub()) == {}
        assert state(site.tree) == expected


def test_an_edit_that_was_taken_for_rot_can_be_had_back(site):
    rot(site / "large", hole(5000, 30 * KIB, noise=True))
    edited = state(site.tree)
    assert site.odd(site.scrub()) == {"large": "repaired"}
    site.repair("large", revert=True)
    assert (site.odd(site.scrub()), state(site.tree)) == ({}, edited)


def test_reverting_again_goes_further_back_and_never_comes_round(site):
    versions = [(site / "large").read_bytes()]
    for number in range(3):
        versions.append(flipped(versions[-1], [number, 9000 * number + 50]))
        site.edit("large", versions[-1]), site.update()
    versions.append(site.edit("large", b"not yet protected").read_bytes())
    (site / "large").write_bytes(versions[-1] + versions[-2][17:])
    versions[-1] = (site / "large").read_bytes()
    seen = []
    for _ in range(5):
        site.repair("large", revert=True)
        seen.append(versions.index((site / "large").read_bytes()))
    assert seen == [2, 1, 0, 0, 0]
    site.repair("large", revert=True, to=4)
    assert (site / "large").read_bytes() == versions[4]


def test_reverting_a_folder_undoes_its_last_update(site):
    (
        (site / "d1/link").symlink_to("a"),
        (site / "d1/sub").mkdir(0o700),
        (site / "d2/link").symlink_to("a"),
    )
    site.edit("small", b"an earlier change"), site.update()
    before = state(site.tree)
    shutil.rmtree(site / "d1"), site.edit("d2/f2", b"edited")
    (site / "d2/link").unlink(), (site / "d2/link").symlink_to("b")
    site.update()
    after = state(site.tree)
    assert set(site.odd(site.repair(revert=True, dry_run=True)).values()) == {"repairable"}
    site.repair("d2/f2", revert=True, output=(out := site.tree.parent / "out"))
    assert (state(site.tree), out.read_bytes()) == (after, before["d2/f2"][1][0])
    site.repair(revert=True)
    assert (state(site.tree), site.odd(site.verify())) == (before, {})


@pytest.mark.slow
def test_the_history_past_its_keep_is_no_larger_than_the_parity(site, monkeypatch):
    monkeypatch.setattr(history, "_LEAST_ROOM", 0)
    for number in range(8):
        site.edit(f"n{number}", random_bytes(50 * KIB, number + 1))
    site.update(keep=0)
    for number in range(8):
        (site / f"n{number}").unlink(), site.update()
        facts = site.inspect().facts
        assert facts["history_bytes"] <= 1.05 * sum(p.stat().st_size for p in site.volumes())
    assert "no earlier version" in str(only(site.repair("n0", revert=True)))
    site.repair("n6", revert=True)
    assert (site / "n6").read_bytes() == random_bytes(50 * KIB, 7)


def test_what_the_history_cannot_keep_is_said(site):
    site.edit("large", b"")
    assert "could not be kept" in str(about(site.update(), "large"))
    assert only(site.repair("large", revert=True)).outcome == "lost"


def test_a_revert_does_not_drop_what_the_history_has_no_room_for(site):
    old = (site / "small").read_bytes()
    site.edit("small", new := random_bytes(2 * MIB, 3)), site.update()
    assert "no room" in str(only(site.repair("small", revert=True)))
    assert (site / "small").read_bytes() == new
    assert only(site.repair("small", revert=True, force=True)).outcome == "repaired"
    assert (site / "small").read_bytes() == old


def test_reverting_a_folder_brings_back_neither_rot_nor_a_renamed_folder(site):
    before = state(site.tree)
    (site / "d1/f1").unlink(), rot(site / "small", flip), site.edit("d2/f2", b"seen")
    (site / "d3").rename(site / "renamed")
    site.update(), site.scrub(), site.edit("d2/f2", b"unseen")
    assert site.odd(site.repair(revert=True)) == {"d1/f1": "repaired", "d2/f2": "changed"}
    assert all(state(site.tree)[name] == before[name] for name in ("small", "d1/f1"))
    assert ((site / "d2/f2").read_bytes(), (site / "d3").exists()) == (b"unseen", False)
    assert "DAMAGED" in str(only(site.repair("small", revert=True, dry_run=True)))


@pytest.mark.parametrize("updated", [False, True])
def test_rot_in_a_file_that_has_also_moved_is_not_sealed_in(site, updated):
    data = (site / "d1/f11").read_bytes(), (site / "d2/f12").read_bytes()
    (site / "d1").rename(site / "z"), (site / "d2/f12").rename(site / "other")
    rot(site / "z/f11", flip), rot(site / "other", flip)
    if updated:
        assert "damaged" in str(about(site.update(), "z/f11"))
    found = site.odd(site.scrub())
    assert (found.pop("z/f11"), found.pop("other")) == ("repaired", "repaired")
    assert set(found.values()) <= {"moved"}
    assert ((site / "z/f11").read_bytes(), (site / "other").read_bytes()) == data


def test_a_quiet_update_tells_of_a_new_store_and_of_files_that_it_drops(site):
    assert (only(site.update()).notable, only(site.update(exclude="d1")).notable) == (False, True)
    shutil.rmtree(site.store)
    assert (only(site.update()).notable, site.store.stat().st_mode & 0o77) == (True, 0)
