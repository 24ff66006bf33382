import os
import shutil

import numpy as np
import pytest

import fecstream
from fecstream.storage.runs import parse_overhead
from stored import THEN, fail_reads, hole, only, parity, rot, snapshot, store
from support import KIB, MIB, flipped, random_bytes


def protected(folder, data, overhead="14%"):
    file = store(folder / "file", data)
    assert only(fecstream.protect(file, overhead)).outcome == "protected"
    return file


def assert_heals(file, before, **options):
    assert only(fecstream.verify(file)).outcome == "repairable"
    result = only(fecstream.repair(file, **options))
    assert (result.outcome, result.report.verified) == ("repaired", True)
    assert snapshot(file.parent) == before
    return result


@pytest.fixture(scope="module")
def big(tmp_path_factory):
    file = protected(tmp_path_factory.mktemp("big"), random_bytes(64 * MIB))
    return file, snapshot(file.parent)


@pytest.fixture
def file(tmp_path):
    return protected(tmp_path / "ours", random_bytes(3 * MIB + 123))


def keep(data):
    return data


@pytest.mark.parametrize(
    ("to_file", "to_sidecar"),
    [
        pytest.param(hole(0, 8 * MIB), keep, id="hole at the start"),
        pytest.param(hole(30_000_001, 8 * MIB, noise=True), keep, id="hole of noise"),
        pytest.param(lambda data: data[: -8 * MIB], keep, id="cut tail"),
        pytest.param("bsc(1e-3)", "bsc(1e-3)", id="bit errors"),
        pytest.param("slip(2e-6,size=5000)", "slip(2e-6)", id="slips"),
        pytest.param(hole(5, 8 * MIB), lambda data: data[64 * KIB :], id="sidecar's start cut"),
    ],
)
@pytest.mark.slow
def test_what_14_percent_survives_on_64_mib(big, to_file, to_sidecar):
    file, before = big
    assert len(before[parity(file)][0]) < 0.145 * 64 * MIB
    rot(file, to_file)
    rot(parity(file), to_sidecar, seed=1)
    assert only(fecstream.repair(file)).outcome == "repaired"
    assert snapshot(file.parent) == before


@pytest.mark.parametrize(
    ("to_file", "to_sidecar"),
    [
        (lambda data: b"x" + data, keep),
        (lambda data: data[1:], keep),
        (lambda data: data + b"junk", keep),
        (lambda data: data[2 * MIB :] + data[: 2 * MIB], keep),
        (lambda data: data[:MIB] + data[MIB + 300_000 :], keep),
        (lambda data: data[:MIB] + random_bytes(8 * KIB, 1) + data[MIB:], keep),
        ("bsc(1e-4) | burst(250KiB,fill=zeros)", "bsc(1e-4)"),
        ("bsc(1e-5) | burst(250KiB)", keep),
        ("bsc(1e-3)", lambda data: data[50_000:-30_000][:]),
        (keep, hole(0, 64 * KIB)),
        (keep, lambda data: flipped(data, [len(data) // 4])),
        (keep, lambda data: flipped(data, [len(data) - 1])),
        (keep, lambda data: data + b"\0"),
        (keep, lambda data: data[:-1]),
    ],
)
def test_mixed_damage(file, to_file, to_sidecar):
    before = snapshot(file.parent)
    rot(file, to_file)
    rot(parity(file), to_sidecar, seed=1)
    assert_heals(file, before)


@pytest.mark.parametrize("size", [0, 1, 63, 64, 65, 223, 224, 225, 14_336, 14_337, 100_000])
def test_tiny_files_and_trailing_zeros(tmp_path, size):
    file = protected(tmp_path, random_bytes(size // 2) + bytes(size - size // 2))
    before = snapshot(tmp_path)
    assert only(fecstream.verify(file)).outcome == "clean"
    harms = [lambda data: data + b"\0", lambda data: data[:-1], lambda data: flipped(data, [0])]
    for harm in harms[: 3 if size else 1]:
        rot(file, harm)
        assert_heals(file, before)


@pytest.mark.parametrize("period", [1, 3, 4096, 5000])
def test_repetitive_data(tmp_path, period):
    unit = bytes(1) if period == 1 else random_bytes(period)
    file = protected(tmp_path, (unit * (2 * MIB // period))[: 2 * MIB - 7])
    before = snapshot(tmp_path)
    rot(file, "slip(5e-6,size=100) | burst(100KiB)")
    assert_heals(file, before)


def test_every_truncation_is_repaired_or_called_truncated(tmp_path):
    data = random_bytes(20_000)
    file, outcomes = protected(tmp_path, data), set()
    for length in range(0, len(data), 397):
        store(file, data[:length])
        result = only(fecstream.repair(file))
        outcomes.add(result.outcome)
        if result.outcome == "lost":
            assert "truncated" in str(result)
            assert result.report.lost_ranges[-1][1] == len(data)
        assert file.read_bytes() == (data[:length] if result.outcome == "lost" else data)
    assert outcomes == {"lost", "repaired"}


def test_the_promised_hole_is_the_limit(file):
    before, most = snapshot(file.parent), only(fecstream.verify(file)).facts["largest_hole_bytes"]
    assert most > 0.94 * parity(file).stat().st_size
    rot(file, hole(1001, most, noise=True))
    assert assert_heals(file, before).report.margin == 0
    rot(file, hole(1001, most + 10_000, noise=True))
    ruined = snapshot(file.parent)
    result = only(fecstream.repair(file))
    assert (result.outcome, snapshot(file.parent)) == ("lost", ruined)
    assert result.report.lost_ranges
    assert all(start >= 0 and end < most + 16_000 for start, end in result.report.lost_ranges)


def test_the_report_counts_exactly(file):
    positions = np.random.default_rng(0).choice(3 * MIB, 50, replace=False)
    rot(file, lambda data: flipped(data, positions))
    result = only(fecstream.verify(file))
    assert (result.report.corrected_symbols, result.report.margin > 0.8) == (50, True)
    ranges = result.damage[file.as_posix()].ranges
    assert all(any(start <= at < end for start, end in ranges) for at in positions)
    assert sum(end - start for start, end in ranges) <= 50 * 4096


def test_a_block_with_a_forged_crc_is_still_corrected(file):
    before = snapshot(file.parent)
    generator = np.frombuffer((0x105EC76F1).to_bytes(5, "little"), np.uint8)
    rot(file, lambda data: flipped(data, range(100, 105), generator))
    assert only(fecstream.verify(file)).report.frames["damaged"] == 0
    assert_heals(file, before)


def test_an_edit_is_changed_not_reverted(file):
    before = snapshot(file.parent)
    file.write_bytes(b"edit" + file.read_bytes()[4:])
    edited = snapshot(file.parent)
    for act in fecstream.verify, fecstream.repair, fecstream.protect:
        assert only(act(file)).outcome == "changed"
    assert snapshot(file.parent) == edited
    assert only(fecstream.repair(file, force=True)).outcome == "repaired"
    assert snapshot(file.parent) == before
    file.write_bytes(b"new")
    assert only(fecstream.protect(file, update=True)).outcome == "protected"
    assert only(fecstream.verify(file)).outcome == "clean"


def test_times_that_copying_changed(file):
    os.utime(file)
    assert only(fecstream.verify(file)).outcome == "clean"
    os.utime(file, ns=(0, THEN // 10**9 * 10**9))
    rot(file, hole(0, 10))
    assert only(fecstream.verify(file)).outcome == "repairable"


def test_protecting_again_never_covers_up_damage(file):
    sidecar = parity(file).read_bytes()
    rot(file, hole(0, 10))
    assert only(fecstream.protect(file, update=True)).outcome == "protected"
    assert "-f" in str(only(fecstream.protect(file, "30%")))
    assert only(fecstream.protect(file, "30%", update=True)).outcome == "error"
    assert parity(file).read_bytes() == sidecar


def test_a_deleted_file_stays_deleted_unless_forced(tmp_path):
    file = protected(tmp_path, b"small")
    file.unlink()
    assert (only(fecstream.repair(file)).outcome, file.exists()) == ("lost", False)
    assert only(fecstream.repair(parity(file), force=True)).outcome == "repaired"
    assert file.read_bytes() == b"small"


def test_a_sidecar_that_is_none(file):
    parity(file).write_bytes(random_bytes(5000))
    assert "not a sidecar" in str(only(fecstream.repair(file)))
    assert "already exists" in str(only(fecstream.protect(file)))


def test_unreadable_sectors_are_erasures(file, monkeypatch):
    before = snapshot(file.parent)
    fail_reads(monkeypatch, file, 100 * KIB, 400 * KIB)
    assert "Input/output error" in str(only(fecstream.protect(file, force=True)))
    assert "75 sectors" in str(assert_heals(file, before))


@pytest.mark.parametrize("slipped", [False, True])
def test_a_copy_completes_what_is_beyond_repair(file, tmp_path, slipped):
    before = snapshot(file.parent)
    copy = shutil.copytree(file.parent, tmp_path / "theirs") / "file"
    rot(file, hole(0, MIB))
    rot(copy, (lambda data: b"x" + data[: 2 * MIB]) if slipped else hole(900 * KIB, MIB))
    assert {result.outcome for result in fecstream.repair([file, copy])} == {"lost"}
    result = only(fecstream.repair(file, copy=copy))
    assert (result.outcome, snapshot(file.parent)) == ("repaired", before)
    assert slipped or result.facts["bytes_from_copy"] < 1.02 * MIB


def test_an_unrelated_copy_changes_nothing(file, tmp_path):
    other = protected(tmp_path / "theirs", random_bytes(3 * MIB + 123, 1))
    rot(file, hole(0, MIB))
    ruined = snapshot(file.parent)
    assert only(fecstream.repair(file, copy=other)).outcome == "lost"
    assert snapshot(file.parent) == ruined


@pytest.mark.parametrize("overhead", ["1%", "5%", "50%", "200%"])
def test_overheads(tmp_path, overhead):
    file = protected(tmp_path, random_bytes(2 * MIB), overhead)
    before, wanted = snapshot(tmp_path), float(overhead[:-1]) / 100 * 2 * MIB
    assert 0.95 * wanted < parity(file).stat().st_size < 1.03 * wanted + 0.01 * 2 * MIB
    rot(file, hole(0, int(0.8 * wanted)))
    assert_heals(file, before)


@pytest.mark.parametrize("overhead", ["14", "0%", "-5%", "nan", "900%", "lots", ""])
def test_impossible_overheads(overhead):
    with pytest.raises(fecstream.FecError, match="overhead"):
        fecstream.protect("anything", overhead)


def test_threads_do_not_change_the_sidecar(big, tmp_path):
    file = store(tmp_path / "file", big[1][big[0]][0])
    fecstream.protect(file, threads=1)
    assert parity(file).read_bytes() == big[1][parity(big[0])][0]


def test_an_overhead_is_a_percentage_or_a_share():
    assert parse_overhead("14%") == parse_overhead(0.14) == 0.14
