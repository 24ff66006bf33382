"""Changes that may not have been meant: what an update warns of, and what a careful one holds."""

import errno
import json
import os
import shutil
import subprocess
import tempfile
import unicodedata
from dataclasses import replace

import pytest

import fecstream
from fecstream.storage.places import place
from fecstream.storage.steps.facts import Ground
from fecstream.storage.store import reading, spool
from fecstream.storage.store.folder import StoreFolder
from stored import THEN, fail_reads, hole, only, rot, store
from support import FECSTREAM, cli, flipped, need, random_bytes
from trees import Site, outcomes, state


@pytest.fixture
def site(site):
    site.even().protect()
    return site


def flip(data):
    return flipped(data, [len(data) // 2], 1)


def holds(site, max_change=0.1):
    """Why a night would be held. A real one is run too, and must keep the old parity."""
    reasons = site.maintain(max_change=max_change, dry_run=True).held
    if reasons:
        before = state(site.tree), {path: path.read_bytes() for path in site.volumes()}
        for _ in range(2):
            assert site.maintain(max_change=max_change).held == reasons
        assert before == (state(site.tree), {path: path.read_bytes() for path in before[1]})
    return {Ground[reason.upper()] for reason in reasons} or None


def test_ordinary_edits_are_not_held(site, caplog):
    site.edit("d00/f0", flip((site / "d00/f0").read_bytes())), site.edit("new", b"new")
    (site / "d01").rename(site / "renamed"), (site / "d02/f0").unlink(), os.utime(site / "d03/f0")
    assert holds(site) is None
    site.update()
    assert caplog.text == ""


def test_a_mount_that_is_absent_for_a_night_and_comes_back_rotten(site, caplog):
    for number in range(3):
        site.edit(f"mount/{number}", random_bytes(600_000, number))
    site.update()
    (site / "mount").rename(aside := site.tree.parent / "aside"), (site / "mount").mkdir()
    assert holds(site) == {Ground.TOO_MUCH}
    site.update()
    assert "3 files cannot be undone" in caplog.messages[-1]
    rot(aside / "1", flip), (site / "mount").rmdir(), aside.rename(site / "mount")
    assert holds(site) == {Ground.LOOKS_LIKE_ROT}
    suspect = only(result for result in site.update() if result.facts.get("looks_like_rot"))
    assert (suspect.path, suspect.outcome, suspect.notable) == (
        str(site / "mount/1"),
        "protected",
        True,
    )
    assert caplog.messages[-1].endswith(
        f"look like rot, and are protected all the same: {suspect.path}"
    )


def test_a_real_mount_is_missed_however_small_it_is(tmp_path):
    need(
        not subprocess.run("unshare --map-root-user --mount true", shell=True).returncode, "unshare"
    )
    site = Site(tmp_path).even()
    (site / "mount").mkdir()
    script = 'mount -t tmpfs no tree/mount; echo >tree/mount/a; "$@" protect tree --store store'
    subprocess.run(
        ["unshare", "-r", "-m", "sh", "-ec", script, "sh", *FECSTREAM], cwd=tmp_path, check=True
    )
    assert holds(site) == {Ground.UNMOUNTED}
    assert "no disk is mounted here any more" in site.run("protect", "--update", "-q").messages
    assert holds(site) is None


def test_every_file_overwritten(site, caplog):
    for number, path in enumerate(site.files()):
        site.edit(path, random_bytes(4000, number))
    assert holds(site) == {Ground.TOO_MUCH}
    assert set(outcomes(site.update())) == {"protected"}
    assert "100 files cannot be undone" in caplog.messages[-1]


def test_one_file_is_never_too_many_but_its_bytes_may_be_too_much(tmp_path):
    site = Site(tmp_path).even(1, 4, 100_000)
    site.edit("note", b"note"), site.edit("empty", b""), site.protect(), (site / "empty").unlink()
    assert (holds(site), holds(site, 0)) == (None, {Ground.TOO_MUCH})
    site.update(), site.edit("d00/f0", flip((site / "d00/f0").read_bytes()) + b"more")
    assert holds(site) is None
    site.edit("d00/f0", random_bytes(100_000, 1))
    assert holds(site) == {Ground.TOO_MUCH}
    (site / "d00/f0").unlink()
    assert holds(site) == {Ground.TOO_MUCH}


@pytest.mark.parametrize("copied", ["", "d07"])
def test_rot_in_a_copy_that_lost_its_times(site, caplog, copied):
    right = (site / "d07/f0").read_bytes()
    rot(site / "d07/f0", flip)
    for path in (site / copied).rglob("f*"):
        os.utime(path, ns=(THEN, THEN + 10**17))
    assert holds(site) == {Ground.LOOKS_LIKE_ROT}
    assert "looks like rot" in str(site.update()[0])
    assert caplog.messages[-1].endswith(str(site / "d07/f0"))
    site.repair(revert=True)
    assert (site / "d07/f0").read_bytes() == right


@pytest.mark.parametrize(("size", "other"), [(3000, 1200), (3000, 5000), (200_000, 120_000)])
def test_other_content_of_another_size_is_left_alone(site, caplog, size, other):
    site.edit("file", random_bytes(size, 1)), site.update()
    rot(site / "file", lambda _: random_bytes(other, 2))
    before = state(site.tree)
    assert site.odd(site.scrub()) == site.odd(site.repair("file")) == {"file": "changed"}
    assert holds(site, 1) == {Ground.LOOKS_LIKE_ROT}
    site.update()
    assert ("look like rot" in caplog.text, site.odd(site.scrub()), state(site.tree)) == (
        True,
        {},
        before,
    )


@pytest.mark.parametrize("size", [3000, 200_000])
@pytest.mark.parametrize("swapped", [True, False])
def test_another_file_s_content_is_left_alone(site, caplog, size, swapped):
    one, other = (store(site / name, random_bytes(size, ord(name))) for name in "ab")
    site.update()
    if swapped:
        one.rename(site / "x"), other.rename(one), (site / "x").rename(other)
    else:
        shutil.copy2(other, one)
    before = state(site.tree)
    assert site.odd(site.scrub()) == dict.fromkeys("ab" if swapped else "a", "changed")
    assert holds(site, 1) == {Ground.LOOKS_LIKE_ROT}
    site.update()
    assert ("look like rot" in caplog.text, site.odd(site.scrub()), state(site.tree)) == (
        True,
        {},
        before,
    )


@pytest.mark.parametrize(
    "harm", [lambda _: b"", lambda _: bytes(200), lambda data: data[1:], hole(0, 438, noise=True)]
)
def test_a_small_file_that_a_disk_has_ruined_is_repaired_and_the_ruin_is_kept(site, harm):
    site.edit("small", data := random_bytes(438, 1)), site.update()
    rot(site / "small", harm)
    assert (site.odd(site.scrub()), (site / "small").read_bytes()) == ({"small": "repaired"}, data)
    site.repair("small", revert=True)
    assert (site / "small").read_bytes() == harm(data)


@pytest.mark.parametrize("with_store", [True, False])
def test_a_renamed_file_with_rot_is_found_though_all_have_one_whole_second(tmp_path, with_store):
    site = Site(tmp_path).even()
    options, data = {"store": site.store} if with_store else {}, (site / "d05/f2").read_bytes()

    def dated():
        for path in site.tree.rglob("[fmnz]*"):
            os.utime(path, (1_600_000_000,) * 2)

    dated(), fecstream.protect(site.tree, **options)
    rot((site / "d05/f2").rename(site / "moved"), flip), (site / "d01/f1").unlink()
    site.edit("new", new := random_bytes(4000, 1)), site.edit("z", random_bytes(4000, 2)), dated()
    fecstream.protect(site.tree, update=True, **options)
    fecstream.scrub(site.tree, repair=True, **options)
    assert ((site / "moved").read_bytes(), (site / "new").read_bytes()) == (data, new)


@pytest.mark.parametrize("with_store", [True, False])
def test_rot_in_a_file_from_after_2262(tmp_path, with_store):
    site, time = Site(tmp_path).even(), 10**19 + 123
    options, path = {"store": site.store} if with_store else {}, site / "d00/f0"
    os.utime(path, ns=(0, time))
    need(path.stat().st_mtime_ns == time, "a file system with late times")
    before = state(site.tree)["d00/f0"]
    fecstream.protect(site.tree, **options), rot(path, flip)
    assert fecstream.scrub(site.tree, repair=True, **options).counts["repaired"] == 1
    assert state(site.tree)["d00/f0"] == before


@pytest.mark.parametrize("same_times", [False, True])
@pytest.mark.parametrize("update", [False, True])
def test_another_tree_with_the_same_names_is_refused(site, tmp_path, same_times, update):
    other = Site(tmp_path / "cam2", site.store)
    shutil.copytree(site.tree, other.tree, dirs_exist_ok=True)
    for number, path in enumerate(other.files()):
        data = random_bytes(4000, number)
        rot(path, lambda _, data=data: data) if same_times else other.edit(path, data)
        os.utime(path) if not same_times else None
    before = state(site.store)
    assert f"protects {site.tree}, which is still there" in str(only(other.protect(update=update)))
    assert (state(site.store), Ground.OTHER_TREE in holds(other)) == (before, True)


def test_a_copy_with_a_few_edits_takes_the_store_over(site, tmp_path):
    other = Site(tmp_path / "copy", site.store)
    shutil.copytree(site.tree, other.tree, dirs_exist_ok=True)
    other.edit("d09/f0", b"edited"), (other / "d01").rename(other / "renamed")
    assert "error" not in outcomes(other.update())
    assert other.odd(other.verify()) == {}


@pytest.mark.parametrize("with_store", [True, False])
@pytest.mark.parametrize(
    "pattern", ["/Downloads", "./Downloads", "tree/Downloads/", "{}/Downloads"]
)
def test_a_pattern_from_the_top_leaves_out_only_the_top_one(
    tmp_path, monkeypatch, pattern, with_store
):
    monkeypatch.chdir(tmp_path)
    site, options = Site(tmp_path), {"store": "store"} if with_store else {}
    site.edit("Downloads/a", b"a"), site.edit("work/Downloads/b", b"b")
    fecstream.protect("tree", exclude=pattern.format(site.tree), **options)
    clean = [r.path for r in fecstream.verify("tree", **options) if r.outcome == "clean"]
    assert clean == ["tree/work/Downloads/b"]


def test_an_update_says_what_the_release_left_out_by_mistake(site, caplog):
    site.update(exclude="/Downloads"), site.edit("work/Downloads/b", b"b")
    folder = StoreFolder(place(site.store))
    folder.commit(replace(folder.read_manifest(), listed=0))
    site.update(), site.edit("more/Downloads/c", b"c"), site.update()
    assert only(caplog.messages).endswith(f"now protected: {site / 'work/Downloads'}")


def test_an_update_says_what_it_now_protects(site, caplog):
    site.edit("Downloads/a", b"a"), site.edit("work/Downloads/b", b"b")
    site.update(exclude="Downloads"), site.update(exclude="./Downloads")
    assert only(caplog.messages).endswith(f"now protected: {site / 'work/Downloads'}")


@pytest.mark.parametrize("with_store", [True, False])
@pytest.mark.parametrize(("typed", "stored"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_an_accent_matches_however_it_is_spelt(tmp_path, typed, stored, with_store):
    site, options = Site(tmp_path), {"store": tmp_path / "store"} if with_store else {}
    site.edit(unicodedata.normalize(stored, "café/a"), b"a"), site.edit("b", b"b")
    fecstream.protect(site.tree, exclude=unicodedata.normalize(typed, "café"), **options)
    assert outcomes(fecstream.verify(site.tree, **options))["clean"] == 1


@pytest.mark.parametrize("with_store", [True, False])
def test_only_our_own_drafts_are_skipped(tmp_path, with_store):
    site, options = Site(tmp_path), {"store": tmp_path / "store"} if with_store else {}
    for name in (
        ".fecstream-notes",
        "d/.fecstream-notes/a",
        ".fecstream-1.tmp",
        ".fecstream-0123456789ab.tmp",
    ):
        site.edit(name, name.encode())
    fecstream.protect(site.tree, **options)
    assert outcomes(fecstream.verify(site.tree, **options)) == {"clean": 3}


def test_a_store_inside_its_tree_leaves_itself_out(tmp_path):
    site = Site(tmp_path, tmp_path / "tree/d00/.parity").even()
    site.protect(), site.edit("d01/f0", b"edited"), site.update()
    assert "up to date" in str(only(site.update()))
    rot(site / "d00/f0", flip)
    assert outcomes(site.scrub()) == {"clean": 99, "repaired": 1}


@pytest.mark.parametrize("links", [False, True])
def test_a_store_of_no_files_is_never_passed_in_silence(tmp_path, links):
    site = Site(tmp_path)
    if links:
        (site / "link").symlink_to("elsewhere")
    site.protect()
    assert "nothing was checked" in site.run("scrub", "-q").messages
    site.run("scrub", "--strict", expect=2)


def test_a_store_that_is_scrubbed_as_a_folder_says_what_it_is(site):
    site.volumes()[0].write_bytes(b"ruin")
    said = cli("scrub", "store", "-q", cwd=site.tree.parent).messages
    assert "store is a store" in said
    assert "`scrub TREE --store store`" in said


def test_a_manifest_on_a_failing_disk_is_no_reason_to_start_afresh(site, monkeypatch):
    before = state(site.store)
    for path in site.store.glob("manifest*"):
        fail_reads(monkeypatch, path, 0, 10**6)
    for results in site.verify(), site.update(), site.protect(force=True):
        said = str(only(results))
        assert (os.strerror(errno.EIO) in said, "afresh" in said, " -f" in said) == (
            True,
            False,
            False,
        )
    assert state(site.store) == before


@pytest.mark.parametrize("command", ["scrub", "update"])
def test_a_file_that_becomes_a_pipe_is_named_and_passed_over(site, monkeypatch, command):
    read, path = (
        reading._read,
        site.edit("d19/f4", random_bytes(4000, 1)) if command == "update" else site / "d19/f4",
    )

    def replacing(*arguments):
        if not path.is_fifo():
            path.unlink(), os.mkfifo(path)
        return read(*arguments)

    monkeypatch.setattr(reading, "_read", replacing)
    assert set(site.odd(getattr(site, command)())) == {"d19/f4"}
    with pytest.raises(OSError, match="not a regular file"):
        place(path).open()


def test_a_full_temporary_folder_is_named(site, monkeypatch):
    shutil.rmtree(site / "d00")
    monkeypatch.setattr(spool, "_IN_MEMORY", 1)
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        result = only(site.repair())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (result.path, "set TMPDIR" in str(result)) == (tempfile.gettempdir(), True)


def test_an_emptied_tree_is_told_how_to_go_on(site):
    site.update(overhead="110%")
    before = state(site.tree)
    shutil.rmtree(site.tree), site.tree.mkdir()
    assert "`repair -f`" in str(only(site.repair()))
    site.repair(force=True)
    assert state(site.tree) == before


def test_a_damaged_file_is_not_called_protected(site):
    rot(site / "d00/f0", lambda data: data[:-5])
    result, _ = site.update()
    assert str(result).startswith(f"{site / 'd00/f0'}: damaged: ")
    assert (result.to_dict()["outcome"], result.to_dict()["damaged"]) == ("protected", True)


@pytest.mark.parametrize("renamed", [False, True])
def test_a_whole_folder_gets_one_line(tmp_path, renamed):
    site = Site(tmp_path).even(12, 40, 500)
    site.protect()
    (site / "d03").rename(site / "other") if renamed else shutil.rmtree(site / "d03")
    status = 0 if renamed else 3
    line, _ = site.run("verify", expect=status).lines
    assert line.startswith("tree/d03: moved: to tree/other" if renamed else "tree/d03: missing")
    assert sum("tree/d03" in line for line in site.run("scrub", expect=status).lines) == 1
    paths = [json.loads(line)["path"] for line in site.run("verify", "--json", expect=status).lines]
    assert sum(path.startswith("tree/d03/") for path in paths) == 40
    line, _ = site.run("protect", "--update").lines
    assert ("40 files" in line, renamed or "brings back 40" in line) == (True, True)


def test_results_share_no_counters(site):
    one, other, third, *_ = site.verify()
    one.report.add(other.report)
    assert [r.report.groups["clean"] for r in (one, third, site.verify()[0])] == [2, 1, 1]


@pytest.mark.parametrize("rotated", [True, False])
def test_rot_in_a_file_that_moved_between_names_in_use_is_warned_of(site, caplog, rotated):
    new = (site / "d00/f0").rename(site / ("d00/f0.1" if rotated else "d00/f1"))
    if rotated:
        site.edit("d00/f0", random_bytes(4000, 1))
    rot(new, flip)
    assert holds(site) == {Ground.LOOKS_LIKE_ROT}
    site.update()
    assert only(caplog.messages).endswith(f"protected all the same: {new}")
