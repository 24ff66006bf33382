"""What differs on Windows. `make test-windows` runs these under Wine."""

import os
import shutil
import socket
import stat
import subprocess
from pathlib import Path

import pytest

import fecstream
from fecstream import files
from fecstream.links.addresses import Address
from fecstream.links.udp import Listener
from fecstream.storage.places import place
from stored import hole, only, parity, rot, shift_time, snapshot, store
from support import FECSTREAM, cli, random_bytes
from trees import Site, state

pytestmark = pytest.mark.skipif(os.name != "nt", reason="`make test-windows` runs these")
DATA = random_bytes(100_000)
HARM = hole(5000, 300)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path).even(folders=8, size=8000)
    site.edit("sub/7.log", DATA[:9000])
    site.protect()
    return site


def spellings(path):
    """Of a path that is relative, and has slashes."""
    full, back = str(Path(path).absolute()), path.replace("/", "\\")
    drive, rooted = os.path.splitdrive(full)
    return [
        *(
            back,
            back.upper(),
            f".\\{back}",
            back.replace("\\", "\\\\"),
            f"{back}.",
            f"{drive}{back}",
        ),
        *(full, full.swapcase(), rooted, f"\\\\?\\{full}", f"{drive}/{Path(rooted).as_posix()}"),
        f"file:///{Path(full).as_posix()}",
    ]


@pytest.mark.parametrize("mode", [0o666, 0o444], ids=["writable", "read-only"])
@pytest.mark.parametrize("kind", ["store", "sidecar", "container", "shard"])
def test_a_repair_in_place(tmp_path, kind, mode):
    file, options = store(tmp_path / "t/a", DATA), {"store": "s"} if kind == "store" else {}
    if kind == "container":
        file = store(tmp_path / "t/a.fec", fecstream.encode(DATA))
    elif kind == "shard":
        file = Path(fecstream.split(file, "t", k=2, m=1)[0])
    else:
        fecstream.protect("t", **options)
    file.chmod(mode)
    before = snapshot(tmp_path / "t")
    file.chmod(0o666), rot(file, HARM), file.chmod(mode)
    assert fecstream.scrub("t", repair=True, **options).counts["repaired"] == 1
    assert snapshot(tmp_path / "t") == before


@pytest.mark.parametrize("harm", [HARM, hole(5000, 20_000)], ids=["slight", "heavy"])
def test_a_container_and_a_shard_are_repaired_together_with_their_sidecars(tmp_path, harm):
    fecstream.split(store(tmp_path / "t/a.fec", fecstream.encode(DATA * 2)), "t", k=1, m=1)
    fecstream.protect("t", "40%")
    before = snapshot(tmp_path)
    for name in "a.fec", "a.fec.00.shard":
        rot(file := tmp_path / "t" / name, harm), rot(parity(file), HARM)
    assert fecstream.scrub("t", repair=True).counts["error"] == 0
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("options", [{}, {"store": "s"}], ids=["sidecars", "store"])
def test_hard_links_are_repaired_and_stay_linked(tmp_path, options):
    (twin := tmp_path / "t/twin").hardlink_to(file := store(tmp_path / "t/a", DATA))
    fecstream.protect("t", **options)
    rot(file, HARM)
    assert {result.outcome for result in fecstream.repair("t", **options)} <= {"repaired", "clean"}
    assert (twin.read_bytes(), twin.samefile(file)) == (DATA, True)


def test_a_read_only_file_s_sidecar_is_updated_reverted_and_pruned(tmp_path):
    fecstream.protect(file := store(tmp_path / "t/a", DATA, 0o444))
    file.chmod(0o666), file.write_bytes(HARM(DATA)), file.chmod(0o444)
    assert only(fecstream.protect(file, update=True)).outcome == "protected"
    assert only(fecstream.repair(file, revert=True)).outcome == "repaired"
    assert (file.read_bytes(), os.access(file, os.W_OK)) == (DATA, False)
    file.chmod(0o666), file.unlink()
    assert only(fecstream.protect("t", update=True, prune=True)).outcome == "pruned"
    assert os.listdir("t") == []


def test_a_hidden_file_stays_hidden(tmp_path):
    import ctypes

    fecstream.protect(file := store(tmp_path / "a", DATA))
    rot(file, HARM)
    assert ctypes.windll.kernel32.SetFileAttributesW(str(file), stat.FILE_ATTRIBUTE_HIDDEN)
    if not file.stat().st_file_attributes & stat.FILE_ATTRIBUTE_HIDDEN:
        pytest.skip("this disk keeps no such attribute")
    assert only(fecstream.repair(file)).outcome == "repaired"
    assert file.stat().st_file_attributes & stat.FILE_ATTRIBUTE_HIDDEN


def test_a_file_that_changes_before_it_is_replaced_stays(tmp_path):
    with (file := store(tmp_path / "a", b"old")).open() as opened:
        status = os.fstat(opened.fileno())
    with pytest.raises(files.BusyError), files.whole_file(file, True, status, succeeds=True):
        store(file, b"new")
    assert snapshot(tmp_path)[file][0] == b"new"


@pytest.mark.parametrize(
    ("mode", "outcome", "cause"), [("r+b", "changed", "in use"), ("rb", "error", "have it open")]
)
def test_an_open_file_is_named_and_left_alone(site, mode, outcome, cause):
    rot(site / "sub/7.log", HARM)
    before = state(site.tree)
    with (site / "sub/7.log").open(mode):
        result = only(site.repair("sub/7.log"))
    assert (result.outcome, cause in str(result), state(site.tree)) == (outcome, True, before)


def test_one_of_two_that_append_at_once_is_refused(tmp_path):
    file = store(tmp_path / "a.fec", fecstream.encode(b"one"))
    with fecstream.open(file, "ab") as first:
        first.write(b" two")
        with pytest.raises(OSError, match="have it open"), fecstream.open(file, "ab") as second:
            second.write(b"late")
    assert (fecstream.decode(file.read_bytes()), os.listdir()) == (b"one two", ["a.fec"])


def test_no_sidecar_goes_into_a_repository(tmp_path):
    store(tmp_path / "G/.git/objects/ab", DATA)
    inside = "G/.git", "G/.git/objects", "G/.git/objects/ab"
    for path in "G\\.git\\", *(spelling for name in inside for spelling in spellings(name)):
        assert "break a repository" in str(only(fecstream.protect(path))), path
    assert list(tmp_path.rglob("*.parity")) == []


@pytest.mark.parametrize("options", [{}, {"store": "s"}], ids=["sidecars", "store"])
def test_a_pattern_in_any_spelling(tmp_path, options):
    for name in "sub/old/a", "sub/b", "c":
        store(tmp_path / "t" / name, name.encode())
    patterns = ["sub\\old", "SUB\\Old\\", "\\sub\\old", ".\\sub\\old", "**\\OLD", "*\\old\\*"]
    for pattern in patterns + [s for s in spellings("t/sub/old") if ":" in s[:2] or s[0] in "tT"]:
        if not pattern.endswith("."):
            fecstream.protect(".\\T\\", exclude=pattern, update=True, **options)
            results = fecstream.verify("t", **options)
            checked = sorted(result.path for result in results if result.outcome == "clean")
            assert checked == ["t/c", "t/sub/b"], pattern


def test_wildcards_are_expanded_in_paths_but_not_in_patterns(tmp_path):
    for name in "a.log", "b.log", "a1", "a[1]", "t/c.log", "t/d", "x.raw", "y.raw":
        store(tmp_path / name, b"data")
    cli("protect", "t", "*.RAW", "a[1]", "--exclude", "*.log")
    assert sorted(path.stem for path in tmp_path.rglob("*.parity")) == [
        "a[1]",
        "d",
        "x.raw",
        "y.raw",
    ]


@pytest.mark.parametrize("has_store", [True, False], ids=["store", "sidecar"])
def test_a_rotten_file_in_any_spelling(site, has_store):
    fecstream.protect([] if has_store else site / "sub/7.log")
    before = state(site.tree)
    for path, where in zip(spellings("tree/sub/7.log"), spellings("./store"), strict=True):
        options = {"store": where} if has_store else {}
        rot(site / "sub/7.log", HARM)
        assert only(fecstream.verify([path, "tree/sub/7.log"], **options)).outcome == "repairable"
        assert only(fecstream.repair(path, **options)).outcome == "repaired", path
        assert state(site.tree) == before


def test_what_is_gone_comes_back_under_its_own_spelling(site):
    before = state(site.tree)
    shutil.rmtree(site / "sub")
    assert only(fecstream.repair("TREE\\SUB\\7.LOG", store="STORE")).outcome == "repaired"
    assert state(site.tree) == before
    shutil.rmtree(site / "sub")
    site.update()
    assert only(fecstream.history("TREE", "Sub\\7.LOG", store="store")).files == 1
    assert (
        only(fecstream.repair("tree\\SUB\\7.Log", store="store", revert=True)).outcome == "repaired"
    )
    assert state(site.tree) == before


def test_a_copy_and_an_output_in_any_spelling(site):
    shutil.copytree(site.tree, "other/copy")
    before = state(site.tree)
    for copy in spellings("other/copy"):
        for folder in "d00", "d01", "d02":
            shutil.rmtree(site / folder)
        fecstream.repair("TREE", store="store", copy=copy)
        assert state(site.tree) == before, copy
    fecstream.repair("tree\\SUB\\7.log", store="store", output="out\\new\\")
    assert Path("out/new/7.log").read_bytes() == DATA[:9000]


def test_a_store_inside_its_tree_leaves_itself_out(site):
    for spelling in spellings("tree/sub/parity"):
        assert fecstream.protect("Tree", store=spelling, update=True)[-1].facts["files"] == 41


def test_names_in_capitals_are_still_containers_and_sidecars(tmp_path):
    fecstream.protect(file := store(tmp_path / "t/a", DATA))
    rot(file, HARM)
    assert only(fecstream.verify("T\\A.PARITY")).outcome == "repairable"
    store(tmp_path / "t/b.fec", fecstream.encode(DATA))
    cli("decode", "T\\b.FEC")
    assert Path("t/b").read_bytes() == DATA


def test_a_file_that_is_renamed_to_capitals_keeps_its_sidecar(tmp_path):
    fecstream.protect(file := store(tmp_path / "t/a.log", DATA))
    rot(file, HARM)
    file.rename(tmp_path / "t/between").rename(tmp_path / "t/A.LOG")
    fecstream.protect("t", update=True, prune=True)
    assert only(fecstream.repair("t")).outcome == "repaired"
    assert (sorted(os.listdir("t")), file.read_bytes()) == (["A.LOG", parity(file).name], DATA)


def test_a_folder_that_is_renamed_to_capitals_takes_back_its_file(site):
    (site / "d00").rename(site / "between").rename(site / "D00")
    data = (site / "D00/f1").read_bytes()
    (site / "D00/f1").unlink()
    assert site.odd(site.repair())["d00/f1"] == "repaired"
    assert (site / "D00/f1").read_bytes() == data
    site.update()
    assert site.odd(site.verify()) == {}


def test_a_file_is_not_written_over_one_that_differs_in_case(site):
    (site / "sub/7.log").unlink()
    shift_time(store(site / "sub/7.LOG", b"new"), 5)
    assert "clashes with sub/7.LOG" in str(site.repair("sub", force=True)[0])
    assert (site / "sub/7.LOG").read_bytes() == b"new"


@pytest.mark.parametrize("name", ["..\\out", "a:b", "NUL", "a.", "a "])
def test_a_name_from_elsewhere_leads_to_no_other_file(tmp_path, name):
    (tmp_path / "t").mkdir()
    with pytest.raises(OSError, match="does not allow"), place("t").child(name).create(True):
        pass
    assert snapshot(tmp_path) == {}


def test_a_path_that_is_too_long_is_not_taken_for_deleted(site, monkeypatch):
    long = site.edit(f"{'x' * 130}/{'y' * 130}", b"deep")
    site.update()

    def lstat(path, real=os.lstat):
        if len(os.fspath(path)) > 259:
            raise FileNotFoundError(2, "The system cannot find the path specified", path)
        return real(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "lstat", lstat)
        assert site.odd(site.update()) == {long.relative_to(site.tree).as_posix(): "error"}
    assert site.odd(site.verify()) == {}


def test_nul_in_any_spelling(site):
    fecstream.protect(file := site / "sub/7.log")
    rot(file, HARM)
    shards, before = fecstream.split(file, "shards", k=2, m=1), snapshot(Path())
    for name in "NUL", "nul", "Nul:", "\\\\.\\NUL", "//./nul", "tree\\nul":
        for options in {}, {"store": "store"}:
            assert only(fecstream.repair(file, output=name, **options)).outcome == "repaired", name
        fecstream.join(shards, name)
        fecstream.scrub("shards", metrics=name)
        with fecstream.open(name, "wb") as out:
            out.write(DATA)
    for name in "NUL", "nul:", "\\\\.\\nul":
        cli("encode", file, "-o", name)
    assert snapshot(Path()) == before


def test_nul_as_standard_input_and_output():
    quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
    assert subprocess.run([*FECSTREAM, "encode"], stderr=subprocess.PIPE, **quiet).returncode == 0


@pytest.mark.parametrize(
    ("group", "index"), [("239.1.2.3", b"\0\0\0\7"), ("[ff12::1]", b"\7\0\0\0")]
)
def test_a_group_is_joined_after_the_wildcard_is_bound(monkeypatch, group, index):
    """Wine binds a group's address as Linux does, so this socket only takes notes."""
    calls = []

    class Winsock(socket.socket):
        def bind(self, where):
            calls.append(where)

        def setsockopt(self, level, option, value):
            if isinstance(value, bytes):
                calls.append(value)

        def getsockname(self):
            return "", 5000

    address = Address.parse(f"{group}:5000")._replace(interface=7)
    monkeypatch.setattr(socket, "socket", Winsock)
    with Listener(address):
        assert calls == [("", 5000), address.host.packed + index]
