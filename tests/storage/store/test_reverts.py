"""The history: what it lists, how long it keeps a step, and what a revert brings back."""

import collections
import datetime
import json
import shutil
import time

import pytest

import fecstream
from fecstream import files
from fecstream.storage.store import history, reading
from fecstream_codecs.formats.store import placing
from stored import concerns, hole, only, rot
from support import KIB, MIB, flipped, random_bytes
from tree_model import full_after, killed_after
from trees import Site, copies, outcomes, state


@pytest.fixture
def site(site, monkeypatch):
    monkeypatch.setattr(history, "_LEAST_ROOM", 0)
    site.even().protect()
    return site


def delete(site, count):
    for path in site.files()[:count]:
        path.unlink()


def change(site, *names):
    for name in names:
        data = (site / name).read_bytes()
        site.edit(name, flipped(data, [sum(data) % len(data)]))
    return site.update()


def small_repair(site):
    rot(site / "d19/f0", hole(0, 3000))
    return site.scrub()


def days_later(monkeypatch, days):
    now = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: now() + days * 86400 * 10**9)


def test_a_promised_step_outlasts_later_ones(site, monkeypatch, caplog):
    before = state(site.tree)
    delete(site, 12)
    assert all(result.facts["kept"] for result in site.update()[:-1])
    days_later(monkeypatch, 6)
    small_repair(site), change(site, "d18/f0")
    site.repair(revert=True, to=1)
    assert (state(site.tree), concerns(caplog)) == (before, [])


@pytest.mark.parametrize("later", [small_repair, lambda site: change(site, "d18/f0")])
def test_whatever_drops_a_step_says_so(site, monkeypatch, caplog, later):
    delete(site, 12), site.update()
    days_later(monkeypatch, 8)
    later(site)
    assert ([step.step for step in site.history()], "undone: step 1" in caplog.text) == ([2], True)


@pytest.mark.parametrize("keep", ["30d", "5w", 30 * 86400, datetime.timedelta(30)])
def test_the_store_remembers_how_long_to_keep_steps(site, monkeypatch, keep):
    site.protect(keep=keep), delete(site, 12), site.update()
    days_later(monkeypatch, 29)
    small_repair(site)
    assert len(site.history()) == 2
    site.update(keep="1h")
    assert [step.cause for step in site.history()] == ["rot"]


@pytest.mark.parametrize("keep", ["30", "none", "-1d", "soon", -1, float("nan")])
def test_a_keep_that_is_unclear_is_refused(site, keep):
    with pytest.raises(fecstream.FecError, match="such as 12h"):
        site.protect(keep=keep)


def test_no_room_stops_a_run_before_it_writes(site, monkeypatch):
    delete(site, 10), site.update()
    site.edit("new", random_bytes(20 * KIB))
    before, needed = state(site.store), site.update(dry_run=True)[-1].facts["peak_bytes"]
    usage = collections.namedtuple("usage", "free")
    used = lambda: sum(path.stat().st_size for path in site.store.iterdir())  # noqa: E731
    capacity = used() + needed - 1
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage(capacity - used()))
    assert f"needs up to {needed / KIB:.1f} KiB" in str(only(site.update()))
    assert state(site.store) == before
    assert (site.odd(site.update(keep=0)), site.history()) == ({}, [])


def test_a_dry_run_says_what_an_update_does_and_the_room_that_it_takes(site, monkeypatch):
    delete(site, 8), site.edit("d10/f0", b"edited"), site.edit("new", random_bytes(50 * KIB))
    before, planned = state(site.store), site.update(dry_run=True)
    assert state(site.store) == before
    assert all(": would be protected: " in str(result) for result in planned)
    sizes, replace = [], files.file_calls.sync_folder

    def measuring(folder):
        sizes.append(sum(path.stat().st_size for path in site.store.iterdir()))
        replace(folder)

    measuring(site.store), monkeypatch.setattr(files.file_calls, "sync_folder", measuring)
    done = site.update()
    assert [r.to_dict() | {"notes": 0} for r in planned] == [
        r.to_dict() | {"notes": 0, "dry_run": True} for r in done
    ]
    assert max(sizes) - sizes[0] <= done[-1].facts["peak_bytes"] < 2 * (max(sizes) - sizes[0])


def test_a_dry_run_makes_no_store_and_no_sidecar(tmp_path):
    site = Site(tmp_path).even(2, 2)
    assert only(site.protect(dry_run=True)).facts["peak_bytes"] > 0
    assert outcomes(fecstream.protect(site.tree, dry_run=True)) == {"protected": 4}
    assert (len(site.files()), site.store.exists()) == (4, False)
    fecstream.protect(site.tree)
    (site / "d00/f0").unlink(), (site / "d00/f1").rename(site / "moved")
    site.edit("d01/f0", (site / "d01/f0").read_bytes()[:-1])
    before = state(site.tree)
    planned = fecstream.protect(site.tree, update=True, prune=True, dry_run=True)
    assert state(site.tree) == before
    done = fecstream.protect(site.tree, update=True, prune=True)
    assert [(r.path, r.outcome, r.notes) for r in planned] == [
        (r.path, r.outcome, r.notes) for r in done
    ]


def test_a_revert_names_what_cannot_come_back(tmp_path):
    site = Site(tmp_path).even(5, 20)
    (site / "d01/empty").mkdir(), (site / "d01/link").symlink_to("f0"), site.protect()
    shutil.rmtree(site / "d01")
    said = site.run("protect", "--update", "--quiet")
    assert "20 files cannot be undone" in said.messages.splitlines()[-1]
    lines = site.run("repair", "tree/d01", "--revert", expect=1).lines
    assert sorted(line.split(": ")[:2] for line in lines) == sorted(
        [f"tree/d01/f{number}", "lost"] for number in range(20)
    )
    assert not (site / "d01").exists()
    (step,) = map(json.loads, site.run("history", "--json").lines)
    assert (step["step"], step["files"], step["complete"]) == (1, 21, False)
    assert abs(step["time"] - time.time()) < 600
    assert "cannot come back: tree/d01/f0" in site.run("history").lines[1]


@pytest.mark.parametrize("obstacle", ["nothing kept", "ruined", "deleted"])
def test_a_revert_takes_no_other_step_in_place_of_the_last(site, obstacle, caplog):
    original = (site / "d19/f0").read_bytes()
    change(site, "d19/f0"), delete(site, 30 if obstacle == "nothing kept" else 2), site.update()
    step = site.store / "history-00000002.fec"
    {"ruined": lambda: step.write_bytes(b"ruin"), "deleted": step.unlink}.get(obstacle, int)()
    before = state(site.tree)
    for _ in range(2):
        results = site.repair(revert=True)
        assert set(outcomes(results)) == {"lost" if obstacle == "nothing kept" else "error"}
        assert obstacle == "nothing kept" or "step 2" in str(only(results))
    assert state(site.tree) == before
    assert [step.complete for step in site.history()] == [True, False]
    site.scrub()
    assert ("is gone" in caplog.text) == (obstacle == "deleted")
    assert only(site.repair("d19/f0", revert=True, to=1)).outcome == "repaired"
    assert (site / "d19/f0").read_bytes() == original


@pytest.fixture
def ruined(site):
    """A wanted edit and then two unwanted ones. Gives the tree as it was between them."""
    change(site, "d05/f0")
    wanted = state(site.tree)
    site.edit("d00/f0", random_bytes(4000, 1)), site.edit("d00/f1", b"ruined"), site.update()
    return wanted


def test_a_revert_that_met_an_open_file_is_finished_by_the_next(site, ruined):
    with (site / "d00/f1").open("r+b"):
        for expected in {"d00/f0": "repaired", "d00/f1": "changed"}, {"d00/f1": "changed"}:
            assert site.odd(site.repair(revert=True)) == expected
    assert site.odd(site.repair(revert=True)) == {"d00/f1": "repaired"}
    assert (state(site.tree), site.odd(site.verify())) == (ruined, {})


@pytest.mark.slow
@pytest.mark.parametrize("updated", [False, True])
@pytest.mark.parametrize("mishap", [killed_after, full_after])
def test_a_revert_that_is_cut_short_at_any_point_is_finished_by_the_next(
    site, ruined, tmp_path, mishap, updated
):
    for steps, copy in copies(site, tmp_path):
        results = []
        with mishap(steps):
            results = copy.repair(revert=True)
        if set(outcomes(results)) == {"repaired"}:
            break
        for draft in copy.tree.rglob(".fecstream-*"):
            draft.unlink()
        if updated:
            copy.update()
        assert set(outcomes(copy.repair(revert=True))) == {"repaired"}
        assert (state(copy.tree), copy.odd(copy.verify())) == (ruined, {})
        copy.repair(revert=True)
        assert all(state(copy.tree)[name] == ruined[name] for name in ("d00/f0", "d00/f1"))
    assert steps >= 5


@pytest.mark.parametrize("named", ["", "d03", "d03/f1"])
@pytest.mark.parametrize("usurper", ["file", "link"])
def test_a_folder_comes_back_in_place_of_what_took_its_name(site, usurper, named):
    before = state(site.tree)
    shutil.rmtree(site / "d03")
    site.edit("d03", b"a file") if usurper == "file" else (site / "d03").symlink_to("d04")
    after = state(site.tree)
    site.update()
    assert set(outcomes(site.repair(named, revert=True))) == {"repaired"}
    assert state(site.tree).items() <= before.items()
    assert len(before) - len(state(site.tree)) == 4 * (named == "d03/f1")
    assert (site.odd(site.verify()), site.history()[-1].paths) == ({}, [site.name("d03")])
    assert set(outcomes(site.repair(revert=True, to=2))) == {"repaired"}
    assert (state(site.tree), site.odd(site.verify())) == (after, {})


def test_a_folder_in_the_way_stays_if_it_holds_what_the_history_would_not(site):
    (site / "d00/f0").unlink()
    site.edit("d00/f0/a", b"a"), site.edit("d00/f0/b.tmp", b"b"), site.update(exclude="*.tmp")
    before = state(site.tree)
    assert "leaves out" in str(only(site.repair(revert=True)))
    assert (state(site.tree), len(site.history())) == (before, 1)


def test_many_named_files_go_back_in_one_pass_and_one_step(site, monkeypatch):
    before, names = state(site.tree), [f"d{number:02}/f1" for number in range(20)]
    change(site, *names[:10]), change(site, *names[10:])
    reads, read = collections.Counter(), reading._read
    monkeypatch.setattr(reading, "_read", lambda *a: reads.update([(a[0], a[2])]) or read(*a))
    assert outcomes(site.repair(*names, revert=True)) == {"repaired": 20}
    assert max(count for (path, _), count in reads.items() if not path.endswith(b"f1")) == 1
    assert [(step.cause, step.files) for step in site.history()][2:] == [("revert", 20)]
    assert state(site.tree) == before


def test_to_gives_paths_as_they_were_before_a_step(site):
    states = []
    for names in ["d00/f0"], ["d00/f0", "d01/f0"], ["d02/f0"]:
        states.append(state(site.tree))
        change(site, *names)
    small_repair(site)
    assert [step.step for step in site.history("d00")] == [1, 2]
    for step in 3, 2, 2, 1:
        assert set(outcomes(site.repair(revert=True, to=step))) <= {"repaired", "clean"}
        assert state(site.tree) == states[step - 1]
    assert "no step 40" in str(only(site.repair(revert=True, to=40)))
    with pytest.raises(fecstream.FecError, match="--revert"):
        site.repair(to=1)


def test_an_update_names_the_older_versions_that_it_takes_with_it(site, caplog):
    change(site, "d00/f0")
    delete(site, 30), site.update()
    warning = only(message for message in caplog.messages if "older versions" in message)
    assert warning.endswith(f"brought back: {site.name('d00/f0')}")
    assert site.history()[0].lost == [site.name("d00/f0")]


def test_a_step_whose_end_is_ruined_is_not_complete(tmp_path, monkeypatch):
    monkeypatch.setattr(placing, "PIECE_SIZE", 64 * KIB)
    site = Site(tmp_path).even(4, 1, MIB)
    site.protect(overhead="100%"), delete(site, 2), site.update()
    assert only(site.history()).complete
    rot(site.store / "history-00000001.fec", lambda data: data[: -MIB // 2])
    assert only(site.history()).lost == [site.name("d01/f0")]
    assert site.odd(site.repair(revert=True))["d01/f0"] == "lost"


def test_the_command_takes_paths_from_here_or_from_the_tree(tmp_path):
    site = Site(tmp_path).even()
    site.protect(), change(site, "d00/f0"), change(site, "d01/f0")
    for path in "tree/d01", "d01/f0":
        (line,) = site.run("history", "tree", path, "--json").lines
        assert json.loads(line)["step"] == 2
    assert "nothing of tree/d02" in site.run("history", "tree", "tree/d02").messages
    assert "lies outside" in site.run("history", "tree", "/etc", expect=2).messages
    site.run("repair", "--revert", "--to", "1")
    assert [step.files for step in site.history()] == [1, 1, 2]


@pytest.mark.parametrize("accepted", [True, False])
def test_a_file_that_was_moved_over_another_comes_back_with_it(site, accepted):
    before = state(site.tree)
    (site / "d00/f0").replace(site / "d00/f1")
    if accepted:
        site.update()
    assert outcomes(site.repair(revert=accepted, force=not accepted))["repaired"] == 2
    assert (state(site.tree), site.odd(site.verify())) == (before, {})


def test_to_gives_the_same_tree_however_often_it_is_run(site):
    before = state(site.tree)
    (site / "d00/f0").unlink(), site.edit("d00/f0/x", b"x"), site.update()
    after = state(site.tree)
    for step, expected in (1, before), (1, before), (2, after), (2, after), (1, before):
        site.repair(revert=True, to=step)
        assert state(site.tree) == expected


def test_what_a_revert_replaced_stays_replaced_though_an_update_finished_it(site, ruined):
    with full_after(4):
        assert outcomes(site.repair(revert=True)) == {"repaired": 2, "error": 1}
    assert "cut short" in str(site.update()[0])
    site.repair(revert=True)
    (site / "d00/f0").unlink()
    site.repair(revert=True)
    assert state(site.tree) == ruined


def test_what_cannot_be_kept_is_repaired_only_if_it_is_mostly_the_same(site):
    rot(site / "d00/f0", hole(0, 4000, noise=True)), rot(site / "d00/f1", hole(0, 20))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path: collections.namedtuple("usage", "free")(0))
        assert site.odd(site.scrub()) == {
            "store": "error",
            "d00/f0": "changed",
            "d00/f1": "repaired",
        }
        assert site.odd(site.repair("d00/f0"))["d00/f0"] == "repaired"


def test_a_repair_that_is_refused_adds_no_step(site):
    shutil.rmtree(site / "d00"), site.edit("d00", b"mine")
    errors = [str(result) for result in site.repair(force=True) if result.outcome == "error"]
    assert (len(errors), site.history()) == (6, [])
    assert all("move that away" in error for error in errors)


@pytest.mark.parametrize(
    ("gone", "moved"), [("d00/f0", "d01"), ("d01", "d19/f0"), ("d01", "d00/f0")]
)
def test_what_was_moved_to_the_name_of_another_kind_comes_back_too(site, gone, moved):
    (site / "d01/link").symlink_to("f0"), (site / "d01").chmod(0o750), site.update()
    before = state(site.tree)
    shutil.rmtree(site / gone) if gone == "d01" else (site / gone).unlink()
    (site / moved).rename(site / gone), site.update()
    assert set(outcomes(site.repair(revert=True))) == {"repaired"}
    assert (state(site.tree), site.odd(site.verify())) == (before, {})


def test_a_revert_names_the_files_that_were_in_its_way(site):
    (site / "d00/f0").unlink(), site.update(), site.edit("d00/f0/new", b"mine")
    assert f"keeps: {site.name('d00/f0/new')}" in str(only(site.repair("d00/f0", revert=True)))
