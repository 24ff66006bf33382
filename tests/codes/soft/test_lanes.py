"""Decoders that put words or paths in lanes, against plainer ways to the same result."""

import numpy as np
import pytest

import fecstream
from fecstream import Code
from fecstream_codecs import tables
from fecstream_codecs.codes.soft.tiles import packed_bits, packed_words, to_tiles
from fecstream_codecs.stages.received import Received
from support import random_bytes, through_noise


def recover(ratios, pipeline):
    return fecstream.recover(ratios, pipeline, raw=True, soft="float32")


@pytest.mark.parametrize("shape", [(1, 1), (3, 8), (64, 13), (65, 540), (130, 1024)])
def test_tiles_are_packed_as_numpy_packs_their_words(shape):
    random = np.random.default_rng(0)
    bits = random.integers(0, 2, shape, np.uint8)
    picks = random.integers(0, shape[1], 21, np.int32)
    tiles = to_tiles(bits)
    assert np.array_equal(packed_bits(tiles, len(bits)), np.packbits(bits))
    assert np.array_equal(packed_words(tiles, len(bits), picks), np.packbits(bits[:, picks], 1))


@pytest.mark.parametrize(
    ("pipeline", "ebn0_db"), [("ldpc(wifi,648,432)", 2.4), ("ldpc(nr,400,200)", 1.8)]
)
def test_slow_ldpc_words_decode_the_same_when_they_are_put_off(pipeline, ebn0_db):
    code, words = Code(pipeline), 1600
    coded = fecstream.encode(random_bytes(words * code.k // 8), pipeline, raw=True)
    ratios = through_noise(coded, ebn0_db, code.k / code.n)
    data, report = recover(ratios, pipeline)
    # A lone tile puts off nothing.
    alone = [recover(tile, pipeline) for tile in ratios.reshape(-1, 64 * code.n)]
    assert data == b"".join(part.data for part in alone)
    assert report.corrected_symbols == sum(part.report.corrected_symbols for part in alone)
    assert 0 < report.uncorrectable_blocks == sum(p.report.uncorrectable_blocks for p in alone)


def textbook_list(ratios, metrics, frozen, most):
    """Tal and Vardy's list, a bit at a time. Returns the paths' words, metrics and parents."""
    if len(frozen) == 1:
        costs = np.maximum(0, ratios * ([-1] if frozen[0] else [-1, 1])) + metrics[:, None]
        parents, bits = np.divmod(np.argsort(costs, axis=None)[:most], costs.shape[1])
        return bits[:, None], costs[parents, bits], parents
    (x, y), (left, right) = np.hsplit(ratios, 2), np.split(frozen, 2)
    of_sum = np.sign(x * y) * np.minimum(abs(x), abs(y))
    a, metrics, first = textbook_list(of_sum, metrics, left, most)
    b, metrics, second = textbook_list(y[first] + x[first] * (1 - 2 * a), metrics, right, most)
    return np.hstack((a[second] ^ b, b)), metrics, first[second]


@pytest.mark.parametrize(
    ("n", "k", "crc", "paths"),
    [
        (2, 1, 0, 4),
        (16, 10, 6, 2),
        (64, 32, 0, 3),
        (64, 56, 6, 5),
        (128, 56, 11, 8),
        (128, 16, 6, 16),
        (64, 24, 16, 17),
        (256, 160, 24, 32),
    ],
)
def test_a_polar_list_is_that_of_the_textbook(n, k, crc, paths):
    pipeline, words = f"polar({n},{k},crc={crc},list={paths})", 72
    code = Code(pipeline)
    order = [bit for row in tables.rows("polar-nr.txt") for bit in map(int, row) if bit < n]
    free = np.sort(order[n - k - crc :])
    transform = np.arange(n)[:, None] & np.arange(n) == np.arange(n)
    coded = fecstream.encode(random_bytes(words * k // 8), pipeline, raw=True)
    # Sums of these are exact in single precision, and hardly ever tie.
    ratios = np.rint(through_noise(coded, 1, k / n) * 4096).reshape(words, n) / 4096

    expected, frozen = [], np.isin(np.arange(n), free, invert=True)
    for word in ratios.astype(np.float64):
        candidates, metrics, _ = textbook_list(word[None], np.zeros(1), frozen, paths)
        messages = (candidates @ transform % 2)[:, free[:k]]
        fails = (code.encode(messages) != candidates).any(axis=1)
        expected.append(messages[np.lexsort((metrics, fails))[0]])
    assert recover(ratios, pipeline).data == np.packbits(expected).tobytes()


@pytest.mark.parametrize("paths", [2, 8])
def test_a_polar_list_breaks_ties_the_same_beside_any_neighbours(paths):
    pipeline = f"polar(128,96,list={paths})"
    coded = fecstream.encode(random_bytes(12 * 200), pipeline, raw=True)
    ratios = np.rint(through_noise(coded, 2, 3 / 4) / 4).reshape(200, 128)
    alone = [recover(word, pipeline).data for word in ratios]
    assert recover(ratios, pipeline).data == b"".join(alone)


@pytest.mark.parametrize("length", [8, 56, 64, 72, 1000])
def test_the_signs_of_bytes_are_packed_as_numpy_packs_them(length):
    values = np.array([-128, -1, 0, 1, 127], np.int8)
    ratios = np.random.default_rng(length).choice(values, length)
    ratios[3] = 0
    received = Received.from_ratios(ratios)
    assert received.data.tolist() == np.packbits(ratios < 0).tolist()
    assert received.erasures.tolist() == np.packbits(ratios == 0).tolist()
