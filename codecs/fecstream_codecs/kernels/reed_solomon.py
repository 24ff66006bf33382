"""Reed-Solomon over GF(256), one word in each lane.

Words are the columns of a matrix whose width is a multiple of 64. Row 0 holds the highest power,
so message rows come first and parity rows last. With b = alpha^step, the roots of the generator
are b^(fcr + i), and the symbol at power p has the locator X = b^p.
"""

from fecstream_codecs.buffers import Bytes
from fecstream_codecs.kernels.gf256 import (
    FROM_NATIVE,
    ORDER,
    TO_NATIVE,
    evaluate,
    multiply_matrix,
    wrap,
)
from fecstream_codecs.kernels.jit import (
    Flat,
    FlatOut,
    Rows,
    RowsOut,
    Scratch,
    Table,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import (
    LANES,
    Vector,
    any_set,
    highest,
    invert,
    load,
    multiply,
    prefetch,
    splat,
    store,
    transform,
    where,
)

SCRATCH_SHAPE = (5, 2 * 256 + 1, LANES)
FAILED = 255


@helper
def _gather(words: Bytes, column: int, lowest_power: int, tile: Bytes) -> None:
    """Put the symbol at power p of 64 words in tile[p]."""
    rows = len(words)
    for row in range(rows):
        store(tile, lowest_power + rows - 1 - row, load(words, (row, column)))
        # No processor follows this many streams by itself.
        prefetch(words, (row, column + 2 * LANES))


@helper
def _clear(tile: Bytes, start: int, stop: int) -> None:
    for row in range(start, stop):
        store(tile, row, splat(0))


@kernel
def encode(
    messages: Rows, parity: RowsOut, powers: Table, roots: Flat, matrix: Table, scratch: Scratch
) -> None:
    """Fill `parity` with m(x)·x^r mod g(x).

    With no `roots`, `matrix` takes the message straight to the parity. With them it interpolates:
    the remainder is the polynomial of degree below r that equals m(x)·x^r at the r roots.
    """
    k, r = len(messages), len(parity)
    tile, values, remainder = scratch[0], scratch[1], scratch[2]
    for column in range(0, messages.shape[1], LANES):
        _gather(messages, column, r, tile)
        if len(roots):
            _clear(tile, 0, r)
            _clear(tile, r + k, ORDER)
            evaluate(powers, tile, roots, values)
        multiply_matrix(powers, matrix, values if len(roots) else tile[r:], remainder)
        for row in range(r):
            store(parity, (row, column), load(remainder, r - 1 - row))
            prefetch(parity, (row, column + 2 * LANES))


@helper
def _erasure_locator(
    native: Bytes, erasures: Bytes, column: int, step: int, r: int, locator: Bytes
) -> Vector:
    """Γ(x) = Π (1 + X·x) over the erased places. Returns how many each word has."""
    _clear(locator, 0, r + 2)
    store(locator, 0, splat(1))
    count = splat(0)
    for row in range(len(erasures)):
        erased = load(erasures, (row, column)) != splat(0)
        if any_set(erased):
            count += erased & splat(1)
            log_x = step * (len(erasures) - 1 - row) % ORDER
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
def _sum_terms(native: Bytes, terms: Bytes, first: int, stop: int, log_x: int) -> Vector:
    """Σ terms[j]·x^j over every second j from `first`, which is 0 or 1."""
    total, exponent, stride = splat(0), first * log_x, wrap(2 * log_x)
    for j in range(first, stop, 2):
        total ^= transform(native, exponent, load(terms, j))
        exponent = wrap(exponent + stride)
    return total


@helper
def _chien_forney(
    native: Bytes,
    locator: Bytes,
    evaluator: Bytes,
    degree: int,
    code: tuple[int, int, int],
    values: Bytes,
) -> Vector:
    """Write the error at each power into `values`. Returns how many roots each Λ(x) has.

    X is an error's locator where Λ(1/X) = 0, and its value is X^(1-fcr)·Ω(1/X) / Λ'(1/X).
    In characteristic 2, x·Λ'(x) is just the odd terms of Λ(x).
    """
    n, fcr, step = code
    roots = splat(0)
    for power in range(n):
        log_x = (ORDER - step) * power % ORDER
        odd = _sum_terms(native, locator, 1, degree + 1, log_x)
        is_root = _sum_terms(native, locator, 0, degree + 1, log_x) == odd
        value = splat(0)
        if any_set(is_root):
            roots += is_root & splat(1)
            omega = _sum_terms(native, evaluator, 0, degree, log_x)
            omega ^= _sum_terms(native, evaluator, 1, degree, log_x)
            value = is_root & multiply(transform(native, log_x * fcr % ORDER, omega), invert(odd))
        store(values, power, value)
    return roots


@kernel
def decode(
    words: Rows,
    erasures: Rows,
    messages: RowsOut,
    changed: FlatOut,
    cost: FlatOut,
    fcr: int,
    step: int,
    powers: Table,
    native: Table,
    roots: Flat,
    matrix: Table,
    scratch: Scratch,
) -> None:
    """Correct `messages`, which holds a copy of the message rows of `words`.

    `erasures` is not zero at erased symbols, or has no rows. The syndromes come from `roots` or,
    if there are none, from `matrix`. For each word, `changed` gets the number of symbols
    corrected, and `cost` how many of the r parity symbols that took, or FAILED. Both start at zero.
    """
    n, k = len(words), len(messages)
    r, zero = n - k, splat(0)
    tile, syndromes, locator, previous, evaluator = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )
    for column in range(0, words.shape[1], LANES):
        # 1. The syndromes S_i = c(root i) are all zero for a codeword.
        _gather(words, column, 0, tile)
        if len(roots):
            _clear(tile, n, ORDER)
            evaluate(powers, tile, roots, syndromes)
        else:
            multiply_matrix(powers, matrix, tile, syndromes)
        damaged = zero
        for i in range(r):
            damaged |= load(syndromes, i)
        if not any_set(damaged) and not len(erasures):
            continue
        for i in range(r):
            store(syndromes, i, transform(powers, TO_NATIVE, load(syndromes, i)))

        # 2. The locator Λ(x) has a root for each erasure and each error.
        erased = _erasure_locator(native, erasures, column, step, r, locator)
        hopeful = erased <= splat(r)
        erased &= hopeful
        errors = _berlekamp_massey(syndromes, r, erased, locator, previous)
        hopeful &= errors <= splat(r) - erased - errors
        degree = highest(hopeful & errors + erased)

        # 3. The evaluator is Ω(x) = Λ(x)·S(x) mod x^r, of lower degree than Λ(x).
        for i in range(degree):
            store(evaluator, i, _product_term(locator, degree, syndromes, i))

        # 4. A Λ(x) with fewer roots than its degree shows that no codeword is within reach.
        found = _chien_forney(native, locator, evaluator, degree, (n, fcr, step), tile)
        solved = hopeful & (found == errors + erased)

        # 5. Subtract the errors.
        count = zero
        for power in range(n):
            error = load(tile, power) & solved
            if any_set(error):
                count += (error != zero) & splat(1)
                if power >= r:
                    at = (n - 1 - power, column)
                    store(messages, at, load(messages, at) ^ transform(powers, FROM_NATIVE, error))
        # Erasures that were not needed are not held against the word.
        spent = errors + errors + erased
        spent = where(count <= spent - count, count + count, spent)
        store(changed, column, count)
        store(cost, column, where(solved, spent, splat(FAILED)))
