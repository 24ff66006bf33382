import numpy as np
import pytest

from fecstream_codecs.kernels.jit import Floats2, IntegersOut, Scratch, kernel
from fecstream_codecs.kernels.vector import floats as f
from fecstream_codecs.kernels.vector.floats import FLOAT_LANES, FLOATS_SIZE

RANDOM = np.random.default_rng(0)
# Few distinct values, so that many lanes tie.
X, Y = (RANDOM.integers(-6, 7, (2, 200, FLOAT_LANES)) / 3).astype(np.float32)
X[::5, 3] = np.inf
Y[Y == 0] = -1e-30
ORDER = RANDOM.integers(0, FLOAT_LANES, X.shape)
WIDTHS = 1, 2, 4, 8, 16, 32
EXPECTED = {
    "sum": X + Y,
    "difference": X - Y,
    "product": X * Y,
    "absolute": np.abs(X),
    "with_sign": np.copysign(X, Y),
    "lesser": np.minimum(X, Y),
    "greater": np.maximum(X, Y),
    "splat_floats": Y[:, 7:8],
    "lane_numbers": np.arange(FLOAT_LANES),
    "choose": np.where(X == Y, 9, Y),
    "shuffled": np.take_along_axis(X, ORDER, axis=1),
}


@kernel
def float_operations(
    xs: Floats2, ys: Floats2, orders: Floats2, width: int, out: Scratch, masks: IntegersOut
) -> None:
    for i in range(len(xs)):
        x, y = f.load_floats(xs, i), f.load_floats(ys, i)
        masks[0, i], masks[1, i] = f.below(x, y), f.matching(x, y)
        results = (
            x + y,
            x - y,
            x * y,
            f.absolute(x),
            f.with_sign(x, y),
            f.lesser(x, y),
            f.greater(x, y),
            f.splat_floats(ys[i, 7]),
            f.lane_numbers(),
            f.choose(masks[1, i], f.splat_floats(9), y),
            f.shuffled(x, f.load_floats(orders, i)),
            f.group_minimum(x, width),
            f.group_maximum(x, width),
        )
        for which, result in enumerate(results):
            f.store_floats(out, (which, i), result)


def run(width=1):
    out = np.empty((len(EXPECTED) + 2, len(X), FLOATS_SIZE), np.uint8)
    masks = np.empty((2, len(X)), np.int64)
    float_operations(X, Y, ORDER.astype(np.float32), width, out, masks)
    return out.view(np.float32), masks


@pytest.mark.parametrize(("which", "name"), list(enumerate(EXPECTED)))
def test_an_operation_agrees_with_numpy(which, name):
    assert (run()[0][which] == EXPECTED[name]).all()


def test_a_mask_has_a_bit_for_each_lane():
    assert (run()[1] == np.array([X < Y, X == Y]) @ (1 << np.arange(FLOAT_LANES))).all()


@pytest.mark.parametrize("width", WIDTHS)
def test_each_lane_gets_the_extremes_of_its_group(width):
    least, greatest = run(width)[0][-2:].reshape(2, -1, width)
    assert (least == X.reshape(-1, width).min(axis=1, keepdims=True)).all()
    assert (greatest == X.reshape(-1, width).max(axis=1, keepdims=True)).all()
