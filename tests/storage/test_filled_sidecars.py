"""A hole at the start of a sidecar may hold the index of another, or anything else of ours."""

import pytest

import fecstream
from stored import only, rot, snapshot, store
from support import flipped, overwritten, random_bytes


@pytest.mark.parametrize("donor", ["twin.parity", "small.parity", "twin.00.shard"])
def test_a_later_copy_of_the_index_is_used(tmp_path, donor):
    file = store(tmp_path / "ours" / "file", random_bytes(300_000))
    twin = store(tmp_path / "twin", random_bytes(300_000, 1))
    fecstream.protect([file, twin, store(tmp_path / "small", random_bytes(3000))])
    fecstream.split(twin, tmp_path, k=2, m=1)
    before, filling = snapshot(file.parent), (tmp_path / donor).read_bytes()[:16_000]
    rot(file.with_suffix(".parity"), lambda data: overwritten(data, 0, filling))
    rot(file, lambda data: flipped(data, [5]))
    assert only(fecstream.repair(file)).outcome == "repaired"
    assert snapshot(file.parent) == before
