"""The order in which a turbo code's second encoder takes the k bits of a message."""

import math

import numpy as np

from fecstream_codecs import tables
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.syntax import ParameterError

_UMTS_SIZES = range(40, 5115)
_PRIMES = [p for p in range(7, 258) if all(p % d for d in range(2, math.isqrt(p) + 1))]
_TWENTY_ROWS = (19, 9, 14, 4, 0, 2, 5, 7, 12, 18, 10, 8, 13, 17, 3, 1, 16, 6, 15, 11)
_OTHER_TWENTY_ROWS = (19, 9, 14, 4, 0, 2, 5, 7, 12, 18, 16, 13, 17, 15, 3, 1, 6, 11, 8, 10)


def lte(k: int) -> Bytes:
    """TS 36.212 section 5.1.3.2.3: a quadratic polynomial modulo k."""
    sizes = {int(size): (int(f1), int(f2)) for size, f1, f2 in tables.rows("turbo-lte.txt")}
    if k not in sizes:
        first, second = sorted(sorted(sizes, key=lambda size: abs(size - k))[:2])
        other = ", and standard=umts has this one" * (k in _UMTS_SIZES)
        problem = f"LTE has no such size; the nearest are {first} and {second}{other}"
        raise ParameterError("k", problem)
    (f1, f2), t = sizes[k], np.arange(k, dtype=np.int64)
    return (f1 + f2 * t) * t % k


def umts(k: int) -> Bytes:
    """TS 25.212 section 4.2.3.2.3.

    The bits fill a matrix row by row. The rows change places, each is shuffled by the powers of a
    primitive root modulo a prime p, and the matrix is read column by column.
    """
    if k not in _UMTS_SIZES:
        raise ParameterError("k", f"UMTS takes any k from {_UMTS_SIZES[0]} to {_UMTS_SIZES[-1]}")
    rows = np.array(_row_order(k))
    if 481 <= k <= 530:
        p = columns = 53
    else:
        p = next(p for p in _PRIMES if k <= len(rows) * (p + 1))
        columns = next(c for c in (p - 1, p, p + 1) if k <= len(rows) * c)
    # Each row goes through the powers with a stride of its own.
    strides = [1, *(q for q in _PRIMES if (p - 1) % q)][: len(rows)]
    shuffles = _powers_of_least_root(p)[np.outer(strides, np.arange(p - 1)) % (p - 1)]
    if columns == p - 1:
        shuffles -= 1
    else:  # No power is 0 or p, so those columns come last.
        shuffles = np.hstack((shuffles, np.tile([0, p], (len(rows), 1))))[:, :columns]
    if columns == p + 1 and k == len(rows) * columns:
        shuffles[0, [0, p]] = shuffles[0, [p, 0]]  # The matrix's last row is read first.
    order = (rows[:, None] * columns + shuffles).T.reshape(-1)
    return np.asarray(order[order < k])


def _row_order(k: int) -> tuple[int, ...]:
    if k < 160:
        return tuple(reversed(range(5)))
    if k <= 200 or 481 <= k <= 530:
        return tuple(reversed(range(10)))
    return _OTHER_TWENTY_ROWS if 2281 <= k <= 2480 or 3161 <= k <= 3210 else _TWENTY_ROWS


def _powers_of_least_root(p: int) -> Bytes:
    cycles = ([pow(root, j, p) for j in range(p - 1)] for root in range(2, p))
    return np.array(next(cycle for cycle in cycles if len(set(cycle)) == p - 1))


INTERLEAVERS = {"lte": lte, "umts": umts}
