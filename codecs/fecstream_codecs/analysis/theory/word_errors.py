"""How likely a channel is to defeat one word of a block code."""

import decimal
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fecstream_codecs.analysis import probability
from fecstream_codecs.analysis.medium import Medium, hits
from fecstream_codecs.analysis.probability import Floats, any_of, binomial, exceeding, more_than
from fecstream_codecs.analysis.theory.block_code import BlockCode
from fecstream_codecs.base.buffers import ceil_div
from fecstream_codecs.codes.binary.cyclic import BURST
from fecstream_codecs.codes.binary.linear_code import COMPLETE

_LONGEST_FADING_WORD = 4096
_MOST_SPHERE_TERMS = 2**16


class Chance(NamedTuple):
    value: float
    kind: Literal["exact", "upper bound", "estimate"] = "exact"


def uncorrected(code: BlockCode, medium: Medium, depth: int = 1) -> Chance | None:
    """That the decoder gives up or picks the wrong word. `depth` words are interleaved."""
    if code.soft or medium.holes or medium.slips:
        return None
    if medium.erasures:
        return None if medium.fades else _with_erasures(code, medium, depth)
    bits, extra = code.code.bits, _corrected_past_radius(code)
    if medium.fades:
        if code.n > _LONGEST_FADING_WORD:
            return None
        value = exceeding(hits(medium, code.n, bits, bits * depth), code.radius)
        return Chance(value, "exact" if extra == {} else "upper bound")
    chances = binomial(code.n, any_of(bits, medium.bit_errors))
    for weight, count in (extra or {}).items():
        chances[weight] *= 1 - count / math.comb(code.n, weight)
    return Chance(exceeding(chances, code.radius), "upper bound" if extra is None else "exact")


def _corrected_past_radius(code: BlockCode) -> dict[int, int] | None:
    """How many patterns of each greater weight the decoder corrects all the same, if known."""
    if code.decoder == BURST:
        return {w: code.n * math.comb(code.burst - 1, w - 1) for w in range(2, code.burst + 1)}
    if code.decoder != COMPLETE:
        return {}
    if code.leaders is None:
        return None
    counts = enumerate(np.bincount(code.leaders.weights).tolist())
    return {weight: count for weight, count in counts if weight > code.radius}


def _with_erasures(code: BlockCode, medium: Medium, depth: int) -> Chance | None:
    """A word is corrected while twice its errors and its erasures stay below the distance."""
    bits, p = code.code.bits, any_of(code.code.bits, medium.bit_errors)
    if code.code.detects_only or code.decoder == BURST:
        return None
    power = code.code.distance - 1
    if bits % 8 == 0:
        erased = binomial(code.n, any_of(bits // 8, medium.erasures))
        within = sum(
            erased[s] * more_than((power - s) // 2, code.n - s, p) for s in range(power + 1)
        )
        return Chance(min(1.0, float(within) + exceeding(erased, power)))
    if depth > 1:
        return None
    # An erased byte takes several symbols with it.
    taken, touched = ceil_div(8 + bits - 1, bits), ceil_div(code.n * bits + 7, 8)
    erased = binomial(touched, medium.erasures)[: power // taken + 1]
    within = sum(
        chance * more_than((power - s * taken) // 2, code.n, p) for s, chance in enumerate(erased)
    )
    beyond = more_than(power // taken, touched, medium.erasures)
    return Chance(min(1.0, float(within) + beyond), "upper bound")


def undetected(code: BlockCode, medium: Medium) -> Chance | None:
    """That the errors make another codeword, so that even a decoder that only detects is fooled."""
    if not medium.memoryless or medium.erasures:
        return None
    p = any_of(code.code.bits, medium.bit_errors)
    if code.weights:
        # Bit errors favour some wrong symbols over others, which these weights cannot tell.
        logs = _logarithms(code.weights) - np.arange(code.n + 1) * math.log(code.q - 1)
        chances = np.exp(logs + probability.log_patterns(code.n, p))
        return Chance(exceeding(chances, 0), "exact" if code.q == 2 else "estimate")
    if code.q == 2 and code.dual_weights:
        return Chance(_undetected_from_dual(code.dual_weights, p))
    return Chance(more_than(code.distance[0] - 1, code.n, p), "upper bound")


def _undetected_from_dual(dual: Sequence[int], p: float) -> float:
    """Σ B_j (1 - 2p)^j / |dual| - (1 - p)^n. The two nearly cancel, hence the many digits."""
    with decimal.localcontext(prec=360):
        rate = decimal.Decimal(p)
        passes = 1 + sum(b * (1 - 2 * rate) ** j for j, b in enumerate(dual) if b and j)
        return max(0.0, float(passes / decimal.Decimal(sum(dual)) - (1 - rate) ** (len(dual) - 1)))


def miscorrected(code: BlockCode, medium: Medium) -> Chance | None:
    """That the decoder returns a wrong word without complaint."""
    if code.soft or not medium.memoryless or medium.erasures:
        return None
    n, t = code.n, code.radius
    if code.decoder == COMPLETE:
        return uncorrected(code, medium)
    if code.decoder != BURST and t == 0:
        return undetected(code, medium)
    if code.q > 2 or code.decoder == BURST or not code.weights or n * t > _MOST_SPHERE_TERMS:
        failure = uncorrected(code, medium)
        return failure and Chance(failure.value, "upper bound")
    # The word lands in the sphere of a codeword of weight w: i of its ones short, and j over.
    patterns, total = probability.log_patterns(n, medium.bit_errors), 0.0
    for w, log_count in enumerate(_logarithms(code.weights)):
        if w and code.weights[w]:
            i, j = np.ogrid[: min(t, w) + 1, : min(t, n - w) + 1]
            ways = probability.log_binomials(w)[i] + probability.log_binomials(n - w)[j]
            total += float(np.exp((log_count + ways + patterns[w - i + j])[i + j <= t]).sum())
    return Chance(min(1.0, total))


def _logarithms(counts: Sequence[int]) -> Floats:
    return np.array([math.log(count) if count else -math.inf for count in counts])
