"""What the commands say of a tree and its store."""

import json

import pytest

from stored import only, rot, store
from support import cli, flipped, random_bytes

DATA = random_bytes(2000, 1)


@pytest.fixture
def small(site):
    site.fill(count=30, largest=20_000)
    store(site / "large", random_bytes(100_000, 2))
    store(site / "a", DATA)
    store(site / "b", random_bytes(2000, 3))
    site.protect()
    return site


def words(results):
    """Without the margin, which depends on the whole tree."""
    return [part for part in only(results).verdict().split("; ") if not part.startswith("margin")]


def test_rot_is_counted_in_bytes(small):
    assert words(small.verify("a")) == ["clean: no damage in 2,000 bytes"]
    rot(small / "a", lambda data: flipped(data, [5, 1500]))
    assert words(small.verify("a")) == ["damaged but repairable: can correct 2 of 2,000 bytes"]
    results = small.repair("a")
    assert words(results) == ["repaired: corrected 2 of 2,000 bytes"]
    assert [only(results).to_dict()[key] for key in ("blocks", "corrected_symbols")] == [2000, 2]


def test_a_deleted_file_is_rebuilt(small):
    (small / "a").unlink()
    assert words(small.repair("a")) == ["repaired: rebuilt 2,000 bytes", "it was gone, and is back"]


def test_undoing_an_append_corrects_nothing(small):
    small.edit("a", DATA + b"!")
    assert words(small.repair("a", force=True)) == [
        "repaired: its length changed",
        "dropped 1 byte",
    ]


def test_the_stores_own_files_have_no_bytes_to_count(small):
    (small.store / "manifest-1.fec").unlink()
    mended = [result for result in small.repair() if result.outcome != "clean"]
    assert words(mended) == ["repaired: this copy of the manifest was damaged or gone"]


def run(site, command, *flags, path="tree", expect=0):
    arguments = command, path, "--store", "store", *flags
    return cli(*arguments, cwd=site.tree.parent, expect=expect).stdout.decode().splitlines()


def test_clean_files_are_only_counted(small):
    (small / "a").unlink()
    gone = "tree/a: missing: the file is gone"
    assert run(small, "verify", expect=3) == [gone, "in all: 1 missing, 32 clean"]
    assert run(small, "verify", "-q", expect=3) == [gone]
    assert len([json.loads(line) for line in run(small, "verify", "--json", expect=3)]) == 33
    repaired, total = run(small, "repair")
    assert repaired.startswith("tree/a: repaired: ")
    assert total == "in all: 1 repaired, 32 clean"
    assert run(small, "verify", path="tree/a") == ["tree/a: clean: no damage in 2,000 bytes"]
    assert len(run(small, "protect")) == 1


def test_inspect_tells_scattered_rot_from_a_deletion(small):
    rot(small / "a", lambda data: flipped(data, range(0, 2000, 100)))
    (small / "b").unlink()
    lines = run(small, "inspect")
    assert any("one wrong bit fails a whole stretch" in line for line in lines)
    below = {name: lines[lines.index(f"[{'#' * 64}] tree/{name}") + 1] for name in "ab"}
    assert below["a"].startswith(" damaged but repairable: can correct 20 of 2,000 bytes")
    assert below["b"] == " missing: the file is gone"
