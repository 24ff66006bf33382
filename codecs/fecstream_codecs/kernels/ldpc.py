"""Decoders of low-density parity-check codes.

Check c involves the bits variables[ends[c-1]:ends[c]]. Each decoder turns `beliefs`, the channel's
log-likelihood ratios, into its own, and stops at a codeword in which no message bit is undecided.
"""

import math
from typing import Any

import numpy as np

from fecstream_codecs.kernels.jit import (
    Counts,
    FlatOut,
    FloatsOut,
    FloatsOut2,
    Scratch,
    TableOut,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import (
    LANES,
    Vector,
    any_set,
    count_ones,
    lane_mask,
    load,
    magnitude,
    maximum,
    minimum,
    scaled,
    signed_difference,
    signed_sum,
    splat,
    store,
    where,
)

SUM_PRODUCT, MIN_SUM = range(2)
# What became of a word, if it was not solved.
PUT_OFF, UNSOLVED = 1, 0xFF
# Moving a word to another tile costs about as much as this many iterations.
_MOVE = 3
# tanh(x/2) rounds to 1 soon after x = 30, and its inverse would be infinite.
_LARGEST_TANH, _LARGEST_RATIO = 1 - 1e-13, 30.0


@helper
def _at(numbers: Any, index: int) -> int:
    """numbers[index], without numba's test for a negative index."""
    return int(numbers[np.uint64(index)])


@helper
def _unsolved_lanes(
    ends: Any, variables: Any, information: Any, beliefs: Any, wanted: Vector
) -> Vector:
    """Those of the `wanted` lanes that violate a check, or have a message bit at zero."""
    zero, violated, start = splat(0), splat(0), 0
    for check, end in enumerate(ends):
        parity = zero
        for edge in range(start, end):
            parity ^= load(beliefs, LANES * _at(variables, edge))
        violated, start = violated | parity, end
        if check & 15 == 15 and not any_set(where(violated, zero, wanted)):
            return wanted
    weakest = splat(255)
    for bit in information:
        weakest = minimum(weakest, load(beliefs, LANES * bit))
    return where(violated | (weakest == zero), wanted, zero)


@helper
def _iterate(
    ends: Any, variables: Any, scale: int, largest: int, beliefs: Any, messages: Any, is_first: bool
) -> None:
    zero, start = splat(0), 0
    for end in ends:
        # Each bit tells the check what it believes apart from that check's last message.
        least = second = splat(255)
        signs = zero
        for edge in range(start, end):
            told = load(beliefs, LANES * _at(variables, edge))
            if not is_first:
                told = signed_difference(told, load(messages, LANES * edge))
            store(messages, LANES * edge, told)
            second = minimum(second, maximum(least, magnitude(told)))
            least, signs = minimum(least, magnitude(told)), signs ^ told
        # The check answers with the others' sign, and the least of their magnitudes.
        usual = minimum(scaled(least, scale, 64), splat(largest))
        to_least = minimum(scaled(second, scale, 64), splat(largest))
        for edge in range(start, end):
            told = load(messages, LANES * edge)
            size = where(magnitude(told) == least, to_least, usual)
            belief = signed_sum(told, where(signs ^ told, zero - size, size))
            store(beliefs, LANES * _at(variables, edge), belief)
            store(messages, LANES * edge, belief - told)  # Only what saturation let through.
        start = end


@kernel
def layered_min_sum(
    ends: Counts,
    variables: Counts,
    information: Counts,
    iterations: int,
    scales: Counts,
    largest: int,
    allowance: int,
    tiles: Scratch,
    outcomes: TableOut,
    beliefs: FlatOut,
    messages: FlatOut,
) -> None:
    """From tiles of int8 to tiles of bits. `outcomes` starts as UNSOLVED in the lanes in use.

    Answers are scaled by scales[iteration]/256, and are at most `largest`.

    A few slow words would keep all the other lanes idle. They are PUT_OFF, to start again in a tile
    of their own kind, once that would repeat no more than `allowance` iterations between them.
    """
    zero = splat(0)
    for t in range(len(tiles)):
        tile, pending = tiles[t], load(outcomes, t)
        for bit in range(len(tile)):
            store(beliefs, LANES * bit, load(tile, bit))
            store(tile, bit, where(load(tile, bit), splat(1), zero))
        for iteration in range(iterations + 1):
            unsolved = _unsolved_lanes(ends, variables, information, beliefs, pending)
            # A solved word is copied out at once, so that its neighbours cannot change its result.
            leaving = pending if iteration == iterations else pending ^ unsolved
            if iteration and any_set(leaving):
                for bit in range(len(tile)):
                    decided = where(load(beliefs, LANES * bit), splat(1), zero)
                    store(tile, bit, where(leaving, decided, load(tile, bit)))
            pending = unsolved
            if iteration == iterations:
                break
            if count_ones(lane_mask(pending)) * (iteration + _MOVE) <= allowance:
                pending &= splat(PUT_OFF)
                break
            _iterate(ends, variables, scales[iteration], largest, beliefs, messages, iteration == 0)
        store(outcomes, t, pending)


@helper
def _is_solved(ends: Any, variables: Any, information: Any, beliefs: Any) -> bool:
    at = 0
    for end in ends:
        odd = False
        while at < end:
            odd, at = odd ^ (beliefs[variables[at]] < 0), at + 1
        if odd:
            return False
    for bit in information:  # noqa: SIM110 (numba has no generator expressions)
        if beliefs[bit] == 0:
            return False
    return True


@helper
def _answer(rule: int, scale: float, told: Any, answers: Any, spare: Any) -> None:
    """Each answer combines all that a check was told, except by the bit that it goes to."""
    before = after = 1.0 if rule == SUM_PRODUCT else _LARGEST_RATIO * 100
    for i in range(len(told)):
        answers[i] = before
        if rule == SUM_PRODUCT:
            odds = math.exp(min(told[i], _LARGEST_RATIO * 2))
            spare[i] = (odds - 1) / (odds + 1)  # tanh(x/2)
        else:
            spare[i] = told[i]
        before = _combine(rule, before, spare[i])
    for i in range(len(told) - 1, -1, -1):
        others, after = _combine(rule, answers[i], after), _combine(rule, after, spare[i])
        if rule == SUM_PRODUCT:
            others = min(_LARGEST_TANH, max(-_LARGEST_TANH, others))
            answers[i] = math.log((1 + others) / (1 - others))
        else:
            answers[i] = scale * others


@helper
def _combine(rule: int, x: float, y: float) -> float:
    return x * y if rule == SUM_PRODUCT else math.copysign(min(abs(x), abs(y)), x * y)


@kernel
def propagate_beliefs(
    ends: Counts,
    variables: Counts,
    information: Counts,
    iterations: int,
    rule: int,
    scales: FloatsOut,
    layered: bool,
    words: FloatsOut2,
    unsolved: FlatOut,
    messages: FloatsOut,
    work: FloatsOut2,
) -> None:
    """In floating point. Flooding shows the checks each other's answers only after a full round."""
    for word in range(len(words)):
        beliefs = words[word]
        seen = beliefs if layered else work[3]
        messages[:] = 0
        for iteration in range(iterations + 1):
            unsolved[word] = not _is_solved(ends, variables, information, beliefs)
            if iteration == iterations or not unsolved[word]:
                break
            for bit in range(0 if layered else len(beliefs)):
                seen[bit] = beliefs[bit]
            start = 0
            for end in ends:
                told, answers = work[0, : end - start], work[1]
                for edge in range(start, end):
                    told[edge - start] = seen[variables[edge]] - messages[edge]
                _answer(rule, scales[iteration], told, answers, work[2])
                for edge in range(start, end):
                    beliefs[variables[edge]] += answers[edge - start] - messages[edge]
                    messages[edge] = answers[edge - start]
                start = end


@kernel
def flip_bits(
    ends: Counts,
    variables: Counts,
    information: Counts,
    iterations: int,
    words: FloatsOut2,
    unsolved: FlatOut,
    work: FloatsOut2,
) -> None:
    """Each round, flip the bits that are in the most violated checks."""
    for word in range(len(words)):
        beliefs, violations = words[word], work[0]
        for iteration in range(iterations + 1):
            unsolved[word] = not _is_solved(ends, variables, information, beliefs)
            if iteration == iterations or not unsolved[word]:
                break
            violations[:], start, most = 0, 0, 1.0
            for end in ends:
                odd = False
                for edge in range(start, end):
                    odd ^= beliefs[variables[edge]] < 0
                for edge in range(start, end if odd else 0):
                    violations[variables[edge]] += 1
                    most = max(most, violations[variables[edge]])
                start = end
            for bit in range(len(beliefs)):
                beliefs[bit] = -1.0 if (beliefs[bit] < 0) != (violations[bit] == most) else 1.0


@kernel
def gallager_a(
    ends: Counts,
    variables: Counts,
    information: Counts,
    iterations: int,
    words: FloatsOut2,
    unsolved: FlatOut,
    messages: FloatsOut,
    work: FloatsOut2,
) -> None:
    """A bit tells each check what it received, unless all its other checks say otherwise."""
    received, degrees, against, next_against = work[0], work[1], work[2], work[3]
    degrees[:] = 0
    for bit in variables:
        degrees[bit] += 1
    for word in range(len(words)):
        beliefs = words[word]
        for bit in range(len(beliefs)):
            received[bit], against[bit] = beliefs[bit] < 0, 0
        messages[:] = 0  # 1 where a check contradicts what the bit received.
        for iteration in range(iterations + 1):
            unsolved[word] = not _is_solved(ends, variables, information, beliefs)
            if iteration == iterations or not unsolved[word]:
                break
            next_against[:], start = 0, 0
            for end in ends:
                odd = False
                for edge in range(start, end):
                    bit = variables[edge]
                    gives_in = against[bit] - messages[edge] == degrees[bit] - 1 > 0
                    messages[edge], odd = gives_in, odd ^ gives_in ^ (received[bit] > 0)
                for edge in range(start, end):
                    messages[edge] = odd ^ (messages[edge] > 0)
                    next_against[variables[edge]] += messages[edge]
                start = end
            against, next_against = next_against, against
            for bit in range(len(beliefs)):
                outvoted = 2 * against[bit] > degrees[bit] + 1
                beliefs[bit] = -1.0 if (received[bit] > 0) != outvoted else 1.0
