"""Linear algebra over GF(256), 64 independent problems at a time.

Row i of a tile holds element i of each of the 64 problems. Constants are given as logarithms:
`transform(powers, e, x)` is alpha^e·x for e below 255, and zero for e = LOG_OF_ZERO.
"""

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.jit import Flat, Rows, RowsOut, Table, TableOut, helper, subroutine
from fecstream_codecs.kernels.vector import load, splat, store, transform

ORDER = 255
LOG_OF_ZERO = 255
# Further rows of `powers`: the change to and from the back end's field, and w + w⁴ below.
TO_NATIVE, FROM_NATIVE, MIRROR = 256, 257, 258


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
def _fourier3(powers: Bytes, tile: Bytes, i: int, j: int, k: int) -> None:
    """The length-3 transform of three rows, with w = alpha^85 and w² = w + 1."""
    a, b, c = load(tile, i), load(tile, j), load(tile, k)
    shared = a ^ transform(powers, 85, b ^ c)
    store(tile, i, a ^ b ^ c)
    store(tile, j, shared ^ c)
    store(tile, k, shared ^ b)


@helper
def _fourier5(powers: Bytes, tile: Bytes, rows: tuple[int, int, int, int, int]) -> None:
    """The length-5 transform of five rows, with w = alpha^51."""
    # The five powers of w sum to zero, so adding e to all inputs changes output 0 alone.
    e = load(tile, rows[4])
    a, b = load(tile, rows[0]) ^ e, load(tile, rows[1]) ^ e
    first = a ^ transform(powers, 51, b)
    second = a ^ transform(powers, 102, b)
    c = load(tile, rows[2]) ^ e
    first ^= transform(powers, 102, c)
    second ^= transform(powers, 204, c)
    d = load(tile, rows[3]) ^ e
    first ^= transform(powers, 153, d)
    second ^= transform(powers, 51, d)
    # Outputs j and 5 - j differ by multiples of w + w⁴ and of w² + w³, which is that plus one.
    mirror = transform(powers, MIRROR, b ^ c ^ d)
    store(tile, rows[0], a ^ b ^ c ^ d ^ e)
    store(tile, rows[1], first)
    store(tile, rows[2], second)
    store(tile, rows[3], second ^ mirror ^ b)
    store(tile, rows[4], first ^ mirror ^ c ^ d)


@subroutine
def evaluate(powers: Table, tile: TableOut, points: Flat, out: TableOut) -> None:
    """out[i] = c(alpha^points[i]), where tile[p] is the coefficient of x^p. Destroys the tile.

    Write c(x) = Σ x^u·c_u(x^17) for u below 17. As x^17 takes only 15 values, a length-15 Fourier
    transform of each c_u serves every point, and leaves 17 terms to sum instead of 255.
    """
    for u in range(17):
        # Good-Thomas: coefficient 5a + 3b (mod 15) sits at (a, b) of a 3 by 5 grid.
        for b in range(5):
            at = u + 51 * b
            _fourier3(powers, tile, at, _wrap(at + 85), _wrap(at + 170))
        for a in range(3):
            at = u + 85 * a
            rows = at, _wrap(at + 51), _wrap(at + 102), _wrap(at + 153), _wrap(at + 204)
            _fourier5(powers, tile, rows)
    for i in range(0, len(points), 2):  # Horner's rule, two points at once to hide its latency.
        x, y = points[i], points[i + 1]
        row_x, row_y = _frequency_row(x), _frequency_row(y)
        at_x, at_y = load(tile, row_x + 16), load(tile, row_y + 16)
        for u in range(15, -1, -1):
            at_x = transform(powers, x, at_x) ^ load(tile, row_x + u)
            at_y = transform(powers, y, at_y) ^ load(tile, row_y + u)
        store(out, i, at_x)
        store(out, i + 1, at_y)


@helper
def _frequency_row(point: int) -> int:
    return 17 * ((5 * (point % 3) + 3 * (point % 5)) % 15)


@helper
def _wrap(exponent: int) -> int:
    return exponent - ORDER if exponent >= ORDER else exponent
