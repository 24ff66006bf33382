import json
import os
import signal
import stat
import subprocess
import time
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

import fecstream
from stored import hole, only, parity, rot, snapshot, store
from support import FECSTREAM, KIB, MIB, cli, flipped, random_bytes

DATA = random_bytes(MIB)


@pytest.fixture(autouse=True)
def _in_the_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_a_sidecar_from_start_to_end(tmp_path):
    names = ["写真 📷", "\u00e9", "e\u0301", os.fsdecode(b"\xe9"), "-dash", "\x1b[31m\n"]
    files = [store(tmp_path / name, DATA) for name in names]
    plain = {"env": os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}}
    shown = cli("protect", "--overhead", "20%", "--", *names, **plain).stdout
    assert (shown.count(b"\n"), b"\x1b" in shown) == (len(names), False)
    before = snapshot(tmp_path)
    assert stat.S_IMODE(parity(files[0]).stat().st_mode) == 0o640
    for file in files:
        rot(file, hole(MIB // 2, MIB // 8))
    found = lines(cli("verify", "--json", ".", expect=3, **plain))
    assert [(line["status"], line["verified"]) for line in found] == [("repaired", True)] * 6
    drawn = cli("inspect", names[0]).stdout.decode()
    assert f"[{'.' * 31}" in drawn
    assert "#######" in drawn.split("over half")[1][33:44]
    cli("repair", "--", *names, **plain)
    assert snapshot(tmp_path) == before


def test_changed_lost_and_from(tmp_path):
    file, copy = store(tmp_path / "file", DATA), store(tmp_path / "copy", DATA)
    fecstream.protect(file)
    file.write_bytes(DATA[: MIB // 2])
    assert b"changed" in cli("repair", "file", expect=2).stdout
    assert b"truncated" in cli("repair", "-f", "file", expect=1).stdout
    cli("repair", "-f", "file", "--from", copy)
    assert file.read_bytes() == DATA
    assert "absent: No such file" in cli("protect", "absent", expect=2).messages


def test_split_from_a_pipe_and_join_to_one(tmp_path):
    names = lines(cli("split", "-k", "3", "-m", "2", "-o", "out", "--json", input=DATA))[0][
        "shards"
    ]
    assert names == [f"out/data.0{number}.shard" for number in range(5)]
    rot(Path(names[0]), hole(5000, 10))
    result = cli("join", *names[::-1])
    assert (result.stdout, "damaged: out/data.00.shard" in result.messages) == (DATA, True)
    assert "takes 3 of the 5" in cli("join", *names[3:], "-o", "joined", expect=1).messages
    assert "both" in cli("join", "out", "-fo", names[1], expect=2).messages
    assert list(lines(cli("inspect", "--json", names[1]))[0]["damage"][names[0]]) != []
    assert os.listdir(tmp_path) == ["out"]


@pytest.fixture
def tree(tmp_path):
    root = tmp_path / 'tr"ee'
    for name in "clean", "a/slightly", "a/b/badly", "lost", "changed", "error":
        store(root / name, DATA)
    fecstream.protect(root)
    store(root / "unprotected", DATA)
    store(root / "container.fec", fecstream.encode(DATA))
    fecstream.split(root / "clean", root / "shards", k=2, m=1)
    (root / "loop").symlink_to(root)
    os.mkfifo(root / "pipe")
    rot(root / "a/slightly", lambda data: flipped(data, [5]))
    rot(root / "a/b/badly", hole(0, 120 * KIB))
    rot(root / "lost", hole(0, MIB // 2))
    rot(root / "error.parity", lambda data: b"")
    (root / "changed").write_bytes(b"edited")
    return root


def test_scrub_ends_with_a_table_and_writes_metrics(tree):
    started, before = time.time(), snapshot(tree)
    table = cli("scrub", tree.name, "--metrics", "scrub.prom", expect=1).stdout.decode()
    outcomes = [row.split()[0] for row in table.splitlines()[1:-1]]
    worst = ["lost", "repairable", "repairable", "error", "changed", "unprotected"]
    assert outcomes == worst + ["clean"] * 3
    assert table.index("badly") < table.index("slightly")
    assert ("3 clean" in table.splitlines()[-1], snapshot(tree)) == (True, before)

    families = list(text_string_to_metric_families(Path("scrub.prom").read_text()))
    samples = [sample for family in families for sample in family.samples]
    assert {(family.type, s.labels["path"]) for family in families for s in family.samples} == {
        ("gauge", tree.name)
    }
    values = {
        s.labels.get("outcome", s.name.removeprefix("fecstream_scrub_")): s.value for s in samples
    }
    assert started < values.pop("last_run_timestamp_seconds") < time.time()
    assert started < values.pop("loss_found_timestamp_seconds") < time.time()
    assert 0 < values.pop("duration_seconds") < time.time() - started
    assert values == {
        **{"clean": 3, "repaired": 0, "repairable": 2, "lost": 1},
        **{"changed": 1, "unprotected": 1, "error": 1, "bytes": 6 * MIB, "worst_margin_ratio": 0},
        "corrected_symbols": 1 + 120 * KIB - DATA[: 120 * KIB].count(0),
    }


def test_scrub_repairs_what_it_can(tree):
    assert fecstream.scrub(tree, repair=True).counts["repaired"] == 2
    assert (tree / "a/b/badly").read_bytes() == DATA
    assert (tree / "changed").read_bytes() == b"edited"
    for name in "lost", "lost.parity", "error", "error.parity", "shards/clean.01.shard":
        (tree / name).unlink()
    assert len(lines(cli("scrub", tree, "--json", expect=3))) == 7
    (tree / "shards/clean.02.shard").unlink()
    assert fecstream.scrub(tree).counts["unprotected"] == 2
    with pytest.raises(NotADirectoryError):
        fecstream.scrub(tree / "clean")


@pytest.fixture(params=["sidecar", "container", "shards"])
def damaged_file(request, tmp_path):
    """Anything that repair takes, and a function that says whether all is restored."""
    data = DATA * 24
    if request.param == "shards":
        path = Path(fecstream.split(store(tmp_path / "x", data), tmp_path / "set", k=2, m=1)[0])
    else:
        path = store(tmp_path / "set/x.fec", fecstream.encode(data))
    if request.param == "sidecar":
        fecstream.protect(path)
    whole = snapshot(path.parent)
    rot(path, hole(100, 50 * KIB))
    return path.parent, whole


@pytest.mark.slow
def test_a_full_disk_leaves_all_as_it_was(damaged_file):
    resource = pytest.importorskip("resource")

    def little_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (5 * MIB, 5 * MIB))

    before = snapshot(folder := damaged_file[0])
    assert "too large" in cli("repair", folder, expect=2, preexec_fn=little_room).messages
    assert snapshot(folder) == before


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs Linux's /proc")
@pytest.mark.slow
def test_a_kill_while_writing_leaves_all_as_it_was(damaged_file):
    def is_writing(pid):
        try:
            drafts = [
                p for p in Path(f"/proc/{pid}/fd").iterdir() if "(deleted)" in str(p.readlink())
            ]
            return any(p.stat().st_size and str(folder) in str(p.readlink()) for p in drafts)
        except OSError:
            return False

    folder, whole = damaged_file
    before, deadline = snapshot(folder), time.monotonic() + 120
    with subprocess.Popen([*FECSTREAM, "repair", "-T1", folder]) as process:
        while process.poll() is None and not is_writing(process.pid):
            assert time.monotonic() < deadline
            time.sleep(0.001)
        process.kill()
    assert snapshot(folder) in (before, whole)
    assert only(fecstream.repair(folder)).outcome in ("repaired", "clean")
    assert snapshot(folder) == whole


def test_owner_attributes_and_links_survive_a_repair(tmp_path):
    file = store(tmp_path / "file", DATA, mode=0o444)
    (link := tmp_path / "link").symlink_to(file)
    fecstream.protect(link)
    file.chmod(0o644)
    rot(file, hole(0, 10))
    owner = (1234, 4321) if os.getuid() == 0 else (os.getuid(), os.getgid())
    os.chown(file, *owner)
    try:
        os.setxattr(file, "user.rating", b"5")
    except (OSError, AttributeError):
        pytest.skip("this file system has no extended attributes")
    file.chmod(0o2555)
    assert only(fecstream.repair(link)).outcome == "repaired"
    status = file.stat()
    assert (status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) == (*owner, 0o2555)
    assert (os.getxattr(file, "user.rating"), link.is_symlink()) == (b"5", True)


@pytest.mark.slow
def test_offsets_past_4_gib_in_flat_memory(tmp_path):
    at, size, file = 2**32 + 12_345, 2**32 + 2 * MIB, tmp_path / "sparse"

    def put(data):
        with file.open("r+b") as opened:
            os.pwrite(opened.fileno(), data, at)
        os.utime(file, ns=(1, 1))

    resource = pytest.importorskip("resource")

    def little_memory():
        resource.setrlimit(resource.RLIMIT_DATA, (1024 * MIB, 1024 * MIB))

    file.touch()
    os.truncate(file, size)
    put(DATA)
    cli("protect", file, "--overhead", "0.4%", "-T2", preexec_fn=little_memory)
    put(bytes(100_000))
    ((start, end),) = only(fecstream.repair(file)).damage[str(file)].ranges
    assert at - 32 * KIB < start <= at < at + 100_000 <= end < at + 100_000 + 32 * KIB
    with file.open("rb") as opened:
        assert os.pread(opened.fileno(), 2 * MIB, at - 5) == bytes(5) + DATA + bytes(MIB - 12_345)
    assert file.stat().st_blocks * 512 < 4 * MIB


def test_a_lost_container_comes_with_the_ways_forward():
    Path("half.fec").write_bytes(fecstream.encode(DATA)[: MIB // 2])
    assert "repair --from" in cli("verify", "half.fec", expect=1).messages
    assert not cli("verify", "half.fec", "--quiet", expect=1).messages
