import numpy as np

from fecstream_codecs.kernels.jit import Rows, RowsOut, kernel
from fecstream_codecs.kernels.vector import bit_costs, load, store


@kernel
def costs_of(ratios: Rows, if_zero: RowsOut, if_one: RowsOut) -> None:
    for i in range(len(ratios)):
        zero, one = bit_costs(load(ratios, i))
        store(if_zero, i, zero)
        store(if_one, i, one)


def test_a_ratio_counts_against_the_bit_that_it_does_not_favour():
    ratios = np.arange(-128, 128).reshape(4, 64)
    if_zero, if_one = np.empty((2, 4, 64), np.uint8)
    costs_of(ratios.astype(np.uint8), if_zero, if_one)
    assert (if_zero == np.maximum(-ratios, 0)).all()
    assert (if_one == np.maximum(ratios, 0)).all()
