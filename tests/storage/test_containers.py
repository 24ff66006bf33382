import pytest

import fecstream
from fecstream.in_process import Local
from stored import fail_reads, hole, only, rot, snapshot, store
from support import GROUP, KIB, MIB, flipped, random_bytes

DATA = random_bytes(6 * GROUP + 1000)
FLUSHED = [DATA[:5000], fecstream.FLUSH, DATA[: 2 * GROUP + 5], fecstream.FLUSH, DATA[:GROUP]]
BLOBS = {
    "plain": lambda: fecstream.encode(DATA),
    "flushed": lambda: Local().encode_stream(FLUSHED * 2).read(),
    "concatenated": lambda: fecstream.encode(DATA[: 3 * GROUP]) + fecstream.encode(DATA[9:]),
}


@pytest.fixture(params=BLOBS)
def file(request, tmp_path):
    return store(tmp_path / "ours" / "file.fec", BLOBS[request.param]())


@pytest.mark.parametrize(
    "harm",
    [
        "bsc(1e-3)",
        "slip(1e-6,size=2000)",
        lambda data: flipped(data, [2]),
        lambda data: b"junk" + data[:-3000],
        lambda data: data + b"junk",
    ],
)
def test_repair_restores_every_byte(file, harm):
    before = snapshot(file.parent)
    rot(file, harm)
    assert only(fecstream.repair(file)).outcome == "repaired"
    assert snapshot(file.parent) == before


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        pytest.param(hole(1200 * KIB, 300 * KIB), hole(1550 * KIB, 300 * KIB), id="one group"),
        pytest.param(hole(0, 3 * MIB), hole(4 * MIB, 2 * MIB), id="whole groups"),
        pytest.param(lambda data: data[: 5 * MIB], hole(0, MIB), id="truncated"),
        pytest.param(hole(5 * MIB, 500 * KIB), lambda data: data[1300 * KIB :], id="slipped copy"),
    ],
)
def test_two_ruined_copies_make_a_whole(file, tmp_path, ours, theirs):
    before, copy = snapshot(file.parent), store(tmp_path / "copy.fec", file.read_bytes())
    rot(file, ours)
    rot(copy, theirs)
    ruined = snapshot(tmp_path)
    assert {result.outcome for result in fecstream.repair([file, copy])} == {"lost"}
    assert snapshot(tmp_path) == ruined
    result = only(fecstream.repair(file, copy=copy))
    assert (result.outcome, result.report.status, result.report.verified) == (
        "repaired",
        "repaired",
        True,
    )
    assert snapshot(file.parent) == before


def test_only_the_lacking_frames_are_read_from_the_copy(file, tmp_path):
    copy = store(tmp_path / "copy.fec", file.read_bytes())
    rot(file, hole(1400 * KIB, 200 * KIB))
    assert 200 * KIB < only(fecstream.repair(file, copy=copy)).facts["bytes_from_copy"] < 210 * KIB


def test_a_copy_that_only_begins_alike_is_no_help(tmp_path):
    file = store(tmp_path / "file.fec", fecstream.encode(DATA))
    copy = store(tmp_path / "copy.fec", fecstream.encode(flipped(DATA, [GROUP + 9])))
    rot(file, hole(MIB, 1100 * KIB))
    ruined = snapshot(tmp_path)
    assert only(fecstream.repair(file, copy=copy)).outcome == "lost"
    assert snapshot(tmp_path) == ruined


def test_unreadable_sectors_are_erasures(file, monkeypatch):
    before = snapshot(file.parent)
    fail_reads(monkeypatch, file, 1400 * KIB, 1500 * KIB)
    assert "25 sectors" in str(only(fecstream.repair(file)))
    assert snapshot(file.parent) == before


def test_an_archive_that_holds_a_container_is_not_replaced_by_it(tmp_path):
    archive = store(tmp_path / "a.tar", bytes(512) + fecstream.encode(b"inner") + b"other members")
    before = snapshot(tmp_path)
    assert "outside any container" in str(only(fecstream.repair(archive)))
    assert fecstream.scrub(tmp_path, repair=True).counts["unprotected"] == 1
    assert snapshot(tmp_path) == before


def test_the_damage_map(tmp_path):
    file = store(tmp_path / "file.fec", fecstream.encode(DATA))
    rot(file, hole(3_000_000, 50_000))
    ((start, end),) = only(fecstream.verify(file)).damage[file.as_posix()].ranges
    assert 3_000_000 - 4200 < start <= 3_000_000 < 3_050_000 <= end < 3_050_000 + 4200


def test_a_repeated_stretch_is_not_completed_into_a_second_container(tmp_path):
    blob = fecstream.encode(b"tiny")
    file = store(tmp_path / "file.fec", blob[:584] + blob[139:])
    before = file.read_bytes()
    fecstream.repair(file)
    assert file.read_bytes() in (before, blob)
