"""Decoders of polar codes.

A word of size 2s is (a + b, b) for two words a and b of size s. The decoder works out ratios for a,
decodes it, and then with a known works out ratios for b. Those of size s live in rows s to 2s.
"""

import math
from typing import Any

from fecstream_codecs.kernels.jit import (
    Cube,
    CubeOut,
    Flat,
    FloatsOut2,
    Integers,
    IntegersOut,
    Scratch,
    TableOut,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import (
    first_lane,
    load,
    magnitude,
    minimum,
    signed_difference,
    signed_sum,
    splat,
    store,
    where,
)

LEFT, RIGHT, JOIN, FROZEN, FREE = range(5)
_LEVELS = 11
OWNER_COLUMNS = 2 * _LEVELS


@kernel
def successive_cancellation(steps: Integers, tiles: Cube, ratios: TableOut, words: CubeOut) -> None:
    """On int8 lanes. A step is (kind, size, first bit); until the end, a 1 is the top bit."""
    zero, n = splat(0), tiles.shape[1]
    for t in range(len(tiles)):
        word = words[t]
        for i in range(n):
            store(ratios, n + i, load(tiles, (t, i)))
        for step in steps:
            kind, s, first = step[0], step[1], step[2]
            if kind == LEFT:
                for i in range(s):
                    x, y = load(ratios, 2 * s + i), load(ratios, 3 * s + i)
                    least = minimum(minimum(magnitude(x), magnitude(y)), splat(127))
                    store(ratios, s + i, where(x ^ y, zero - least, least))
            elif kind == RIGHT:
                for i in range(s):
                    x, y = load(ratios, 2 * s + i), load(ratios, 3 * s + i)
                    a = load(word, first + i)
                    store(ratios, s + i, where(a, signed_difference(y, x), signed_sum(y, x)))
            elif kind == JOIN:
                for i in range(first, first + s):
                    store(word, i, load(word, i) ^ load(word, i + s))
            else:  # If all its bits are frozen a word is zero; if none is, any word will do.
                for i in range(s):
                    store(word, first + i, zero if kind == FROZEN else load(ratios, s + i))
        for i in range(n):
            store(word, i, where(load(word, i), splat(1), zero))


@helper
def _descend(bit: int, n: int, path: int, ratios: Any, lefts: Any, owners: Any) -> None:
    """Work out the ratio of this bit on one path. owners[path, s] has its ratios of size s."""
    s = bit & -bit if bit else n // 2
    parent, level = ratios[owners[path, _level(2 * s)]], _level(s)
    own, a = ratios[path], lefts[owners[path, _LEVELS + level]]
    if bit:
        for i in range(s):
            own[s + i] = parent[3 * s + i] + parent[2 * s + i] * (1 - 2 * a[s + i])
        owners[path, level], parent, s, level = path, own, s // 2, level - 1
    while s:
        for i in range(s):
            x, y = parent[2 * s + i], parent[3 * s + i]
            own[s + i] = math.copysign(min(abs(x), abs(y)), x * y)
        owners[path, level], parent, s, level = path, own, s // 2, level - 1


@helper
def _ascend(bit: int, value: int, path: int, lefts: Any, owners: Any) -> None:
    """Join the words that this bit completes, and keep the result for its right-hand neighbour."""
    size, own = (bit + 1) & -(bit + 1), lefts[path]
    own[2 * size - 1], s = value, 1
    while s < size:
        a = lefts[owners[path, _LEVELS + _level(s)]]
        for i in range(s):
            own[2 * size - 2 * s + i] = a[s + i] ^ own[2 * size - s + i]
        s *= 2
    owners[path, _LEVELS + _level(size)] = path


@helper
def _level(size: int) -> int:
    return first_lane(size)


@kernel
def list_decode(
    channel: FloatsOut2,
    frozen: Flat,
    ratios: FloatsOut2,
    lefts: TableOut,
    owners: IntegersOut,
    penalties: FloatsOut2,
    choices: IntegersOut,
    candidates: Scratch,
) -> None:
    """Keep the likeliest paths through each word. `candidates` gets their free bits, best first.

    Paths share what they have in common: a fork copies only its parent's row of `owners`.
    """
    n, most = len(frozen), len(ratios)
    metric, forks = penalties[0], penalties[1]
    for word in range(len(channel)):
        for i in range(n):
            ratios[0, n + i] = channel[word, i]
        owners[:], metric[0], paths, free = 0, 0, 1, 0
        for bit in range(n):
            for path in range(paths):
                _descend(bit, n, path, ratios, lefts, owners)
                # A path pays the size of each ratio that it goes against.
                forks[2 * path] = metric[path] + max(0.0, -ratios[path, 1])
                forks[2 * path + 1] = metric[path] + max(0.0, ratios[path, 1])
            if frozen[bit]:
                for path in range(paths):
                    metric[path] = forks[2 * path]
                    _ascend(bit, 0, path, lefts, owners)
                continue
            for fork in range(2 * paths):
                rank = 0
                for other in range(2 * paths):
                    rank += (forks[other] < forks[fork]) | (forks[other] == forks[fork]) & (
                        other < fork
                    )
                if rank < most:
                    choices[free, rank], metric[rank] = fork, forks[fork]
                    for column in range(2 * _LEVELS):
                        owners[most + rank, column] = owners[fork >> 1, column]
            paths = min(most, 2 * paths)
            for path in range(paths):
                for column in range(2 * _LEVELS):
                    owners[path, column] = owners[most + path, column]
                _ascend(bit, choices[free, path] & 1, path, lefts, owners)
            free += 1
        for rank in range(most):
            path = min(rank, paths - 1)
            for i in range(free - 1, -1, -1):
                candidates[word, rank, i], path = choices[i, path] & 1, choices[i, path] >> 1
