"""Looking for a synchronisation marker at every bit."""

import numpy as np

from fecstream_codecs.kernels.jit import Table, TableOut, kernel
from fecstream_codecs.kernels.vector import count_ones


@kernel
def distances(rows: Table, marker: int, width: int, out: TableOut) -> None:
    """out[r, p] is how many of the `width` bits from bit p of rows[r] on differ from `marker`.

    A width is whole bytes, at most 8. A row of `out` is `width` shorter than the bits of `rows`.
    """
    mask, lead = -1 if width == 64 else (1 << width) - 1, width // 8
    for r in range(len(rows)):
        row, found, window = rows[r], out[r], 0
        for i in range(lead):
            window = window << 8 | row[i]
        for i in range(len(row) - lead):
            following = row[np.uint64(lead + i)] + 0  # Signed, as the window is.
            for bit in range(8):
                shifted = window << bit | following >> 8 - bit
                found[np.uint64(8 * i + bit)] = count_ones((shifted ^ marker) & mask)
            window = window << 8 | following
