"""Decoders of polar codes.

A word of size 2s is (a + b, b) for two words a and b of size s. The decoder works out ratios for a,
decodes it, and then with a known works out ratios for b. Those of size s live in rows s to 2s.
"""

import math
from typing import Any

from fecstream_codecs.kernels.jit import (
    CountsOut,
    Cube,
    CubeOut,
    Floats2,
    Integers,
    Table,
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
from fecstream_codecs.kernels.vector.floats import (
    FLOAT_LANES,
    Floats,
    absolute,
    below,
    choose,
    greater,
    group_maximum,
    group_minimum,
    lane_numbers,
    lesser,
    load_floats,
    matching,
    shuffled,
    splat_floats,
    store_floats,
    with_sign,
)

# A step is (kind, size, first bit, steps below). The first three kinds lead from a word to its
# halves and back. The others decide a whole word: one with all its bits frozen, or none, or all but
# the last. A list may have to decode a FREE word by halves after all, with the steps below it.
LEFT, RIGHT, JOIN, FROZEN, FREE, REPEATED = range(6)


@kernel
def successive_cancellation(steps: Integers, tiles: Cube, ratios: TableOut, words: CubeOut) -> None:
    """On int8 lanes. It takes no REPEATED steps. Until the end, a 1 is the top bit."""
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
def _cost(ratios: Any, s: int, sign: float) -> Floats:
    """What a path pays for s equal bits: the size of each ratio that goes against them."""
    total = zero = splat_floats(0)
    for i in range(s, 2 * s):
        total += greater(zero, splat_floats(-sign) * load_floats(ratios, i))
    return total


@helper
def _worst(metrics: Floats, listed: int, width: int) -> Floats:
    return group_maximum(choose(listed, metrics, splat_floats(0)), width)


@helper
def _contends(metrics: Floats, worst: Floats) -> int:
    """The mask of the lanes that would make the list."""
    return below(metrics, splat_floats(math.inf)) & ~below(worst, metrics)


@helper
def _first_of(mask: int, width: int) -> Floats:
    """The number of each word's first lane in the mask."""
    return group_minimum(choose(mask, lane_numbers(), splat_floats(FLOAT_LANES)), width)


@helper
def _fork(
    metrics: Floats, forks: Floats, last_paid: Floats, now: Floats, listed: int, width: int
) -> tuple[Floats, Floats, int]:
    """Each path goes its likelier way, at `metrics`, and offers a fork that goes the other.

    The best fork replaces the worst path for as long as it is no worse. Returns the survivors'
    metrics, the lanes that they came from, and the mask of those that are forks.

    Bare bits make many ties. Of paths that tie, the one that `last_paid` longest ago has been
    behind the longest, and dropping that one loses the fewest words.
    """
    never, parents, forked = splat_floats(math.inf), lane_numbers(), 0
    while True:
        worst, best = _worst(metrics, listed, width), group_minimum(forks, width)
        contested = _contends(best, worst)
        if not contested:
            return metrics, parents, forked
        since = choose(matching(metrics, worst) & listed, choose(forked, now, last_paid), never)
        loser = _first_of(matching(since, group_minimum(since, width)), width)
        winner = _first_of(matching(forks, best), width)
        replaced = contested & matching(lane_numbers(), loser)
        metrics, parents = choose(replaced, best, metrics), choose(replaced, winner, parents)
        forks = choose(matching(lane_numbers(), winner), never, forks)
        forked |= replaced


@helper
def _search(
    steps: Any, metrics: Floats, listed: int, width: int, ratios: Any, signs: Any, lineage: Any
) -> Floats:
    """Leaves each path's word in `signs`, with 1 for a 0 and -1 for a 1, and returns its metric.

    Nothing is copied when paths fork. `parents` says in which lane each path began the last word,
    and what was stored before then is shuffled as it is read.
    """
    plus, minus, parents, at = splat_floats(1), splat_floats(-1), lane_numbers(), 0
    last_paid = splat_floats(0)  # The bit at which each path's metric last rose.
    while at < len(steps):
        kind, s, first, steps_below = steps[at, 0], steps[at, 1], steps[at, 2], steps[at, 3]
        at += 1
        if kind == LEFT:
            for i in range(s):
                x, y = load_floats(ratios, 2 * s + i), load_floats(ratios, 3 * s + i)
                store_floats(ratios, s + i, with_sign(lesser(absolute(x), absolute(y)), x * y))
        elif kind == RIGHT:
            store_floats(lineage, first_lane(s), parents)
            for i in range(s):
                x = shuffled(load_floats(ratios, 2 * s + i), parents)
                y = shuffled(load_floats(ratios, 3 * s + i), parents)
                store_floats(ratios, s + i, y + x * load_floats(signs, first + i))
        elif kind == JOIN:
            for i in range(first, first + s):
                a, b = shuffled(load_floats(signs, i), parents), load_floats(signs, i + s)
                store_floats(signs, i, a * b)
            parents = shuffled(load_floats(lineage, first_lane(s)), parents)
        elif kind == FROZEN:
            zeros, parents = metrics + _cost(ratios, s, 1), lane_numbers()
            metrics, last_paid = (
                zeros,
                choose(below(metrics, zeros), splat_floats(first), last_paid),
            )
            for i in range(first, first + s):
                store_floats(signs, i, plus)
        elif kind == REPEATED:
            zeros, ones = metrics + _cost(ratios, s, 1), metrics + _cost(ratios, s, -1)
            likelier, other, now = lesser(zeros, ones), greater(zeros, ones), splat_floats(first)
            last_paid = choose(below(metrics, likelier), now, last_paid)
            metrics, parents, forked = _fork(likelier, other, last_paid, now, listed, width)
            last_paid = choose(forked, now, last_paid)
            sign = shuffled(choose(below(ones, zeros), minus, plus), parents)
            for i in range(first, first + s):
                store_floats(signs, i, sign * choose(forked, minus, plus))
        else:
            # Each path follows its ratios, unless going against the weakest could make the list.
            weakest = splat_floats(math.inf)
            for i in range(s):
                ratio = load_floats(ratios, s + i)
                weakest = lesser(weakest, absolute(ratio))
                store_floats(signs, first + i, with_sign(plus, ratio))
            if not _contends(metrics + weakest, _worst(metrics, listed, width)):
                parents, at = lane_numbers(), at + steps_below
    return metrics


@helper
def _failing(checks: Any, bits: Any) -> int:
    """The mask of the paths that violate a check."""
    failing = 0
    for check in checks:
        parity = 0
        for i in range(len(bits)):
            parity ^= bits[i] if check[i] else 0
        failing |= parity
    return failing


@kernel
def list_decode(
    steps: Integers,
    checks: Table,
    paths: int,
    channel: Floats2,
    words: TableOut,
    ratios: TableOut,
    signs: TableOut,
    lineage: TableOut,
    bits: CountsOut,
) -> None:
    """Keep the likeliest `paths` through each word, and choose the best that passes the `checks`.

    Each path has a lane, and several words share a vector. An empty lane has an infinite metric.
    """
    (count, n), never, width = channel.shape, splat_floats(math.inf), 1
    while width < paths:
        width *= 2
    group = (1 << width) - 1
    roots = ((1 << FLOAT_LANES) - 1) // group  # The first lane of each word.
    listed = roots * ((1 << paths) - 1)
    for first in range(0, count, FLOAT_LANES // width):
        present = min(FLOAT_LANES // width, count - first)
        for i in range(n):
            row = splat_floats(0)
            for w in range(present):
                row = choose(group << w * width, splat_floats(channel[first + w, i]), row)
            store_floats(ratios, n + i, row)

        metrics = choose(roots & (1 << present * width) - 1, splat_floats(0), never)
        metrics = _search(steps, metrics, listed, width, ratios, signs, lineage)

        for i in range(n):
            bits[i] = below(load_floats(signs, i), splat_floats(0))
        passing = choose(_failing(checks, bits), never, metrics)
        best_passing = matching(passing, group_minimum(passing, width)) & below(passing, never)
        best = matching(metrics, group_minimum(metrics, width))
        for w in range(present):
            own, word = group << w * width, words[first + w]
            lane = first_lane(best_passing & own or best & own)
            for i in range(n):
                word[i] = bits[i] >> lane & 1
