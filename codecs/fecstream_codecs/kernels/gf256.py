"""Linear algebra over GF(256), 64 independent problems at a time.

Row i of a tile holds element i of each of the 64 problems. Constants are given as logarithms:
`transform(powers, e, x)` is alpha^e·x for e below 255, and zero for e = LOG_OF_ZERO.
"""

from typing import Any

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.jit import (
    Flat,
    FlatOut,
    Positions,
    Rows,
    RowsOut,
    Table,
    TableOut,
    helper,
    subroutine,
)
from fecstream_codecs.kernels.vector import LANES, Vector, load, prefetch, splat, store, transform

ORDER = 255
LOG_OF_ZERO = 255
# Further rows of `powers`: the change to and from the back end's field, and w + w⁴ below.
TO_NATIVE, FROM_NATIVE, MIRROR = 256, 257, 258
_FREQUENCY_ROWS = 17 * (5 * (np.arange(256) % 3) + np.arange(256) % 5)
_TILE_PLACES, _NO_MASK = LANES * np.arange(ORDER), np.zeros(LANES, np.uint8)


@subroutine
def multiply_matrix(powers: Table, matrix: Rows, tile: Rows, out: RowsOut) -> None:
    """out[i] = Σ matrix[j, i]·tile[j]. `out` has room for whole fours of rows."""
    last = matrix.shape[1] - 1
    for i in range(0, last + 1, 4):  # Four sums share each load.
        second, third, fourth = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = splat(0)
        for j in range(matrix.shape[0]):
            x = load(tile, j)
            a ^= transform(powers, matrix[j, i], x)
            b ^= transform(powers, matrix[j, second], x)
            c ^= transform(powers, matrix[j, third], x)
            d ^= transform(powers, matrix[j, fourth], x)
        store(out, i, a)
        store(out, i + 1, b)
        store(out, i + 2, c)
        store(out, i + 3, d)


@helper
def _coefficient(data: Bytes, place: int, mask: Vector) -> Vector:
    if place < 0:
        return splat(0)
    prefetch(data, place + 2 * LANES)  # No processor follows this many streams by itself.
    return load(data, place) ^ mask


@helper
def _fourier3(
    powers: Bytes, data: Bytes, places: Any, mask: Vector, first: int
) -> tuple[Vector, Vector, Vector]:
    """The length-3 transform of three coefficients, with w = alpha^85 and w² = w + 1."""
    a = _coefficient(data, places[np.uint64(first)], mask)
    b = _coefficient(data, places[np.uint64(_wrap(first + 85))], mask)
    c = _coefficient(data, places[np.uint64(_wrap(first + 170))], mask)
    shared = a ^ transform(powers, 85, b ^ c)
    return a ^ b ^ c, shared ^ c, shared ^ b


@helper
def _fourier5(
    powers: Bytes, a: Vector, b: Vector, c: Vector, d: Vector, e: Vector, out: Bytes, row: int
) -> None:
    """The length-5 transform, with w = alpha^51, into every 17th vector of `out` from `row` on."""
    # The five powers of w sum to zero, so adding e to all inputs changes output 0 alone.
    a, b, c, d = a ^ e, b ^ e, c ^ e, d ^ e
    first = a ^ transform(powers, 51, b) ^ transform(powers, 102, c) ^ transform(powers, 153, d)
    second = a ^ transform(powers, 102, b) ^ transform(powers, 204, c) ^ transform(powers, 51, d)
    # Outputs j and 5 - j differ by multiples of w + w⁴ and of w² + w³, which is that plus one.
    mirror = transform(powers, MIRROR, b ^ c ^ d)
    store(out, row * LANES, a ^ b ^ c ^ d ^ e)
    store(out, (row + 17) * LANES, first)
    store(out, (row + 34) * LANES, second)
    store(out, (row + 51) * LANES, second ^ mirror ^ b)
    store(out, (row + 68) * LANES, first ^ mirror ^ c ^ d)


@helper
def _horner(powers: Bytes, point: int, total: Vector, spectrum: Bytes, u: int) -> Vector:
    return transform(powers, point, total) ^ load(spectrum, (_FREQUENCY_ROWS[point] + u) * LANES)


@subroutine
def evaluate(
    powers: Table,
    data: Flat,
    places: Positions,
    mask: Flat,
    points: Flat,
    spectrum: FlatOut,
    out: TableOut,
) -> None:
    """out[i] = c(alpha^points[i]), for points that come in whole fours.

    The coefficient of x^p is the vector at data[places[p]] XORed with `mask`, or zero where the
    place is negative. `spectrum` is room for 255 vectors.

    Write c(x) = Σ x^u·c_u(x^17) for u below 17. As x^17 takes only 15 values, a length-15 Fourier
    transform of each c_u serves every point, and leaves 17 terms to sum instead of 255.
    """
    pad = load(mask, 0)
    for u in range(17):
        # Good-Thomas: coefficient 5a + 3b (mod 15) sits at (a, b) of a 3 by 5 grid.
        a = _fourier3(powers, data, places, pad, u)
        b = _fourier3(powers, data, places, pad, u + 51)
        c = _fourier3(powers, data, places, pad, u + 102)
        d = _fourier3(powers, data, places, pad, u + 153)
        e = _fourier3(powers, data, places, pad, u + 204)
        _fourier5(powers, a[0], b[0], c[0], d[0], e[0], spectrum, u)
        _fourier5(powers, a[1], b[1], c[1], d[1], e[1], spectrum, u + 85)
        _fourier5(powers, a[2], b[2], c[2], d[2], e[2], spectrum, u + 170)
    for i in range(0, len(points), 4):  # Horner's rule, four points at once to hide its latency.
        w, x, y, z = points[i], points[i + 1], points[i + 2], points[i + 3]
        at_w = at_x = at_y = at_z = splat(0)
        for u in range(16, -1, -1):
            at_w = _horner(powers, w, at_w, spectrum, u)
            at_x = _horner(powers, x, at_x, spectrum, u)
            at_y = _horner(powers, y, at_y, spectrum, u)
            at_z = _horner(powers, z, at_z, spectrum, u)
        store(out, i, at_w)
        store(out, i + 1, at_x)
        store(out, i + 2, at_y)
        store(out, i + 3, at_z)


@helper
def evaluate_tile(powers: Bytes, tile: Bytes, points: Bytes, spare: Bytes, out: Bytes) -> None:
    """`evaluate`, where tile[p] is the coefficient of x^p."""
    evaluate(
        powers,
        tile.reshape(tile.size),
        _TILE_PLACES,
        _NO_MASK,
        points,
        spare.reshape(spare.size),
        out,
    )


@helper
def _wrap(exponent: int) -> int:
    return exponent - ORDER if exponent >= ORDER else exponent
