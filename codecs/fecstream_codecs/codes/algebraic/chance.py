"""How likely a Reed-Solomon decoder is to make a codeword of noise."""

import functools
import math

import numpy as np

from fecstream_codecs.base.buffers import Bytes

# Erasures may raise that chance to one in a million, unless it is higher without them.
_ENOUGH_BITS = 20


def check_bits(n: int, r: int, m: int, errors: int, erasures: int = 0) -> float:
    """Noise passes for a word with so many errors and erasures once in 2^check_bits."""
    if erasures + errors > n:
        return 0.0
    return m * (r - erasures - errors) - math.log2(math.comb(n - erasures, errors))


@functools.lru_cache(maxsize=64)
def _most_cost(n: int, r: int, m: int) -> Bytes:
    """For each count of erasures, the most parity symbols that a believable result may take."""
    needed, costs = min(_ENOUGH_BITS, check_bits(n, r, m, r // 2)), np.zeros(r + 1, np.int64)
    for erasures in range(r + 1):
        for errors in range((r - erasures) // 2, -1, -1):
            if check_bits(n, r, m, errors, erasures) >= needed:
                costs[erasures] = 2 * errors + erasures
                break
    return costs


def too_few_checks(n: int, r: int, m: int, erasures: Bytes, changed: Bytes, cost: Bytes) -> Bytes:
    """The words whose results needed erasures, and left too little parity to show them right."""
    return np.asarray((changed > r // 2) & (cost > _most_cost(n, r, m)[np.minimum(erasures, r)]))
