import numpy as np
import pytest
from numba import config

from fecstream_codecs.kernels import vector as v
from fecstream_codecs.kernels.jit import Rows, RowsOut, Table, kernel
from fecstream_codecs.kernels.moves import transpose

ELEMENTS = np.arange(256, dtype=np.uint8)
X, Y = np.repeat(ELEMENTS, 256).reshape(-1, 64), np.tile(ELEMENTS, 256).reshape(-1, 64)


@kernel
def lane_operations(xs: Rows, ys: Rows, maps: Table, which: int, out: RowsOut) -> None:
    for i in range(len(xs)):
        x, y = v.load(xs, i), v.load(ys, i)
        v.store(out, (i, 0), v.multiply(x, y))
        v.store(out, (i, 64), v.invert(x))
        v.store(out, (i, 128), v.transform(maps, which, y))
        v.store(out, (i, 192), v.where(x < y, y - x, x + y))
        v.store(out, (i, 256), (x <= y) & (x != y) | (x == y) & v.splat(v.highest(y)))


@pytest.fixture(scope="module")
def results():
    images = np.random.default_rng(0).integers(0, 256, (3, 8), np.uint8)
    out = np.empty((len(X), 5 * 64), np.uint8)
    lane_operations(X, Y, v.BACKEND.pack_maps(images), 2, out)
    return images[2], *np.split(out, 5, axis=1)


def test_multiplication_is_that_of_a_field(results):
    table = results[1].reshape(256, 256)
    assert (table == v.BACKEND.native_product(ELEMENTS[:, None], ELEMENTS)).all()
    assert (table[1] == ELEMENTS).all()
    assert (np.sort(table[1:], axis=1) == ELEMENTS).all()
    for c in (2, 0x53, 0xFF):
        assert (table[c][table] == table[table[c]]).all()  # c(xy) = (cx)y
        assert (table[c][X ^ Y] == table[c][X] ^ table[c][Y]).all()


def test_inversion(results):
    assert (v.BACKEND.native_product(X, results[2]) == (X != 0)).all()
    assert not results[2][X == 0].any()


def test_transform_sums_the_images_of_the_set_bits(results):
    expected = np.bitwise_xor.reduce([(Y >> bit & 1) * results[0][bit] for bit in range(8)])
    assert (results[3] == expected).all()


def test_arithmetic_and_comparisons_are_unsigned(results):
    assert (results[4] == np.where(X < Y, Y - X, X + Y)).all()
    assert (results[5] == np.where(X < Y, 255, (X == Y) * Y.max(axis=1, keepdims=True))).all()


@pytest.mark.parametrize("shape", [(1, 1), (31, 16), (32, 15), (32, 16), (33, 17), (255, 100)])
def test_transposition(shape):
    source = np.random.default_rng(0).integers(0, 256, (2, *shape), np.uint8)
    target = np.empty((2, *shape[::-1]), np.uint8)
    transpose(source, target)
    assert (target == source.transpose(0, 2, 1)).all()


@pytest.mark.skipif(not config.BOUNDSCHECK, reason="`make test-backends` turns bounds checks on")
def test_bounds_checks_cover_vector_stores():
    maps = v.BACKEND.pack_maps(np.zeros((1, 8), np.uint8))
    with pytest.raises(IndexError):
        lane_operations(X, Y, maps, 0, np.empty((len(X), 5 * 64 - 1), np.uint8))
