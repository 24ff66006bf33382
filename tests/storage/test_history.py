"""An update keeps the sidecar that it replaces, so that accepting a change can be undone."""

import os

import pytest

import fecstream
from fecstream.storage.kinds.history import MOST_KEPT
from stored import THEN, hole, nightly, only, outcomes, rot, shift_time, snapshot, store
from support import KIB, cli, flipped, random_bytes

DATA = random_bytes(400_000)


@pytest.fixture
def file(tmp_path):
    path = store(tmp_path / "tree" / "file", DATA)
    fecstream.protect(path)
    return path


def flip(data):
    return flipped(data, [len(data) // 2], 1)


def rot_and_shift(file):
    rot(file, flip)
    shift_time(file, 3600)


@pytest.mark.parametrize(
    "harm", [rot_and_shift, lambda file: os.truncate(file, len(DATA) - 4 * KIB)]
)
def test_accepting_a_change_can_be_undone(file, harm):
    before = snapshot(file.parent)
    harm(file)
    told = cli("protect", "--update", "--quiet", file.parent).stdout.decode()
    assert (file.as_posix() in told, "repair --revert" in told) == (True, True)
    for _ in range(2):
        assert [outcomes(results) for results in nightly(file.parent)] == [["protected"], ["clean"]]
    assert only(fecstream.repair(file, revert=True)).outcome == "repaired"
    after = snapshot(file.parent)
    assert (after[file], list(after)) == (before[file], list(before))
    assert only(fecstream.verify(file)).outcome == "clean"
    assert "nothing to revert" in str(only(fecstream.repair(file, revert=True)))


def test_each_revert_goes_one_step_back_and_the_oldest_step_goes_first(file):
    versions = [DATA]
    for step in range(MOST_KEPT + 2):
        versions.append(flipped(versions[-1], [step]))
        file.write_bytes(versions[-1])
        os.utime(file, ns=(0, THEN + (step + 1) * 10**10))
        told = str(only(fecstream.protect(file.parent, update=True)))
        assert ("make room" in told) == (step >= MOST_KEPT)
    file.write_bytes(b"an edit" + versions[-1][7:])
    assert only(fecstream.repair(file.parent, revert=True)).outcome == "changed"
    for version in versions[:1:-1]:
        assert only(fecstream.repair(file, revert=True)).outcome == "repaired"
        assert file.read_bytes() == version
    assert sorted(os.listdir(file.parent)) == ["file", "file.parity"]


def test_only_a_sidecar_that_can_restore_something_is_kept(file):
    os.utime(file)
    assert not only(fecstream.protect(file, update=True)).notable
    file.write_bytes(random_bytes(len(DATA), 1))
    assert not only(fecstream.protect(file, update=True)).notable
    assert sorted(os.listdir(file.parent)) == ["file", "file.parity"]


def test_forcing_new_parity_onto_rot_can_be_undone(file):
    users = store(file.with_name("file.parity.1"), b"not ours")
    rot(file, flip)
    assert only(fecstream.protect(file, "30%", force=True)).notable
    fecstream.repair(file, revert=True)
    assert (file.read_bytes(), users.read_bytes()) == (DATA, b"not ours")


@pytest.mark.parametrize("harm", [lambda data: b"", lambda data: data[:250_000], hole(0, 150_000)])
def test_a_change_that_cannot_be_undone_is_named_and_costs_no_history(file, harm):
    file.write_bytes(flip(DATA))
    fecstream.protect(file, update=True)
    file.write_bytes(harm(DATA))
    result = only(fecstream.protect(file, update=True))
    assert (result.notable, "more than its old sidecar could undo" in str(result)) == (True, True)
    assert file.with_name("file.parity.1").exists()
