"""Left alone with the only copy of some files, we destroy nothing, and say what we did."""

import contextlib
import io
import json
import mmap
import os
import shutil
import sqlite3
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import fecstream
from fecstream import file_calls
from stored import THEN, hole, nightly, only, outcomes, parity, rot, snapshot, store
from support import KIB, MIB, cli, flipped, need, random_bytes

DATA = random_bytes(400_000)


@pytest.fixture
def file(tmp_path):
    path = store(tmp_path / "tree" / "file", DATA)
    fecstream.protect(path)
    return path


def flip(data):
    return flipped(data, [len(data) // 2], 1)


@contextlib.contextmanager
def held(path, how):
    """Another process has the file open, or only mapped."""
    script = f"f = open({str(path)!r}, {'rb' if how == 'reading' else 'r+b'!r})\n"
    if how == "mapped":
        script += "import mmap, os; m = mmap.mmap(f.fileno(), 0); os.closerange(3, 99)\n"
    command = [sys.executable, "-c", script + "print(flush=True); input()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield
        process.communicate(b"\n")


def test_an_open_database_keeps_every_row(tmp_path):
    def insert(count):
        for _ in range(count):
            database.execute("insert into log values (randomblob(100))")

    path = tmp_path / "app.db"
    other = "import sqlite3, sys; d = sqlite3.connect(sys.argv[1], isolation_level=None)\n"
    other += "for _ in range(30): d.execute('insert into log values (1)')"
    # Closing any descriptor of a file drops a process's locks on it, so the commands run apart.
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.executescript("pragma journal_mode=wal; create table log (line)")
        insert(10)
        cli("protect", "--update", "--quiet", tmp_path)
        insert(3)
        assert b" 0 repaired" in cli("scrub", tmp_path, "--repair").stdout
        subprocess.run([sys.executable, "-c", other, path], check=True)
        insert(30)
    with contextlib.closing(sqlite3.connect(path)) as database:
        assert database.execute("select count(*) from log").fetchone() == (73,)


@pytest.mark.parametrize("how", ["writing", "mapped"])
@pytest.mark.parametrize("has_leases", [True, False])
def test_a_file_in_use_is_left_alone_and_named(file, how, has_leases, monkeypatch):
    if not has_leases:
        monkeypatch.setattr(file_calls, "_is_lease_refused", lambda path: None)
    rot(file, flip)
    with held(file, how):
        for force in False, True:
            result = only(fecstream.repair(file, force=force))
            assert (result.outcome, result.notable, "in use" in str(result)) == (
                "changed",
                True,
                True,
            )
        assert file.read_bytes() == flip(DATA)
    with held(file, "reading"):
        assert only(fecstream.repair(file)).outcome == "repaired"


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_write_through_a_mapping_is_never_taken_for_rot(tmp_path, request, in_memory):
    if in_memory:
        need(Path("/dev/shm").is_dir(), "/dev/shm")
        tmp_path = Path("/dev/shm", f"fecstream-test-{os.getpid()}")
        request.addfinalizer(lambda: shutil.rmtree(tmp_path))
    file = store(tmp_path / "file", DATA)
    with file.open("r+b") as opened, mmap.mmap(opened.fileno(), 0) as mapping:
        mapping[0] ^= 1
        fecstream.protect(file)
        mapping[1] ^= 1
    edited = file.read_bytes()
    assert (only(fecstream.repair(file)).outcome, file.read_bytes()) == ("changed", edited)


@pytest.mark.parametrize(
    "growth",
    [
        lambda data: data + random_bytes(2 * MIB, 1),
        lambda data: data + random_bytes(9 * KIB, 1),
        lambda data: data[:5000] + random_bytes(20 * KIB, 1) + data[5000:],
    ],
)
def test_growth_that_slips_do_not_explain_is_an_edit(file, growth):
    rot(file, growth)
    grown = file.read_bytes()
    assert only(fecstream.scrub(file.parent, repair=True).results).outcome == "changed"
    assert (only(fecstream.repair(file)).outcome, file.read_bytes()) == ("changed", grown)
    result = only(fecstream.repair(file, force=True))
    assert f"dropped {len(grown) - len(DATA):,} bytes" in str(result)
    assert (result.notable, file.read_bytes()) == (True, DATA)


@pytest.mark.parametrize("name", ["log", "log.fec"])
def test_an_unattended_run_cuts_off_no_line(tmp_path, name):
    file = store(tmp_path / name, fecstream.encode(DATA) if "." in name else DATA)
    if name == "log":
        fecstream.protect(file)
    rot(file, lambda data: data + b"one more line\n")
    grown = file.read_bytes()
    result = only(fecstream.scrub(tmp_path, repair=True).results)
    assert (result.outcome, result.notable) == ("changed", True)
    nightly(tmp_path)
    assert (file.read_bytes(), only(fecstream.verify(file)).outcome) == (grown, "clean")


def test_no_message_advises_a_flag_that_destroys_data(file):
    file.write_bytes(b"edit" + DATA[4:])
    container = store(file.with_name("x.fec"), fecstream.encode(DATA) + DATA[: 20 * KIB])
    archive = store(file.with_name("x.tar"), fecstream.encode(DATA) + b"other members")
    parity(store(file.with_name("snapraid"), DATA)).write_bytes(DATA)
    results = fecstream.repair([file.parent]) + fecstream.repair([container, archive])
    told = " ".join(map(str, results + fecstream.protect(file.parent)))
    assert ("repaired" not in outcomes(results), " -f" not in told) == (True, True)


def test_a_file_that_is_only_named_like_a_sidecar(tmp_path):
    store(tmp_path / "snapraid", DATA)
    ours = [store(tmp_path / name, DATA[::-1]) for name in ("snapraid.parity", "lone.parity")]
    for force in False, True:
        found = {Path(r.path).name: r.outcome for r in fecstream.protect(tmp_path, force=force)}
        assert found == {"snapraid": "error", **{path.name: "protected" for path in ours}}
    for path in ours:
        rot(path, flip)
    assert outcomes(fecstream.repair(tmp_path)) == ["repaired", "repaired", "unprotected"]
    assert [path.read_bytes() for path in ours] == [DATA[::-1]] * 2


def test_a_git_repository_gets_no_sidecars(tmp_path):
    def git(*words):
        subprocess.run(
            ["git", "-c", "user.name=t", "-c", "user.email=t@t", *words], check=True, cwd=work
        )

    need(shutil.which("git"), "git")
    work = store(tmp_path / "work" / "file", DATA).parent
    for words in (
        ["init", "-q"],
        ["add", "."],
        ["commit", "-qm."],
        ["clone", "-q", "--bare", ".", "../bare"],
    ):
        git(*words)
    for named in tmp_path, f"{work}/.git/", work / ".git" / "refs", work / ".git" / "HEAD":
        assert all(
            r.notable and "--store" in str(r)
            for r in fecstream.protect(named)
            if r.path != str(work / "file")
        )
    assert list(tmp_path.rglob("*.parity")) == [parity(work / "file")]
    assert outcomes(fecstream.protect(tmp_path, exclude=[".git", "bare"])) == ["protected"]
    git("gc", "-q")
    git("clone", "-q", ".", "../clone")


def test_a_scrub_writes_through_no_link(file, tmp_path):
    outside = store(tmp_path / "outside" / "data", DATA)
    (link := file.with_name("link")).symlink_to(outside)
    fecstream.protect(link)
    parity(file).rename(far := outside.with_name("far"))
    parity(file).symlink_to(far)
    for path in outside, far, file:
        rot(path, flip)
    before = snapshot(outside.parent)
    assert outcomes(fecstream.scrub(file.parent, repair=True).results) == [
        "repaired",
        "unprotected",
    ]
    assert (snapshot(outside.parent), file.read_bytes()) == (before, DATA)


def test_hard_links_are_repaired_once_and_stay_linked(file, tmp_path):
    links = [file.with_name(f"link{n}") for n in range(7)]
    for link in links:
        link.hardlink_to(file)
    fecstream.protect(file.parent)
    rot(file, flip)
    twice = [file.parent, file, f"{file.parent}/./file"]
    assert outcomes(fecstream.repair(twice)) == ["clean"] * 7 + ["repaired"]
    assert (file.stat().st_nlink, links[-1].read_bytes()) == (8, DATA)
    rot(file, flip)
    assert "7 other hard links" in str(only(fecstream.repair(file)))


def test_a_dry_run_says_what_the_real_one_does(file):
    store(file.with_name("x.fec"), flip(fecstream.encode(DATA)) + b"junk")
    Path(fecstream.split(file, file.parent, k=2, m=1)[0]).unlink()
    rot(file, lambda data: flip(data) + b"more")
    before = snapshot(file.parent)
    told = cli("repair", "--dry-run", file.parent, expect=3).stdout.decode()
    assert (told.count("would drop 4 bytes"), told.count("would create")) == (2, 1)
    assert ("corrected" not in told, snapshot(file.parent)) == (True, before)
    told = cli("repair", "-q", file.parent).stdout.decode()
    assert told.count("dropped 4 bytes") == 2


def test_a_good_copy_goes_elsewhere(file, tmp_path):
    blob = fecstream.encode(DATA)
    store(file.parent / "sub" / "x.fec", flip(blob))
    shard = Path(fecstream.split(file, file.parent, k=2, m=1)[0])
    whole = shard.read_bytes()
    rot(shard, flip)
    rot(file, hole(0, 9000))
    before, out = snapshot(file.parent), tmp_path / "out"
    assert outcomes(fecstream.repair(file.parent, output=out)) == ["repaired"] * 3
    copies = {p.relative_to(out).as_posix(): facts[0] for p, facts in snapshot(out).items()}
    assert copies == {"file": DATA, "sub/x.fec": blob, shard.name: whole}
    assert "already exists" in str(only(fecstream.repair(file, output=out)))
    assert "both" in str(only(fecstream.repair(file, output=file, force=True)))
    assert snapshot(file.parent) == before

    file.write_bytes(b"edit" + DATA[4:])
    cli("repair", file, "-o", tmp_path / "old")
    assert ((tmp_path / "old").read_bytes(), file.read_bytes()[:4]) == (DATA, b"edit")


def test_a_restored_file_is_as_private_as_it_was(tmp_path):
    file = store(tmp_path / "key", b"secret", mode=0o600)
    fecstream.protect(file)
    file.unlink()
    fecstream.repair(file, force=True)
    assert (stat.S_IMODE(file.stat().st_mode), file.stat().st_mtime_ns) == (0o600, THEN)


def test_a_quiet_scrub_tells_of_its_repairs(file):
    assert cli("scrub", "-q", "--repair", file.parent).stdout == b""
    rot(file, flip)
    assert b"repaired" in cli("scrub", "-q", "--repair", file.parent).stdout


def test_a_sparse_image_stays_sparse(tmp_path):
    image = tmp_path / "image"
    image.write_bytes(DATA[:5000] + bytes(8 * MIB) + b"x" + bytes(MIB))
    fecstream.join(
        fecstream.split(image, tmp_path / "set", k=3, m=1), joined := tmp_path / "joined"
    )
    assert (joined.read_bytes(), joined.stat().st_blocks * 512 < 200 * KIB) == (
        image.read_bytes(),
        True,
    )


def test_a_codec_stores_its_matrix_and_not_the_file_s_name(tmp_path):
    import numcodecs
    import zarr

    (matrix := tmp_path / "h.txt").write_text("1 1 0 1 1 0 0\n1 0 1 1 0 1 0\n0 1 1 1 0 0 1\n")
    settings = {"pipeline": f"linear(h={matrix})"}
    codec = {"name": "fecstream", "configuration": settings}
    zarr.create_array(tmp_path / "a", shape=(9,), dtype="i4", compressors=[codec])[:] = 7
    stored = json.dumps(numcodecs.get_codec({"id": "fecstream", **settings}).get_config())
    matrix.unlink()
    assert int(zarr.open_array(tmp_path / "a")[:].sum()) == 63
    assert "1101100;1011010;0111001" in stored


@pytest.mark.parametrize("other", [random_bytes(1400, 1), random_bytes(1500, 1), b"new settings"])
def test_a_small_file_is_not_rebuilt_out_of_another(tmp_path, other):
    fecstream.protect(file := store(tmp_path / "file", DATA[: 7 if len(other) < 99 else 1400]))
    store(file, other)
    assert only(fecstream.scrub(tmp_path, repair=True).results).outcome == "changed"
    assert file.read_bytes() == other
    rot(file, lambda data: bytes(7))
    assert only(fecstream.repair(tmp_path)).outcome == "repaired"


@pytest.mark.parametrize("size", [1000, 3000, 300_000])
def test_a_sector_of_another_sidecar_does_not_speak_for_the_file(tmp_path, size):
    ours, theirs = (store(tmp_path / f"{n}", random_bytes(size, n)) for n in range(2))
    fecstream.protect(tmp_path)
    before = snapshot(tmp_path)
    rot(parity(ours), lambda data: parity(theirs).read_bytes()[:4096] + data[4096:])
    # The smallest has no index of its own left.
    assert only(fecstream.repair(ours)).outcome == ("changed" if size == 1000 else "repaired")
    assert snapshot(tmp_path)[ours] == before[ours]


@pytest.mark.parametrize(
    "pattern", ["db", "db/", "./db", "d/db", "./d/db/*", "**/db/**", "{}/d/db"]
)
def test_every_spelling_of_an_exclusion_holds(tmp_path, monkeypatch, pattern):
    monkeypatch.chdir(tmp_path)
    for name in "d/db/a", "d/b":
        store(tmp_path / name, b"data")
    assert only(fecstream.protect("d", exclude=pattern.format(tmp_path))).path == "d/b"


def test_nothing_is_pruned_or_lost_while_a_folder_cannot_be_read(file, monkeypatch):
    def scandir(path):
        if path.endswith("hidden"):
            raise PermissionError(13, "Permission denied")
        return real(path)

    (file.parent / "hidden").mkdir()
    file.rename(file.parent / "hidden" / "file")
    real = os.scandir
    monkeypatch.setattr(os, "scandir", scandir)
    results = fecstream.verify(file.parent) + fecstream.protect(
        file.parent, update=True, prune=True
    )
    assert (set(outcomes(results)), parity(file).exists()) == ({"error"}, True)


def test_two_files_never_share_one_copy(file, tmp_path):
    shutil.copytree(file.parent, tmp_path / "other")
    with pytest.raises(fecstream.FecError, match="same copy"):
        fecstream.repair([file.parent, tmp_path / "other"], output=tmp_path / "out", force=True)


def test_a_file_that_is_only_named_like_a_shard(tmp_path):
    shards = fecstream.split(io.BytesIO(DATA), tmp_path, k=2, m=1)
    users = store(Path(shards[1]), DATA)
    assert only(fecstream.scrub(tmp_path, repair=True).results).outcome == "repaired"
    assert (users.read_bytes(), only(fecstream.verify(tmp_path)).outcome) == (DATA, "clean")


def test_added_bytes_stay_and_hold_up_no_repair(tmp_path):
    padded = fecstream.encode(DATA) + b"a note"
    container = store(tmp_path / "x.fec", flip(padded))
    shards = [Path(path) for path in fecstream.split(io.BytesIO(DATA), tmp_path, k=2, m=1)]
    rot(shards[2], lambda data: data + b"a note")
    shards[0].unlink()
    assert outcomes(fecstream.scrub(tmp_path, repair=True).results) == ["repaired"] * 2
    assert (container.read_bytes(), shards[2].read_bytes()[-6:]) == (padded, b"a note")
    assert outcomes(fecstream.scrub(tmp_path, repair=True).results) == ["changed"] * 2
