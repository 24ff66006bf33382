import itertools

import numpy as np
import pytest
import reedsolo

from fecstream_codecs.formats.container.reading.placement import Doubt
from fecstream_codecs.formats.sidecar.blocks import Blocks
from fecstream_codecs.formats.sidecar.index import block_crcs
from fecstream_codecs.formats.stripe import empty_rows, stripe_code


def encoded(k, r, width=128):
    rows = empty_rows(k + r, width)
    rows[:k] = np.random.default_rng(k).integers(0, 256, (k, width), np.uint8)
    stripe_code(k, r).encode(rows)
    return rows


@pytest.mark.parametrize(("k", "r"), [(1, 1), (10, 4), (9, 9), (5, 7), (224, 31)])
@pytest.mark.parametrize("width", [64, 128, 192])
def test_parity_is_what_reedsolo_computes(k, r, width):
    for word in encoded(k, r, width).T[[0, 63, width // 2, -1]]:
        assert reedsolo.RSCodec(r).encode(word[:k].tobytes()) == word.tobytes()


def test_every_pattern_of_erased_rows():
    whole = encoded(4, 5)
    for erased in map(np.array, itertools.product([False, True], repeat=9)):
        if erased.sum() <= 5:
            rows = whole.copy()
            rows[erased] = 0xAA
            stripe_code(4, 5).rebuild(rows, erased)
            assert np.array_equal(rows, whole)


@pytest.mark.parametrize("shift", [1, 63, 64, 65, 1000])
def test_blocks_are_found_where_a_plain_search_finds_them(shift):
    rng, size = np.random.default_rng(shift), 64
    data = rng.bytes(40 * size)
    moved = rng.bytes(shift) + data[1500:] + rng.bytes(shift) + data[:1500]

    def read(buffer, offset):
        part = (bytes(max(0, -offset)) + moved[max(0, offset) :] + bytes(len(buffer)))[
            : len(buffer)
        ]
        buffer[:] = np.frombuffer(part, np.uint8)

    crcs = block_crcs(np.frombuffer(data, np.uint8)[None], size)[0]
    blocks = Blocks(read, len(moved), np.arange(40) * size, len(data), size, crcs)
    blocks.locate(np.arange(40))
    found = np.where(blocks.doubts == Doubt.INTACT, blocks.positions, -1)
    assert found.tolist() == [moved.find(data[at : at + size]) for at in range(0, len(data), size)]
