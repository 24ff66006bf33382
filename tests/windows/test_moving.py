"""A store that moves between Linux, where these tests run, and Windows under Wine."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from stored import hole, rot
from support import random_bytes
from trees import Site, state

pytestmark = pytest.mark.skipif(
    "FECSTREAM_WINE" not in os.environ, reason="`make test-windows` runs these"
)
IMPOSSIBLE = ["d00\\f0", "..\\out", "a:b", "CON", "nul.txt", "dot.", "q?/in", os.fsdecode(b"\xff")]
TWINS = ["README", "Readme", "Docs/a", "docs/a", "docs/b"]
LINKS = {"to-file": "d00/f0", "to-folder": "d01", "to-nothing": "nowhere", "loop": "."}


def windows(site, command, *words, expect=0):
    """Returns each path's result, and the warnings."""
    paths = ["tree"] * (not words or not words[0].lower().startswith("tree"))
    words = "-m", "fecstream", command, *paths, *words, "--store", ".\\store", "--json"
    wine = Path(__file__).with_name("wine.sh")
    ran = subprocess.run([wine, *words], cwd=site.tree.parent, capture_output=True, timeout=300)
    lines = ran.stdout.decode().splitlines()
    assert ran.returncode == expect, "\n".join(line for line in lines if '"clean",' not in line)
    results = [json.loads(line) for line in lines if line.startswith("{")]
    by_path = {result["path"].removeprefix("tree/"): result for result in results}
    return by_path, "\n".join(line for line in lines if not line.startswith("{"))


def having(results, outcome):
    return {path for path, result in results.items() if result["outcome"] == outcome}


def owners(site):
    statuses = {path: path.lstat() for path in site.tree.rglob("*")}
    return {path: (status.st_uid, status.st_gid) for path, status in statuses.items()}


def restored_on_linux(site):
    shutil.rmtree(site.tree)
    site.tree.mkdir()
    assert {result.outcome for result in site.repair(force=True)} == {"repaired"}
    return state(site.tree)


@pytest.fixture
def site(tmp_path):
    """Its parity can rebuild all of it."""
    site = Site(tmp_path).fill(count=20, largest=5000).even(folders=3, files=2)
    for seed, name in enumerate(IMPOSSIBLE + TWINS):
        site.edit(name, random_bytes(1000 + seed, seed))
    for name, target in LINKS.items():
        (site / name).symlink_to(target)
    (site / "d01").chmod(0o750), (site / "d01/f0").chmod(0o4711), (site / "d01/f1").chmod(0o400)
    if os.geteuid() == 0:
        os.chown(site / "d00/f1", 1234, 5678), os.chown(site / "d02", 1234, 5678)
    site.protect(overhead="200%", exclude="F1?")  # On Windows, that matches files of the store.
    return site


def test_a_restore_on_windows_names_what_it_cannot_hold_and_the_store_keeps_it(site):
    before, owned = state(site.tree), owners(site)
    shutil.rmtree(site.tree)
    site.tree.mkdir()
    for _ in range(2):
        results, _ = windows(site, "repair", "-f", expect=2)
        assert having(results, "error") == {*IMPOSSIBLE, *LINKS, "Readme", "docs/a", "docs/b"}
    assert "clashes with README" in results["Readme"]["error"]
    assert "clashes with Docs" in results["docs/b"]["error"]
    assert all("does not allow" in results[name]["error"] for name in IMPOSSIBLE)
    now = state(site.tree)
    assert all(facts is None or facts[0] == before[path][1][0] for path, (_, facts) in now.items())
    assert sorted(os.listdir(site.tree.parent)) == ["store", "tree"]

    windows(site, "repair", "tree\\Readme", "tree\\docs\\a", "-o", "other")
    for name in "Readme", "docs/a":
        assert (site.tree.parent / "other" / name).read_bytes() == before[name][1][0]
    (site / "new").write_bytes(b"made on Windows")
    assert having(windows(site, "maintain")[0], "protected") == {"tree"}
    assert "stay in the store" in windows(site, "protect", "--update")[1]
    after = restored_on_linux(site)
    assert after.pop("new")[0] == 0o100644
    assert after == before
    assert owners(site).items() >= owned.items()


def test_copies_elsewhere_replace_no_twin(site):
    before = state(site.tree)
    shutil.rmtree(site.tree)
    site.tree.mkdir()
    results, _ = windows(site, "repair", "-f", "-o", "out", expect=2)
    assert having(results, "error") == {*IMPOSSIBLE, *LINKS, "Readme", "docs/a", "docs/b"}
    copies = state(site.tree.parent / "out")
    assert all(facts is None or facts[0] == before[p][1][0] for p, (_, facts) in copies.items())


def test_edits_moves_repairs_and_reverts_on_windows_keep_what_only_linux_has(site):
    """Windows sees the very folder that Linux has, with all its odd names."""
    before, owned = state(site.tree), owners(site)
    rot(site / "d00/f1", hole(100, 50))
    assert having(windows(site, "repair", "tree\\D00\\F1")[0], "repaired") == {"d00/f1"}
    site.edit("d00/f0", b"a mistake")
    (site / "d01").rename(site / "renamed")
    windows(site, "protect", "--update")
    windows(site, "repair", "tree/d00/f0", "--revert")
    (site / "renamed").rename(site / "d01")
    windows(site, "protect", "--update")
    after = restored_on_linux(site)
    assert after.pop("d00/f0")[1][0] == before["d00/f0"][1][0]
    assert (site / "d00/f0").stat().st_mode == before.pop("d00/f0")[0]
    assert (after, owners(site)) == (before, owned)


def test_a_careless_copy_to_windows_costs_the_store_nothing(site):
    before = state(site.tree)
    (site / "Readme").replace(site / "README")
    (site / "docs/b").rename(site / "Docs/b"), shutil.rmtree(site / "docs")
    (site / "a:b").rename(site / "a_b")
    (site / "to-file").unlink(), shutil.copy(site / "d00/f0", site / "to-file")
    for _ in range(2):
        windows(site, "protect", "--update")
    assert restored_on_linux(site) == before


def test_a_name_is_given_up_by_excluding_it(site):
    before = state(site.tree)
    windows(site, "protect", "--update", "--exclude", "CON")
    assert before.keys() - restored_on_linux(site).keys() == {"CON"}


def test_a_store_from_windows_serves_on_linux(tmp_path):
    site = Site(tmp_path).even(folders=8)
    site.edit("caf\u00e9/\u65e5\u672c", b"named in UTF-8")
    windows(site, "protect")
    before = {path: path.read_bytes() for path in site.files()}
    rot(site / "d00/f1", hole(100, 50))
    shutil.rmtree(site / "caf\u00e9")
    assert list(site.odd(site.repair()).values()) == ["repaired"] * 2
    assert {path: path.read_bytes() for path in site.files()} == before
