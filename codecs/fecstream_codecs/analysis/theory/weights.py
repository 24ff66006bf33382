"""Weight enumerators in exact integers: entry w counts the codewords of weight w."""

import math
from collections.abc import Sequence

import numpy as np

from fecstream_codecs.base.buffers import Bytes, ceil_div, round_up

# Counted in 64-bit pieces of codewords: about a second's work.
_MOST_ENUMERATED = 2**28
_MOST_AT_ONCE = 2**16
# Python refuses to print or parse an integer of more than 4,300 digits.
_MOST_BITS, _MOST_BITS_IN_ALL = 14_000, 2**25


def can_enumerate(n: int, k: int) -> bool:
    return ceil_div(n, 64) << k <= _MOST_ENUMERATED


def can_list(n: int, message_bits: int) -> bool:
    return message_bits <= _MOST_BITS and n * message_bits <= _MOST_BITS_IN_ALL


def enumerated(generator: Bytes) -> list[int]:
    """Weigh every sum of the rows, which are binary and independent."""
    k, n = generator.shape
    rows = np.packbits(np.pad(generator, ((0, 0), (0, round_up(n, 64) - n))), axis=1)
    rows = np.ascontiguousarray(rows).view(np.uint64)
    low = min(k, (_MOST_AT_ONCE // rows.shape[1]).bit_length() - 1)
    words = np.zeros((rows.shape[1], 1), np.uint64)
    for row in rows[:low]:
        words = np.hstack((words, words ^ row[:, None]))
    counts = np.zeros(n + 1, np.int64)
    for step in range(2 ** (k - low)):
        if step:  # In Gray's order, each step adds one row.
            words ^= rows[low + (step & -step).bit_length() - 1][:, None]
        counts += np.bincount(np.bitwise_count(words).sum(axis=0, dtype=np.int32), minlength=n + 1)
    return [int(count) for count in counts]


def macwilliams(dual: Sequence[int], heaviest: int | None = None) -> list[int]:
    """A_w = Σ B_j·K_w(j) / |dual|, for a binary code, as far as the weight `heaviest`."""
    n = len(dual) - 1
    sums = [0] * (min(n, heaviest or n) + 1)
    for j, count in enumerate(dual):
        before, term = 0, count
        for w in range(len(sums) if count else 0):
            sums[w] += term
            # The recurrence of the Krawtchouk polynomials.
            before, term = term, ((n - 2 * j) * term - (n - w + 1) * before) // (w + 1)
    size = sum(dual)
    return [total // size for total in sums]


def of_mds_code(n: int, k: int, q: int) -> list[int]:
    """A_w = C(n,w)·(q - 1)·Σ (-1)^j·C(w-1,j)·q^(w-d-j). Each sum follows from the one before."""
    d = n - k + 1
    weights, total = [1] + [0] * (d - 1), 1
    for w in range(d, n + 1):
        weights.append(math.comb(n, w) * (q - 1) * total)
        total = (q - 1) * total + (-1) ** (w + 1 - d) * math.comb(w - 1, w + 1 - d)
    return weights


def least_weight(weights: Sequence[int]) -> int:
    return next(w for w, count in enumerate(weights) if w and count)
