"""BCH codes, and Reed-Solomon codes of any symbol size, on packed words, one word at a time.

A symbol has `bits` bits: one for BCH, m for Reed-Solomon. The first symbol is the highest power.
With b = alpha^step, the generator's roots are b^(fcr + i), and power p has the locator X = b^p.
`exp` is long enough for a sum of two logarithms, and gives zero if either is log[0].
"""

from typing import Any

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.bits import append_bits, copy_bits, flip_bits, read_bits
from fecstream_codecs.kernels.jit import (
    Counts,
    CountsOut,
    Elements,
    Flat,
    FlatOut,
    Integers,
    Integers3,
    IntegersOut,
    PositionsOut,
    helper,
    kernel,
    subroutine,
)
from fecstream_codecs.kernels.syndromes import FAILED
from fecstream_codecs.kernels.vector import (
    LANES,
    count_ones,
    first_lane,
    lane_mask,
    load,
    splat,
    store,
)

WORK_ROWS = 9
LIMBS_AT_ONCE = LANES // 8


@helper
def _reduce(exponent: int, order: int) -> int:
    """Modulo 2^m - 1, without a division. The result may be 2^m - 1 itself."""
    while exponent > order:
        exponent = (exponent & order) + (exponent >> count_ones(order))
    return exponent


@subroutine
def _divide(
    data: Flat, start: int, length: int, limb: int, tables: Integers3, register: PositionsOut
) -> None:
    """register = m(x)·x^r mod g(x), a limb of the message at a time.

    Whatever leaves the top of the register comes back, reduced, as one table row for each byte.
    """
    size = (length - 1) % limb + 1  # The first limb is short, as if led by zeros.
    if tables.shape[2] == 2:  # The processor's own registers can hold this one.
        high = low = 0
        while length:
            top = high ^ read_bits(data, start, size)
            high, low = low, 0
            for j in range(7):
                high = high ^ tables[j, top >> 8 * j & 0xFF, 0]
                low = low ^ tables[j, top >> 8 * j & 0xFF, 1]
            start, length, size = start + size, length - size, limb
        register[0], register[1] = high, low
        return
    register[:] = 0
    while length:
        top = register[0] ^ read_bits(data, start, size)
        for i in range(0, tables.shape[2], LIMBS_AT_ONCE):
            total = load(register, i + 1)
            for j in range(7):
                total ^= load(tables, (j, top >> 8 * j & 0xFF, i))
            store(register, i, total)
        start, length, size = start + size, length - size, limb


@kernel
def encode(
    data: Flat,
    count: int,
    message_bits: int,
    parity_bits: int,
    limb: int,
    tables: Integers3,
    register: PositionsOut,
    words: FlatOut,
) -> None:
    writer, limbs = (0, 0), -(-parity_bits // limb)
    for start in range(0, count * message_bits, message_bits):
        _divide(data, start, message_bits, limb, tables, register)
        writer = copy_bits(words, writer, data, start, message_bits)
        for i in range(limbs):
            size = min(limb, parity_bits - i * limb)
            writer = append_bits(words, writer, register[i] >> limb - size, size)


@helper
def _syndromes(
    exp: Any, log: Any, remainder: Any, limb: int, code: tuple[int, ...], syndromes: Any
) -> None:
    """S_i = c(root i), which is also the value there of c(x) mod g(x)."""
    _, r, bits, fcr, step = code
    order, stride = len(log) - 1, 2 if bits == 1 else 1
    syndromes[:] = 0
    at, shift = 0, limb
    for power in range(r - 1, -1, -1):
        at, shift = (at, shift - bits) if shift else (at + 1, limb - bits)
        symbol = remainder[at] >> shift & (1 << bits) - 1
        if symbol:
            exponent = _reduce(log[symbol] + step * power * fcr, order)
            rise, i = _reduce(step * power * stride, order), 0
            while i < len(syndromes):
                syndromes[np.uint64(i)] ^= exp[np.uint64(exponent)]
                exponent, i = exponent + rise - order * (exponent + rise > order), i + stride
    if bits == 1:  # A binary word has c(x²) = c(x)².
        for i in range(1, len(syndromes), 2):
            syndromes[i] = exp[2 * log[syndromes[i // 2]]]


@helper
def _product_term(exp: Any, log: Any, locator: Any, degree: int, syndromes: Any, i: int) -> int:
    """The coefficient of x^i in Λ(x)·S(x)."""
    total = 0
    for j in range(min(degree, i) + 1):
        total ^= exp[log[locator[j]] + log[syndromes[i - j]]]
    return total


@helper
def _berlekamp_massey(exp: Any, log: Any, syndromes: Any, erased: int, work: Any) -> int:
    """Grow the erasure locator in work[0] into that of errors and erasures. Returns its degree."""
    locator, previous, old, order = work[0], work[1], work[2], len(log) - 1
    for j in range(erased + 1):
        previous[j] = locator[j]
    degree, previous_degree, previous_log, gap = erased, erased, 0, 1
    for i in range(erased, len(syndromes)):
        discrepancy = _product_term(exp, log, locator, degree, syndromes, i)
        if discrepancy:
            for j in range(degree + 1):
                old[j] = locator[j]
            factor = _reduce(log[discrepancy] + order - previous_log, order)
            for j in range(previous_degree + 1):
                locator[j + gap] ^= exp[factor + log[previous[j]]]
            if 2 * degree <= i + erased:
                previous, old = old, previous
                previous_degree, previous_log, gap = degree, log[discrepancy], 0
                degree = i + 1 + erased - degree
        gap += 1
    return degree


@helper
def _evaluate(exp: Any, log: Any, terms: Any, first: int, stop: int, stride: int, x: int) -> int:
    """Σ terms[j]·(alpha^x)^j over a range of j that starts at 0 or 1."""
    order, total = len(log) - 1, 0
    exponent, rise = x * first, _reduce(x * stride, order)
    for j in range(first, stop, stride):
        total ^= exp[log[terms[j]] + exponent]
        exponent += rise - order * (exponent + rise > order)
    return total


@helper
def _chien_search(
    exp: Any, log: Any, degree: int, code: tuple[int, ...], runs: Bytes, orbits: Any, work: Any
) -> int:
    """List in work[3] the powers p with Λ(b^-p) = 0, and return how many there are.

    As p counts up, the term Λ_j·b^(-j·p) walks along a sequence that `runs` holds the low bytes of.
    So one load a term tests 64 places, and only where that byte vanishes is the rest worked out.
    Row j of `orbits` says where those sequences start, how many there are, their period, and
    the number that turns a logarithm into a place in them.
    """
    n, _, _, _, step = code
    locator, powers, starts, phases, periods = work[0], work[3], work[4], work[5], work[6]
    order, terms, found = len(log) - 1, 0, 0
    for j in range(1, degree + 1):
        if locator[j]:
            place, orbit = divmod(log[locator[j]], orbits[j, 1])
            periods[terms] = period = orbits[j, 2]
            starts[terms] = orbits[j, 0] + orbit * (period + LANES)
            phases[terms], terms = place * orbits[j, 3] % period, terms + 1
    for first in range(0, n, LANES):
        low_bytes = splat(exp[0])
        for term in range(terms):
            low_bytes ^= load(runs, starts[term] + phases[term])
            phase = phases[term] + LANES
            phases[term] = phase if phase < periods[term] else phase % periods[term]
        suspects = lane_mask(low_bytes == splat(0))
        while suspects:
            power, suspects = first + first_lane(suspects), suspects & suspects - 1
            if power < n and not _evaluate(
                exp, log, locator, 0, degree + 1, 1, order - _reduce(step * power, order)
            ):
                powers[found], found = power, found + 1
        if found == degree:
            break
    return found


@kernel
def correct(
    words: FlatOut,
    erasures: Flat,
    n: int,
    r: int,
    bits: int,
    fcr: int,
    step: int,
    roots: int,
    limb: int,
    tables: Integers3,
    exp: Elements,
    log: Counts,
    runs: Flat,
    orbits: Integers,
    work: IntegersOut,
    changed: CountsOut,
    cost: CountsOut,
) -> None:
    """Correct in place. `erasures` is a mask like `words`, or empty; with no `roots`, only detect.

    For each word, `changed` gets the symbols corrected, or FAILED, and `cost` the roots it took.
    """
    code, order, limbs = (n, r, bits, fcr, step), len(log) - 1, -(-r * bits // limb)
    locator, evaluator, powers = work[0], work[1], work[3]
    syndromes, register = work[7, :roots], work[8, : tables.shape[2] + 1]
    for word in range(len(changed)):
        # 1. A codeword leaves no remainder.
        start, parity = word * n * bits, (word * n + n - r) * bits
        _divide(words, start, parity - start, limb, tables, register)
        damaged = 0
        for i in range(limbs):
            size = min(limb, r * bits - i * limb)
            register[i] ^= read_bits(words, parity + i * limb, size) << limb - size
            damaged |= register[i]
        changed[word] = cost[word] = 0
        if not damaged and not len(erasures):
            continue

        # 2. The erasure locator is Γ(x) = Π (1 + X·x).
        locator[: roots + 2], locator[0], erased = 0, exp[0], 0
        for index in range(n if len(erasures) else 0):
            if read_bits(erasures, start + index * bits, bits):
                erased += 1
                for j in range(erased if erased <= roots else 0, 0, -1):
                    locator[j] ^= exp[log[locator[j - 1]] + step * (n - 1 - index) % order]
        if erased > roots or (damaged and not roots):
            changed[word] = FAILED
        if changed[word] == FAILED or not damaged:
            continue

        # 3. A Λ(x) with fewer roots than its degree shows that no codeword is within reach.
        _syndromes(exp, log, register, limb, code, syndromes)
        degree = _berlekamp_massey(exp, log, syndromes, erased, work)
        if (
            2 * degree - erased > roots
            or _chien_search(exp, log, degree, code, runs, orbits, work) < degree
        ):
            changed[word] = FAILED
            continue

        # 4. Forney: the error at X is X^(1-fcr)·Ω(1/X) / Λ'(1/X). In a binary word it is 1.
        for i in range(degree if bits > 1 else 0):
            evaluator[i] = _product_term(exp, log, locator, degree, syndromes, i)
        for power in powers[:degree]:
            error, x = 1, order - _reduce(step * power, order)
            if bits > 1:
                odd_terms = _evaluate(exp, log, locator, 1, degree + 1, 2, x)
                omega = _evaluate(exp, log, evaluator, 0, degree, 1, x)
                error = exp[log[omega] + _reduce(x * fcr + order - log[odd_terms], order)]
            flip_bits(words, start + (n - 1 - power) * bits, error, bits)
            changed[word] += error != 0
        cost[word] = min(2 * degree - erased, 2 * changed[word])
