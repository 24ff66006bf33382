"""Seeded LDPC constructions. Stored data depends on every draw here, so none may ever change."""

import hashlib
import itertools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.base.syntax import ParameterError
from fecstream_codecs.codes.soft.ldpc_graph import Graph
from fecstream_codecs.codes.soft.ldpc_standards import LdpcDesign

# In an irregular code, every third message bit is in this many checks, and the rest in three.
_HEAVY = 8
# The share of all pairs of checks that may have a bit in common, for the search to end soon.
_MOST_CROWDED = 0.25


def regular(n: int, k: int, weight: int, seed: int) -> LdpcDesign:
    """Gallager's ensemble: each bit in `weight` checks, and the checks as equal as can be."""
    return _design(n, k, [weight] * n, [], seed)


def irregular(n: int, k: int, seed: int) -> LdpcDesign:
    """Repeat-accumulate: parity bit i is in checks i and i + 1, so encoding is one pass."""
    staircase = [[i, i + 1][: n - k - i] for i in range(n - k)]
    return _design(n, k, [3 if bit % 3 else _HEAVY for bit in range(k)], staircase, seed)


def _design(n: int, k: int, weights: list[int], fixed: list[list[int]], seed: int) -> LdpcDesign:
    pairs = sum(math.comb(weight, 2) for weight in weights) + len(fixed)
    if pairs > _MOST_CROWDED * math.comb(n - k, 2) or n - k < 16:
        least = max(16, math.ceil(math.sqrt(2 * pairs / _MOST_CROWDED)) + 1)
        raise ParameterError(
            "k", f"{n - k} checks are too few to avoid 4-cycles; use about {least}"
        )

    def build() -> Graph:
        columns = _without_4_cycles(n - k, weights, fixed, _draws(seed)) + fixed
        bits = np.repeat(np.arange(n), [len(checks) for checks in columns])
        return Graph((n - k, n), np.concatenate(columns), bits)

    return LdpcDesign(n, k, sum(weights) + 2 * len(fixed), build)


def _draws(seed: int) -> Iterator[int]:
    """SHAKE128 is the same everywhere, as no library's generator promises to be."""
    for block in itertools.count():
        stream = hashlib.shake_128(f"fecstream ldpc {seed} {block}".encode()).digest(8 * 4096)
        yield from np.frombuffer(stream, "<u8").tolist()


def _without_4_cycles(
    checks: int, weights: list[int], fixed: list[list[int]], draws: Iterator[int]
) -> list[list[int]]:
    """Deal the checks out at random, then swap until no two bits share two checks."""
    spacing = max(1, checks // sum(weights))  # Too few to go round are spread out.
    sockets = [i * spacing % checks for i in range(sum(weights))]
    for i in range(len(sockets) - 1, 0, -1):
        j = next(draws) % (i + 1)
        sockets[i], sockets[j] = sockets[j], sockets[i]
    dealt = iter(sockets)
    columns = [list(itertools.islice(dealt, weight)) for weight in weights]
    shared = Counter(pair for column in columns + fixed for pair in _pairs(column))

    def is_clean(column: list[int]) -> bool:
        return all(shared[pair] == 1 and pair[0] != pair[1] for pair in _pairs(column))

    def clashes(column: list[int], place: int) -> bool:
        others = column[:place] + column[place + 1 :]
        return column[place] in others or any(
            shared[_pairs([other, column[place]])[0]] > others.count(other) for other in others
        )

    def swap(first: list[int], i: int, second: list[int], j: int) -> None:
        shared.subtract(_pairs(first) + _pairs(second))
        first[i], second[j] = second[j], first[i]
        shared.update(_pairs(first) + _pairs(second))

    tries = itertools.count()
    for column in columns:
        for place in range(0 if is_clean(column) else len(column)):
            while clashes(column, place):
                if next(tries) > 200 * len(sockets):
                    raise PipelineError("found no matrix without 4-cycles; try another seed=")
                other = columns[next(draws) % len(columns)]
                spot = next(draws) % len(other)
                if other is not column:
                    swap(column, place, other, spot)
                    if clashes(column, place) or clashes(other, spot):
                        swap(column, place, other, spot)
    return columns


def _pairs(column: list[int]) -> list[tuple[int, int]]:
    return list(itertools.combinations(sorted(column), 2))
