"""Polynomials over GF(2), as integers: bit i is the coefficient of x^i."""

import re

from fecstream_codecs.base.quantities import integer


def degree(p: int) -> int:
    return p.bit_length() - 1


def multiply(p: int, q: int) -> int:
    product = 0
    for shift in range(q.bit_length()):
        product ^= p << shift if q >> shift & 1 else 0
    return product


def divide(p: int, q: int) -> tuple[int, int]:
    """The quotient and the remainder."""
    quotient = 0
    while (shift := degree(p) - degree(q)) >= 0:
        quotient, p = quotient | 1 << shift, p ^ q << shift
    return quotient, p


def gcd(p: int, q: int) -> int:
    while q:
        p, q = q, divide(p, q)[1]
    return p


def powers_of_x(modulus: int, count: int) -> list[int]:
    """1, x, x², … modulo `modulus`."""
    powers, top = [1], 1 << degree(modulus)
    for _ in range(count - 1):
        shifted = powers[-1] << 1
        powers.append(shifted ^ modulus if shifted & top else shifted)
    return powers


def is_primitive(p: int) -> bool:
    order = 2 ** degree(p) - 1
    return bool(p & 1) and len(set(powers_of_x(p, order))) == order


def cyclotomic_coset(exponent: int, n: int) -> list[int]:
    """e, 2e, 4e, … modulo an odd n: the exponents of the roots that share a minimal polynomial."""
    coset = [exponent % n]
    while (doubled := 2 * coset[-1] % n) != coset[0]:
        coset.append(doubled)
    return coset


def factors_of_cycle(n: int) -> list[int]:
    """The irreducible factors of x^n + 1, in order, each as often as it divides."""
    repeats = n & -n
    n //= repeats
    factors = [1 << n | 1]
    # Each coset's sum of powers is its own square, so it splits any factor that it can tell apart.
    for coset in {frozenset(cyclotomic_coset(exponent, n)) for exponent in range(1, n)}:
        idempotent = sum(1 << exponent for exponent in coset)
        parts = [(factor, gcd(factor, idempotent)) for factor in factors]
        factors = [p for whole, part in parts for p in (part, divide(whole, part)[0]) if p > 1]
    return sorted(factors * repeats)


def divisors_of_cycle(n: int, most: int) -> dict[int, list[int]]:
    """Divisors of x^n + 1 by degree, at most `most` of each: the generators of cyclic codes."""
    divisors = {0: [1]}
    for factor in factors_of_cycle(n):
        for low in sorted(divisors, reverse=True):
            products = {multiply(divisor, factor) for divisor in divisors[low]}
            high = low + degree(factor)
            divisors[high] = sorted(products.union(divisors.get(high, ())))[:most]
    return divisors


def read(text: str) -> int:
    """A number, or a sum such as x^3+x+1."""
    if not re.fullmatch(r"(1|x(\^[0-9]{1,5})?)(\+(1|x(\^[0-9]{1,5})?))*", text):
        try:
            return integer(text)
        except ValueError:
            raise ValueError("expected a polynomial, such as 0xb, 0b1011 or x^3+x+1") from None
    total = 0
    for term in text.split("+"):
        total ^= 1 << (0 if term == "1" else int(term[2:] or 1))
    return total


def spell(p: int) -> str:
    terms = {0: "1", 1: "x"}
    return "+".join(terms.get(i, f"x^{i}") for i in range(degree(p), -1, -1) if p >> i & 1)
