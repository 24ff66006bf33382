"""Reed-Solomon over GF(256), one word in each lane.

Words come as the blocks of moves.py, highest power first, so the message precedes the parity.
With b = alpha^step, the generator's roots are b^(fcr + i), and the symbol at power p has the
locator X = b^p.
"""

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.gf256 import (
    FROM_NATIVE,
    ORDER,
    TO_NATIVE,
    evaluate_tile,
    multiply_matrix,
)
from fecstream_codecs.kernels.jit import (
    Cube,
    CubeOut,
    Flat,
    FlatOut,
    Scratch,
    Table,
    helper,
    kernel,
)
from fecstream_codecs.kernels.moves import gather_words, scatter_words
from fecstream_codecs.kernels.vector import (
    LANES,
    Vector,
    any_set,
    highest,
    invert,
    load,
    multiply,
    splat,
    store,
    transform,
    where,
)

SCRATCH_SHAPE = (7, 2 * 256 + 1, LANES)
ERRORS, SYNDROMES = 0, 3  # Tiles of the scratch.
FAILED = 255


@helper
def _clear(tile: Bytes, start: int, stop: int) -> None:
    for row in range(start, stop):
        store(tile, row, splat(0))


@kernel
def encode(
    words: CubeOut, r: int, powers: Table, roots: Flat, matrix: Table, scratch: Scratch
) -> None:
    """Fill the last r symbols of each word with m(x)·x^r mod g(x).

    With no `roots`, `matrix` takes the message straight to the parity. With them it interpolates:
    the remainder is the polynomial of degree below r that equals m(x)·x^r at the r roots.
    """
    count, n, depth = words.shape
    tile, values, remainder = scratch[0], scratch[1], scratch[2]
    for first in range(0, count * depth, LANES):
        gather_words(words[:, : n - r], first, tile[n - 1 :: -1])
        if len(roots):
            _clear(tile, 0, r)
            _clear(tile, n, ORDER)
            evaluate_tile(powers, tile, roots, remainder, values)
        multiply_matrix(powers, matrix, values if len(roots) else tile[r:], remainder)
        scatter_words(remainder[r - 1 :: -1], first, words[:, n - r :])


@helper
def _erasure_locator(native: Bytes, flags: Bytes, step: int, r: int, locator: Bytes) -> Vector:
    """Γ(x) = Π (1 + X·x) over the powers that `flags` marks. Returns how many each word has."""
    _clear(locator, 0, r + 2)
    store(locator, 0, splat(1))
    count = splat(0)
    for power in range(len(flags)):
        erased = load(flags, power) != splat(0)
        if any_set(erased):
            count += erased & splat(1)
            log_x = step * power % ORDER
            for j in range(min(highest(count), r), 0, -1):
                term = transform(native, log_x, load(locator, j - 1))
                store(locator, j, load(locator, j) ^ erased & term)
    return count


@helper
def _product_term(locator: Bytes, degree: int, syndromes: Bytes, i: int) -> Vector:
    """The coefficient of x^i in Λ(x)·S(x)."""
    total = splat(0)
    for j in range(min(degree, i) + 1):
        total ^= multiply(load(locator, j), load(syndromes, i - j))
    return total


@helper
def _berlekamp_massey(
    syndromes: Bytes, r: int, erased: Vector, locator: Bytes, previous: Bytes
) -> Vector:
    """Grow Γ(x) into the locator Λ(x) of errors and erasures. Returns the number of errors.

    A word with s erasures has spent s syndromes on them, and joins in at step s.
    """
    degree = highest(erased)
    # B(x) starts one row earlier at each step, which multiplies it by x.
    _clear(previous, 0, 2 * r + 2)
    for j in range(degree + 1):
        store(previous, r + j, load(locator, j))
    zero, errors, previous_inverse = splat(0), splat(0), splat(1)
    for i in range(r):
        waiting = splat(i) < erased
        discrepancy = zero
        if any_set(waiting == zero):
            discrepancy = where(waiting, zero, _product_term(locator, degree, syndromes, i))
        if not any_set(discrepancy | waiting):
            continue
        steps = splat(i) - erased
        grows = (discrepancy != zero) & (errors <= steps - errors)
        errors = where(grows, steps + splat(1) - errors, errors)
        degree = highest(errors + erased)
        # Λ(x) -= (Δ / previous Δ)·x·B(x), and B(x) becomes the old Λ(x) where the degree grew.
        factor = multiply(discrepancy, previous_inverse)
        for j in range(degree + 2):
            old, shifted = load(locator, j), load(previous, r - 1 - i + j)
            store(locator, j, old ^ multiply(factor, shifted))
            store(previous, r - 1 - i + j, where(grows | waiting, old, shifted))
        previous_inverse = where(grows, invert(discrepancy), previous_inverse)
    return errors


@helper
def _chien_forney(
    native: Bytes, places: Bytes, locator: Bytes, evaluator: Bytes, degree: int, scratch: Bytes
) -> tuple[Vector, Bytes]:
    """Returns how many roots each Λ(x) has, and the powers at which any has one.

    The error at each of those powers is left in scratch[ERRORS].
    X is an error's locator where Λ(1/X) = 0, and its value is X^(1-fcr)·Ω(1/X) / Λ'(1/X).
    In characteristic 2, x·Λ'(x) is just the odd terms of Λ(x).
    """
    values, evens, odds = scratch[ERRORS], scratch[1], scratch[2]
    multiply_matrix(native, places[0, : degree + 1 : 2], locator[::2], evens)
    multiply_matrix(native, places[0, 1 : degree + 1 : 2], locator[1::2], odds)
    multiply_matrix(native, places[1, :degree], evaluator, values)
    # Making a list takes no branch, and one that depends on the errors is often mispredicted.
    roots, count, suspects = splat(0), 0, scratch[6].reshape(scratch[6].size)
    for power in range(places.shape[2]):
        is_root = load(evens, power) == load(odds, power)
        roots += is_root & splat(1)
        suspects[np.uint64(count)] = power
        count += any_set(is_root)
    for power in suspects[:count]:
        odd = load(odds, power)
        value = multiply(load(values, power), invert(odd))
        store(values, power, (load(evens, power) == odd) & value)
    return roots, suspects[:count]


@helper
def find_errors(
    native: Bytes, places: Bytes, flags: Bytes, step: int, r: int, scratch: Bytes
) -> tuple[Vector, Vector, Vector, Bytes]:
    """From scratch[SYNDROMES] to scratch[ERRORS], both in the native field.

    Returns each word's number of errors and of erasures, and whether it is solved; and the powers
    at which any word may be wrong. Only those have their rows of errors.
    """
    syndromes, locator, evaluator = scratch[SYNDROMES], scratch[4], scratch[5]
    # The locator Λ(x) has a root for each erasure and each error.
    erased = _erasure_locator(native, flags, step, r, locator)
    hopeful = erased <= splat(r)
    erased &= hopeful
    errors = _berlekamp_massey(syndromes, r, erased, locator, scratch[1])
    hopeful &= errors <= splat(r) - erased - errors
    degree = highest(hopeful & errors + erased)

    # The evaluator is Ω(x) = Λ(x)·S(x) mod x^r, of lower degree than Λ(x).
    for i in range(degree):
        store(evaluator, i, _product_term(locator, degree, syndromes, i))

    # A Λ(x) with fewer roots than its degree shows that no codeword is within reach.
    found, suspects = _chien_forney(native, places, locator, evaluator, degree, scratch)
    return errors, erased, hopeful & (found == errors + erased), suspects


@kernel
def decode(
    words: Cube,
    erasures: Cube,
    messages: CubeOut,
    changed: FlatOut,
    cost: FlatOut,
    r: int,
    step: int,
    powers: Table,
    native: Table,
    roots: Flat,
    matrix: Table,
    places: Cube,
    scratch: Scratch,
) -> bool:
    """Correct `messages`, a copy of each word's first symbols. Returns whether any needed a look.

    `erasures` is not zero at erased symbols, or is empty. The syndromes come from `roots` or, if
    there are none, from `matrix`. places[:, j, p] holds X^-j and X^-(j + fcr) for the power p.
    For each word, `changed` gets the number of symbols corrected, and `cost` how many of the r
    parity symbols that took, or FAILED. Both start at zero, and fill whole vectors.
    With no `messages` it only checks.
    """
    count, n, depth = words.shape
    zero, looked, in_word = splat(0), False, places[:, :, :n]
    tile, spare, syndromes = scratch[ERRORS], scratch[1], scratch[SYNDROMES]
    for first in range(0, count * depth, LANES):
        # 1. The syndromes S_i = c(root i) are all zero for a codeword.
        gather_words(words, first, tile[n - 1 :: -1])
        if len(roots):
            _clear(tile, n, ORDER)
            evaluate_tile(powers, tile, roots, spare, syndromes)
        else:
            multiply_matrix(powers, matrix, tile, syndromes)
        damaged = zero
        for i in range(r):
            damaged |= load(syndromes, i)
        if not any_set(damaged) and not len(erasures):
            continue
        if not len(messages):
            return True
        looked = True
        for i in range(r):
            store(syndromes, i, transform(powers, TO_NATIVE, load(syndromes, i)))

        # 2. They and the erasures give the errors.
        if len(erasures):
            gather_words(erasures, first, tile[n - 1 :: -1])
        flags = tile[: n if len(erasures) else 0]
        errors, erased, solved, suspects = find_errors(native, in_word, flags, step, r, scratch)

        # 3. Subtract the errors.
        gather_words(messages, first, spare[n - 1 :: -1])
        corrected = zero
        for power in suspects:
            error = load(tile, power) & solved
            corrected += (error != zero) & splat(1)
            store(spare, power, load(spare, power) ^ transform(powers, FROM_NATIVE, error))
        scatter_words(spare[n - 1 :: -1], first, messages)
        # Erasures that were not needed are not held against the word.
        spent = errors + errors + erased
        spent = where(corrected <= spent - corrected, corrected + corrected, spent)
        store(changed, first, corrected)
        store(cost, first, where(solved, spent, splat(FAILED)))
    return looked
