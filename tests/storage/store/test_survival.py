"""The damage that docs/store.md promises a store will survive."""

import os
import random
import shutil

import pytest

from stored import fail_reads, hole, only, rot, store
from support import KIB, MIB, UNSEEN_BY_CRC, flipped, random_bytes
from trees import Site, outcomes, state


def size_of(paths):
    return sum(path.stat().st_size for path in paths)


def protected(site):
    assert site.odd(site.protect()) == {}
    return state(site.tree)


@pytest.mark.parametrize("seed", range(3))
def test_a_twentieth_of_the_bytes_deleted_or_emptied_at_random(site, seed):
    before, files = protected(site.fill(400, 20_000, seed)), site.files()
    assert len(site.volumes()) >= 3
    random.Random(seed).shuffle(files)
    left, expected = size_of(files) / 20, {}
    for number, path in enumerate(files):
        if path.stat().st_size <= left:
            left -= path.stat().st_size
            path.unlink() if number % 2 else path.write_bytes(b"")
            expected[str(path.relative_to(site.tree))] = "missing" if number % 2 else "changed"
    assert site.odd(site.verify()) == expected
    assert site.odd(site.repair(force=True)) == dict.fromkeys(expected, "repaired")
    assert state(site.tree) == before


def test_tiny_files_cost_only_their_own_bytes(tmp_path):
    """A twentieth of these lies in most blocks, and whole blocks could not be spared."""
    site = Site(tmp_path)
    for number in range(3000):
        store(site / f"{number:04}", random_bytes(100, number))
    before = protected(site)
    for path in random.Random(0).sample(site.files(), 150):
        path.unlink()
    assert outcomes(site.repair()) == {"clean": 2850, "repaired": 150}
    assert state(site.tree) == before


def test_any_one_file_or_folder_of_a_tenth(site):
    site.fill(250, 20_000)
    tenth = size_of(site.files()) // 7
    store(site / "d4/large", random_bytes(tenth), 0o600)
    for number in range(40):
        store(site / f"d6/deep/er/{number}", random_bytes(tenth // 40, number))
    store(site / "zeros", bytes(tenth))
    (site / "d6/deep/empty").mkdir(0o750)
    (site / "d6/deep/link").symlink_to("../no/where")
    (site / "d6/deep/er").chmod(0o710)
    before = protected(site)
    assert len(site.volumes()) >= 3
    assert site.inspect().facts["too_large_to_rebuild"] == []
    for lose in (
        (site / "d4/large").unlink,
        lambda: shutil.rmtree(site / "d6/deep"),
        (site / "zeros").unlink,
    ):
        lose()
        assert set(site.odd(site.verify()).values()) == {"missing"}
        assert set(site.odd(site.repair()).values()) == {"repaired"}
        assert state(site.tree) == before


def test_bit_errors_in_every_file_and_in_the_store(site):
    site.fill(300).protect()
    site.edit("d0/f0", b"so that there is a history"), site.update()
    before, stored = state(site.tree), state(site.store)
    for seed, path in enumerate([*site.files(), *site.store.iterdir()]):
        rot(path, "bsc(1e-3)", seed)
    found = outcomes(site.verify())
    assert set(found) == {"clean", "repairable"}
    assert outcomes(site.scrub())["repaired"] == found["repairable"] > 100
    assert state(site.tree) == before
    for name, (_, (data, _)) in stored.items():
        assert (site.store / name).read_bytes() == data
    assert site.odd(site.verify()) == {}


def test_any_one_file_of_the_store_gone(site):
    protected(site.fill())
    for path in sorted(set(site.store.iterdir()) - {site.store / "lock"}):
        data = path.read_bytes()
        path.unlink()
        results = site.verify()
        assert (site.odd(results), outcomes(results)["clean"]) == ({path.name: "repairable"}, 200)
        assert site.odd(site.scrub()) == {path.name: "repaired"}
        assert path.read_bytes() == data


def test_volumes_under_each_other_s_names(site):
    protected(site.fill())
    one, other, *_ = site.volumes()
    data = one.read_bytes(), other.read_bytes()
    one.write_bytes(data[1]), other.write_bytes(data[0])
    assert site.odd(site.repair()) == {one.name: "repaired", other.name: "repaired"}
    assert (one.read_bytes(), other.read_bytes()) == data


def test_parity_that_is_gone_is_not_made_from_edited_files(site):
    protected(site.fill(20))
    only(site.volumes()).unlink()
    site.edit("d1/f1", b"edited")
    assert sorted(site.odd(site.scrub()).values()) == ["changed", "error"]
    site.update()
    assert site.odd(site.verify()) == {}


@pytest.mark.parametrize(
    "harm",
    [
        hole(100 * KIB, 60 * KIB),
        hole(100 * KIB, 60 * KIB, noise=True),
        lambda data: data[: -50 * KIB],
        lambda data: data[3000:],
        lambda data: data[: 200 * KIB] + data[200 * KIB + 1 :],
        lambda data: data[: 200 * KIB] + bytes(5000) + data[200 * KIB :],
        lambda data: flipped(data, range(9000, 9005), list(UNSEEN_BY_CRC)),
        "bsc(1e-3)",
    ],
)
@pytest.mark.parametrize("small_pieces", [False, True])
def test_a_file_too_large_to_rebuild_is_still_mended(request, tmp_path, harm, small_pieces):
    site = request.getfixturevalue("site") if small_pieces else Site(tmp_path)
    store(site.fill(20) / "d5/large", random_bytes(600 * KIB))
    before = protected(site)
    rot(site / "d5/large", harm)
    assert site.odd(site.scrub()) == {"d5/large": "repaired"}
    assert state(site.tree) == before


def test_inspect_names_just_the_files_that_cannot_be_rebuilt(site):
    site.fill(100)
    total = size_of(site.files())
    for name, share in ("half", 1), ("fifth", 0.5), ("tenth", 0.25):
        store(site / name, random_bytes(int(total * share), len(name)))
    protected(site)
    named = site.inspect().facts["too_large_to_rebuild"]
    assert named == ["fifth", "half"]
    for name in "half", "fifth", "tenth":
        (site / name).rename(site.tree.parent / "aside")
        assert site.odd(site.verify()) == {name: "lost" if name in named else "missing"}
        (site.tree.parent / "aside").rename(site / name)


def test_rot_in_one_file_together_with_another_that_is_gone(site):
    store(site.fill(50) / "large", random_bytes(MIB))
    before = protected(site)
    rot(site / "large", "bsc(3e-4)")
    shutil.rmtree(site / "d3")
    assert set(site.odd(site.repair()).values()) == {"repaired"}
    assert state(site.tree) == before


def test_what_is_beyond_repair_is_left_alone_and_its_bytes_are_named(site):
    store(site.fill(50) / "large", data := random_bytes(MIB))
    protected(site)
    rot(site / "large", hole(100 * KIB, 500 * KIB, noise=True))
    before = state(site.tree)
    result = only(r for r in site.repair(force=True) if r.outcome != "clean")
    assert (result.outcome, state(site.tree)) == ("lost", before)
    now = bytearray((site / "large").read_bytes())
    for start, end in result.report.lost_ranges:
        now[start:end] = data[start:end]
    assert now == data
    assert sum(end - start for start, end in result.report.lost_ranges) < 520 * KIB


def test_bad_sectors_are_erasures(site, monkeypatch):
    store(site.fill(50) / "large", random_bytes(MIB))
    before = protected(site)
    fail_reads(monkeypatch, site / "large", 8192, 20_000)
    assert site.odd(site.scrub()) == {"large": "repaired"}
    assert state(site.tree) == before


def test_renames_and_moves_are_found_by_content(site):
    site.fill(100)
    (site / "d2/link").symlink_to("f2"), (site / "d2/empty").mkdir(), store(site / "d2/nil", b"")
    protected(site)
    volumes = site.volumes()
    (site / "d2").rename(site / "d1/other")
    os.utime((site / "d3/f3").rename(site / "renamed"))
    moved = dict.fromkeys([*(f"d2/f{n}" for n in range(2, 100, 10)), "d2/nil", "d3/f3"], "moved")
    before = state(site.tree)
    assert site.odd(site.repair()) == moved
    assert state(site.tree) == before
    results = site.update()
    assert (results[-1].facts["coded_bytes"], site.volumes()) == (0, volumes)
    assert site.odd(site.verify()) == {}
    (site / "renamed").unlink()
    site.repair()
    assert state(site.tree) == before


@pytest.mark.parametrize("same_time", [False, True])
def test_files_that_swapped_names_cost_no_parity(site, same_time):
    site.fill(20)
    site.edit("one", random_bytes(300 * KIB, 1)), site.edit("other", random_bytes(200 * KIB, 2))
    if same_time:
        shutil.copystat(site / "one", site / "other")
    before = protected(site)
    (site / "one").rename(site / "x"), (site / "other").rename(site / "one")
    (site / "x").rename(site / "other")
    assert site.odd(site.scrub()) == {"one": "changed", "other": "changed"}
    assert site.odd(site.repair(force=True)) == {"one": "repaired", "other": "repaired"}
    assert state(site.tree) == before


def test_a_large_file_that_was_moved_and_then_rotted(site):
    store(site.fill(20) / "large", data := random_bytes(MIB))
    protected(site)
    (site / "elsewhere").mkdir()
    rot((site / "large").rename(site / "elsewhere/large"), "bsc(1e-5)")
    assert site.odd(site.verify()) == {"elsewhere/large": "repairable"}
    site.update(), site.scrub()
    assert (site / "elsewhere/large").read_bytes() == data


def test_a_copy_that_lost_its_times_with_the_store_moved_too(site, tmp_path):
    protected(site.fill())
    copy = Site(tmp_path / "copy")
    shutil.copytree(site.tree, copy.tree, copy_function=shutil.copy, dirs_exist_ok=True)
    shutil.move(site.store, copy.store)
    assert outcomes(copy.verify()) == {"clean": 200}
    (copy / "d7/f7").unlink()
    rot(copy / "d8/f8", lambda data: flipped(data, [0]))
    assert copy.odd(copy.repair("d7", "d8/f8")) == {"d7/f7": "repaired", "d8/f8": "changed"}
    copy.repair(force=True)
    assert [p.read_bytes() for p in copy.files()] == [p.read_bytes() for p in site.files()]
    assert copy.update()[-1].facts["coded_bytes"] == 0
    rot(copy / "d9/f9", lambda data: flipped(data, [0]))
    assert copy.odd(copy.scrub()) == {"d9/f9": "repaired"}


def test_a_large_file_comes_back_from_a_copy_that_has_rotted(site):
    store(site.fill(20) / "large", random_bytes(300 * KIB))
    (site / "twin").hardlink_to(site / "large")
    before = protected(site)
    (site / "twin").unlink(), rot(site / "large", "bsc(1e-5)")
    assert site.odd(site.repair()) == {"large": "repaired", "twin": "repaired"}
    assert state(site.tree) == before
