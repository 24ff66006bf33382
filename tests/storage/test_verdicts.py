"""`lost` means that the bytes are gone, and `clean` that the user can get the data back."""

import io
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import fecstream
from fecstream import file_calls
from stored import THEN, hole, nightly, only, outcomes, parity, rot, snapshot, store
from support import KIB, MIB, cli, flipped, random_bytes

DATA = random_bytes(400_000)
BLOB = fecstream.encode(DATA)


def split(folder, k, m, data=DATA):
    return [Path(path) for path in fecstream.split(io.BytesIO(data), folder, k=k, m=m)]


def spread(tmp_path, disks, k, m):
    folders = [tmp_path / "mnt" / f"disk{n}" for n in range(disks)]
    shards = []
    for number, shard in enumerate(split(tmp_path / "all", k, m)):
        folders[number % disks].mkdir(parents=True, exist_ok=True)
        shards.append(shard.rename(folders[number % disks] / shard.name))
    return folders, shards


@pytest.mark.parametrize("with_their_sidecars", [False, True])
def test_shards_with_sidecars_are_judged_as_a_set(tmp_path, with_their_sidecars):
    shards = split(tmp_path, 4, 2)
    fecstream.protect(tmp_path)
    assert only(fecstream.verify(tmp_path)).outcome == "clean"
    for count, expected in (1, "repairable"), (3, "lost"):
        for shard in shards[:count]:
            shard.unlink(missing_ok=True)
            if with_their_sidecars:
                parity(shard).unlink(missing_ok=True)
        assert set(outcomes(fecstream.scrub(tmp_path).results)) == {expected}


def test_sidecars_save_shards_that_are_all_hit_in_one_place(tmp_path):
    shards = split(tmp_path, 2, 1)
    fecstream.protect(tmp_path)
    before = snapshot(tmp_path)
    for shard in shards:
        rot(shard, hole(9000, 9000))
    assert set(outcomes(fecstream.verify(tmp_path))) == {"repairable"}
    fecstream.repair(tmp_path)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("name", ["x.fec", "backup"])
def test_a_sidecar_does_not_vouch_for_half_a_container(tmp_path, name):
    file = store(tmp_path / name, BLOB[: len(BLOB) // 2])
    fecstream.protect(file)
    assert only(fecstream.verify(tmp_path)).outcome == "lost"
    rot(file, hole(5000, 10))
    assert only(fecstream.verify(file)).outcome == "lost"


def test_a_container_saves_what_its_sidecar_cannot(tmp_path):
    file = store(tmp_path / "x.fec", BLOB)
    fecstream.protect(file, "1%")
    before = snapshot(tmp_path)
    rot(file, "bsc(1e-3) | slip(1e-5)")
    assert only(fecstream.verify(file)).outcome == "repairable"
    assert (only(fecstream.repair(file)).outcome, snapshot(tmp_path)) == ("repaired", before)


def test_damage_that_a_sidecar_sealed_in_is_repaired_for_good(tmp_path):
    file = store(tmp_path / "x.fec", hole(9000, 500)(BLOB))
    assert [outcomes(nightly(tmp_path)[1]) for _ in range(2)] == [["repaired"], ["clean"]]
    assert file.read_bytes() == BLOB


def test_equal_data_in_two_folders_is_two_sets(tmp_path):
    split(tmp_path / "mon", 3, 2)
    tuesday = split(tmp_path / "tue", 3, 2)
    whole = [shard.read_bytes() for shard in tuesday]
    assert outcomes(fecstream.verify(tmp_path)) == ["clean", "clean"]
    for shard in tuesday[:3]:
        shard.unlink()
    assert outcomes(fecstream.verify(tmp_path)) == ["clean", "repairable"]
    fecstream.repair(tmp_path)
    assert [shard.read_bytes() for shard in tuesday] == whole


def test_part_of_a_set_is_no_loss(tmp_path):
    folders, shards = spread(tmp_path, 3, 4, 2)
    assert only(fecstream.scrub(folders[0], repair=True).results).outcome == "unprotected"
    assert only(fecstream.verify(shards[::3])).outcome == "error"
    assert b" 1 clean" in cli("scrub", *folders).stdout
    for shard in shards[1:3] + shards[4:]:
        shard.unlink()
    assert only(fecstream.scrub(folders).results).outcome == "lost"


@pytest.mark.parametrize("name_the_parent", [False, True])
def test_each_missing_shard_goes_to_a_disk_that_has_none(tmp_path, name_the_parent):
    folders, shards = spread(tmp_path, 6, 4, 2)
    before = [shard.read_bytes() for shard in shards]
    shards[2].unlink()
    shards[5].unlink()
    assert (
        only(fecstream.repair(tmp_path / "mnt" if name_the_parent else folders)).outcome
        == "repaired"
    )
    assert [shard.read_bytes() for shard in shards] == before


@pytest.mark.parametrize(
    "other", [b"short", random_bytes(5 * MIB)[:-1] + b"?"], ids=["unlike", "alike"]
)
def test_join_chooses_between_no_two_whole_sets(tmp_path, other):
    split(tmp_path / "mon", 2, 2, random_bytes(5 * MIB))
    split(tmp_path / "tue", 2, 2, other)[0].unlink()
    with pytest.raises(fecstream.FecError, match=r"two files.*mon/data.*tue/data"):
        fecstream.join(tmp_path, tmp_path / "out")


@pytest.mark.parametrize("index_location", ["start", "end"])
def test_a_sharded_zarr_array(tmp_path, index_location):
    import zarr

    array = np.random.default_rng(0).random((80, 80))
    layout = {"chunks": (20, 20), "shards": {"shape": (80, 80), "index_location": index_location}}
    codec = {"name": "fecstream", "configuration": {}}
    zarr.create_array(tmp_path, shape=(80, 80), dtype="f8", compressors=[codec], **layout)[:] = (
        array
    )
    shard, before = tmp_path / "c/0/0", snapshot(tmp_path)
    assert outcomes(fecstream.repair(tmp_path, force=True)) == ["clean", "unprotected"]
    assert only(fecstream.repair(shard, force=True)).outcome == "clean"
    rot(shard, lambda data: flipped(data, [300, 9000, len(data) - 900]))
    assert only(fecstream.repair(shard, force=True)).outcome == "repaired"
    assert snapshot(tmp_path) == before
    rot(shard, hole(20_000, 20_000))
    assert fecstream.scrub(tmp_path).counts["lost"] == 1


def test_an_absent_disk_does_not_crowd_the_others(tmp_path):
    folders, _ = spread(tmp_path, 3, 4, 2)
    folders[1].rename(tmp_path / "unplugged")
    before = snapshot(tmp_path)
    assert outcomes(fecstream.scrub(folders, repair=True).results) == ["error", "repairable"]
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("data", "harm"),
    [(bytes(4000), hole(0, 300)), (random_bytes(2 * MIB), hole(0, 110 * KIB, noise=True))],
    ids=["small", "large"],
)
def test_a_container_is_known_without_its_name_or_its_start(tmp_path, data, harm):
    file = store(tmp_path / "0", harm(fecstream.encode(data)))
    assert only(fecstream.scrub(tmp_path).results).outcome == "repairable"
    fecstream.scrub(tmp_path, repair=True)
    assert file.read_bytes() == fecstream.encode(data)


def test_an_image_that_holds_scraps_of_a_container_is_no_loss(tmp_path):
    store(tmp_path / "image", DATA[:1000] + BLOB[:100_000] + DATA)
    assert only(fecstream.verify(tmp_path)).outcome == "unprotected"


def test_padding_is_kept_if_it_is_called_that(tmp_path):
    file = store(tmp_path / "x.fec", BLOB + bytes(200 * KIB))
    rot(file, hole(9000, 500))
    assert only(fecstream.repair(file, padded=True)).outcome == "repaired"
    assert file.read_bytes() == BLOB + bytes(200 * KIB)
    cli("verify", "--padded", file)


@pytest.mark.parametrize("name", ["file", "x.fec"])
def test_a_file_that_is_edited_while_it_is_read_has_changed(tmp_path, monkeypatch, name):
    file, read = store(tmp_path / name, BLOB if "." in name else DATA), file_calls.read_at
    if name == "file":
        fecstream.protect(file)
    large_reads = []

    def read_and_edit(descriptor, view, offset):
        if len(view) > 300 * KIB and not large_reads:
            large_reads.append(file.write_bytes(file.read_bytes()[:9000] + bytes(len(BLOB))))
        return read(descriptor, view, offset)

    monkeypatch.setattr(file_calls, "read_at", read_and_edit)
    assert only(fecstream.scrub(tmp_path, repair=True).results).outcome == "changed"


def test_a_container_that_is_still_being_written_is_no_loss(tmp_path):
    with (tmp_path / "x.fec").open("wb", buffering=0) as file:
        file.write(BLOB[:100_000])
        assert only(fecstream.verify(tmp_path)).outcome == "changed"
    assert only(fecstream.verify(tmp_path)).outcome == "lost"


def test_an_empty_mount_point_is_never_passed_in_silence(tmp_path, caplog):
    assert "nothing was checked" in cli("scrub", "-q", tmp_path).messages
    cli("verify", "--strict", tmp_path, expect=2)
    fecstream.scrub(tmp_path)
    assert "nothing was checked" in caplog.text


def test_strict_fails_on_what_is_changed_or_unprotected(tmp_path):
    fecstream.protect(store(tmp_path / "a", DATA))
    new = store(tmp_path / "new.tmp", DATA)
    cli("scrub", "--strict", "--exclude", "*.tmp", tmp_path)
    assert b"new.tmp" in cli("scrub", "-q", "--strict", tmp_path, expect=2).stdout
    new.unlink()
    (tmp_path / "a").write_bytes(b"edit")
    cli("scrub", "--strict", tmp_path, expect=2)


@pytest.mark.parametrize("keeps_time", [True, False])
def test_a_rename_is_matched_by_content(tmp_path, keeps_time):
    files = [store(tmp_path / f"{n}", random_bytes(50_000, n)) for n in range(3)]
    fecstream.protect(tmp_path, "30%")
    sidecar = parity(files[0]).read_bytes()
    (tmp_path / "sub").mkdir()
    moved = [files[n].rename(tmp_path / "sub" / f"{1 - n}") for n in range(2)]
    for path in [] if keeps_time else moved:
        os.utime(path)
    assert outcomes(fecstream.scrub(tmp_path).results) == ["clean", "moved", "moved"]
    assert outcomes(nightly(tmp_path)[1]) == ["clean"] * 3
    assert parity(moved[0]).stat().st_size == len(sidecar)
    assert len(snapshot(tmp_path)) == 6


def test_rot_in_a_renamed_file_is_not_sealed_in(tmp_path):
    fecstream.protect(file := store(tmp_path / "old", DATA))
    rot(file := file.rename(tmp_path / "new"), hole(0, 10))
    assert (outcomes(nightly(tmp_path)[1]), file.read_bytes()) == (["repaired"], DATA)


def test_a_sidecar_left_behind_by_an_earlier_rename_is_cleared(tmp_path):
    fecstream.protect(file := store(tmp_path / "old", DATA))
    fecstream.protect(file.rename(tmp_path / "new"))
    assert outcomes(fecstream.scrub(tmp_path).results) == ["clean", "moved"]
    nightly(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["new", "new.parity"]


def test_only_prune_drops_the_sidecar_of_a_deleted_file(tmp_path):
    fecstream.protect(file := store(tmp_path / "file", DATA))
    file.unlink()
    users = store(tmp_path / "other.parity", b"not ours")
    assert outcomes(nightly(tmp_path)[1]) == ["clean", "lost"]
    assert b"pruned" in cli("protect", "-q", "--update", "--prune", tmp_path).stdout
    assert sorted(tmp_path.iterdir()) == [users, parity(users)]


@pytest.mark.parametrize("overhead", ["1%", "30%", "300%"])
@pytest.mark.parametrize("size", [50_000, 400_000])
def test_an_update_keeps_the_overhead(tmp_path, overhead, size):
    fecstream.protect(file := store(tmp_path / "file", DATA[:size]), overhead)
    assert "up to date" in str(only(fecstream.protect(file, update=True)))
    before = parity(file).stat().st_size
    file.write_bytes(DATA[::-1][:size])
    fecstream.protect(file, update=True)
    assert parity(file).stat().st_size == before


@pytest.mark.parametrize(
    ("recorded", "now", "outcome"),
    [(1, 2, "repaired"), (1, 0, "repaired"), (0, 1, "changed"), (0, 2, "changed")],
)
def test_whole_seconds_as_fat_rounds_them(tmp_path, recorded, now, outcome):
    even, file = THEN // 10**9, store(tmp_path / "file", DATA)
    os.utime(file, (even + recorded,) * 2)
    fecstream.protect(file)
    rot(file, hole(0, 1))
    os.utime(file, (even + now,) * 2)
    assert only(fecstream.repair(file)).outcome == outcome


def test_a_name_too_long_for_a_sidecar(tmp_path):
    file = store(tmp_path / ("n" * 250), DATA)
    assert "too long" in str(only(fecstream.protect(tmp_path)))
    assert only(fecstream.verify(tmp_path)).outcome == "unprotected"
    shutil.move(file, file := tmp_path / ("n" * 248))
    assert [outcomes(results) for results in nightly(tmp_path)] == [["protected"], ["clean"]]


def test_inspect_takes_several(tmp_path):
    fecstream.protect(store(tmp_path / "a", DATA))
    store(tmp_path / "b.fec", hole(9000, 10)(BLOB))
    split(tmp_path, 2, 1)
    lines = cli("inspect", "--json", *sorted(tmp_path.iterdir())).stdout.splitlines()
    assert [json.loads(line)["kind"] for line in lines] == ["sidecar", "container", "shards"]
    assert "can correct" in str(only(fecstream.verify(tmp_path / "b.fec")))
