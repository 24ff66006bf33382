"""What a store says that it could rebuild, and its margin, as the tree grows and decays."""

import re
import shutil

import numpy as np
import pytest

import fecstream
from fecstream_codecs.formats.store.volume import deepest
from stored import hole, only, rot
from support import KIB, flipped, random_bytes
from trees import Site, outcomes, state


def survives_deleting(site, name):
    before = state(site.tree)
    (site / name).rename(aside := site.tree.parent / "aside")
    survives = "lost" not in outcomes(site.repair())
    if not survives:
        shutil.rmtree(site / name, ignore_errors=True)
        aside.rename(site / name)
    shutil.rmtree(aside, ignore_errors=True), aside.unlink(missing_ok=True)
    assert state(site.tree) == before
    return survives


def worst_margin(site):
    return fecstream.scrub(site.tree, store=site.store).worst_margin


def test_a_file_that_grows_stays_within_the_promise(site):
    site.even(25, 5, 4 * KIB).protect()
    for night in range(8):
        site.edit("log", random_bytes(48 * KIB)[: (night + 1) * 5570])
        assert site.update()[-1].facts["too_large_to_rebuild"] == []
        assert survives_deleting(site, "log")


@pytest.mark.parametrize("added", [50, 200, 700])
def test_a_file_that_the_tree_outgrows_comes_within_the_promise(site, added):
    site.even(size=200).edit("large", random_bytes(4 * KIB)), site.protect()
    assert site.inspect().facts["too_large_to_rebuild"] == ["large"]
    for number in range(added):
        site.edit(f"new/{number}", random_bytes(KIB, number + 1))
    site.update()
    assert survives_deleting(site, "large")


def test_pieces_move_only_once_they_are_intact(site, caplog):
    site.even(size=200).edit("large", random_bytes(4 * KIB)), site.protect()
    rot(site / "d00/f0", hole(0, 1))
    for number in range(200):
        site.edit(f"new/{number}", random_bytes(KIB, number + 1))
    site.update()
    assert f"spread the parity again: {site / 'large'}" in caplog.text
    assert site.odd(site.scrub()) == {"d00/f0": "repaired"}
    site.update()
    assert survives_deleting(site, "large")


def test_inspect_names_just_the_top_folders_that_could_not_be_rebuilt(site):
    for round_, folders in enumerate(["abcd", "a", "b", "c"]):
        for folder in folders:
            for number in range(22):
                seed = 1000 * round_ + 30 * ord(folder) + number
                site.edit(f"{folder}/{round_}/{number}", random_bytes(4 * KIB, seed))
        site.update(overhead="50%")
    found = site.inspect()
    named = found.facts["folders_beyond_rebuilding"]
    assert named == [folder for folder in "abcd" if not survives_deleting(site, folder)]
    assert 0 < len(named) < 4
    assert f"could not be rebuilt if deleted: {', '.join(named)}" in str(found)


@pytest.mark.parametrize("seed", range(20))
def test_the_deepest_column_is_what_counting_gives(seed):
    chance = np.random.default_rng(seed)
    edges = np.sort(chance.choice(400, 2 * chance.integers(0, 9), replace=False))
    starts, sizes, row = edges[::2], edges[1::2] - edges[::2], int(chance.integers(1, 60))
    columns = [
        byte % row for at, size in zip(starts, sizes, strict=True) for byte in range(at, at + size)
    ]
    assert deepest(starts, sizes, row) == np.bincount(columns, minlength=1).max()


@pytest.fixture
def with_a_loss(site):
    site.even(size=2000).protect()
    site.edit("big", data := random_bytes(60 * KIB)), site.update()
    rot(site / "big", hole(0, 50 * KIB, noise=True))
    for _ in range(2):
        assert site.odd(site.update()) == {}
        assert site.odd(site.scrub()) == {"big": "lost"}
    return data


def test_a_lost_file_leaves_its_neighbours_their_parity(site, with_a_loss):
    assert {r.margin for r in site.verify() if r.outcome == "clean"} == {1}
    rot(site / "d00/f0", hole(7, 1)), (site / "d01/f0").unlink()
    assert site.odd(site.repair()) == {"big": "lost", "d00/f0": "repaired", "d01/f0": "repaired"}


def test_the_old_parity_still_helps_a_lost_file(site, with_a_loss):
    rot(site / "big", lambda data: with_a_loss[: 30 * KIB] + data[30 * KIB :])
    assert site.odd(site.scrub()) == {"big": "repaired"}
    assert (site / "big").read_bytes() == with_a_loss
    site.scrub()
    assert len(site.volumes()) <= 2
    rot(site / "big", hole(0, 15 * KIB))
    assert site.odd(site.scrub()) == {"big": "repaired"}


def test_a_disk_that_comes_back_loses_nothing_by_the_scrubs_in_between(site):
    site.even().protect()
    before, aside = state(site.tree), site.tree.parent / "aside"
    aside.mkdir()
    for folder in sorted(site.tree.iterdir())[:8]:
        folder.rename(aside / folder.name)
    rot(site / "d19/f0", hole(0, 2000))
    assert site.odd(site.scrub())["d19/f0"] == "lost"
    for folder in aside.iterdir():
        folder.rename(site / folder.name)
    rot(site / "d00/f0", hole(0, 100))
    assert site.odd(site.scrub()) == {"d00/f0": "repaired", "d19/f0": "repaired"}
    assert (state(site.tree), site.odd(site.verify()), worst_margin(site)) == (before, {}, 1)


@pytest.mark.parametrize("real", [False, True])
def test_a_lost_file_comes_back_from_a_copy(site, with_a_loss, tmp_path, real):
    (copy := tmp_path / "copy").write_bytes(random_bytes(80 * KIB, 1))
    assert only(site.repair("big", copy=copy)).outcome == "lost"
    copy.write_bytes(with_a_loss if real else hole(40 * KIB, 20 * KIB)(with_a_loss))
    assert only(site.repair("big", copy=copy)).facts["bytes_from_copy"] > 0
    assert (site / "big").read_bytes() == with_a_loss


def test_a_lost_folder_comes_back_from_a_copy(tmp_path):
    site = Site(tmp_path).even(3, 5)
    site.protect()
    before = state(site.tree)
    (site / "d01").rename(tmp_path / "copy")
    rot(tmp_path / "copy/f0", hole(9, 9)), (tmp_path / "copy/f1").unlink()
    assert "No such file" in site.run("repair", "tree/d01", "--from", "nil", expect=2).messages
    site.run("repair", "tree/d01", "--from", "copy")
    assert state(site.tree) == before


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize(("share", "margin"), [(0.3, 0.68), (0.83, 0.1)])
def test_ruined_parity_counts_against_the_margin(tmp_path, share, margin, noise):
    site = Site(tmp_path).even(size=20_000)
    site.protect()
    size = only(site.volumes()).stat().st_size
    rot(only(site.volumes()), hole(size // 12, int(share * size), noise))
    found = fecstream.scrub(site.tree, store=site.store, metrics=tmp_path / "m.prom")
    assert {result.margin for result in found.results} == {site.inspect().facts["margin"]}
    assert found.worst_margin == pytest.approx(margin, abs=0.07)
    assert found.corrected_symbols == pytest.approx(share * size, rel=0.05)
    (line,) = re.findall(r"(?m)^\w+_corrected_symbols\{.*", (tmp_path / "m.prom").read_text())
    assert f'path="{site.tree}"' in line
    assert float(line.split()[-1]) == found.corrected_symbols


def test_one_wrong_bit_of_parity_takes_one_symbol(site):
    site.even().protect()
    rot(site.volumes()[0], lambda data: flipped(data, [len(data) // 2], 1))
    found = fecstream.scrub(site.tree, store=site.store)
    assert (found.corrected_symbols, found.worst_margin) == (1, pytest.approx(30 / 31))


def test_a_margin_that_is_not_known_is_absent(site):
    site.even().protect()
    site.volumes()[0].write_bytes(b"")
    result = only(site.verify("d00/f0"))
    assert (result.outcome, result.margin, result.to_dict()["margin"]) == ("clean", None, None)
    shutil.rmtree(site.store)
    found = fecstream.scrub(
        site.tree, store=site.store, metrics=(metrics := site.tree.parent / "m")
    )
    assert (found.worst_margin, "margin_ratio" in metrics.read_text()) == (None, False)


def test_a_small_deletion_codes_nothing_and_its_gaps_count(site):
    site.even(32, 4, 8 * KIB).protect()
    before, volumes = state(site.tree), site.volumes()
    (site / "d07/f1").unlink()
    assert (site.update()[-1].facts["coded_bytes"], site.volumes(), len(volumes)) == (0, volumes, 4)
    assert 0.9 <= worst_margin(site) < 1
    site.repair(revert=True)
    assert state(site.tree) == before


def test_a_volume_with_gaps_is_coded_again_if_they_grow_or_its_parity_goes(site):
    site.even(32, 4, 8 * KIB).protect()
    (site / "d07/f1").unlink(), site.update()
    (gone := site.volumes()[0]).unlink()
    assert site.odd(site.scrub()) == {gone.name: "repaired"}
    assert site.odd(site.verify()) == {}
    shutil.rmtree(site / "d09"), site.update()
    assert worst_margin(site) == 1


def test_an_update_that_shrinks_a_volume_leaves_its_damage_repairable(site):
    site.even(12).edit("large", data := random_bytes(40 * KIB)), site.protect()
    rot(site / "large", hole(0, 30 * KIB, noise=True))
    site.update(exclude="d0[0-7]")
    assert site.odd(site.scrub()) == {"large": "repaired"}
    assert (site / "large").read_bytes() == data
