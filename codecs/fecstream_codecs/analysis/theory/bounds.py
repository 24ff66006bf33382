"""What a code's length and dimension allow, over an alphabet of q symbols. All in integers."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Bounds:
    singleton: int
    """No such code has a greater distance."""
    hamming: int
    """Nor a greater one than this, as spheres around the codewords would overlap."""
    gilbert_varshamov: int
    """Some such linear code has at least this distance."""
    reiger: int
    """No such code corrects every burst of more symbols."""


def bounds(n: int, k: int, q: int) -> Bounds:
    syndromes = q ** (n - k)
    radius = _count(itertools.takewhile(lambda size: size <= syndromes, _spheres(n, q))) - 1
    # H can be given another column while sums of d - 2 others leave some syndrome unused.
    assured = _count(itertools.takewhile(lambda size: size < syndromes, _spheres(n - 1, q))) + 1
    # Puncturing a code of even distance leaves the same radius, one symbol shorter.
    even = sphere(n - 1, radius, q) * q <= syndromes
    return Bounds(n - k + 1, 2 * radius + 1 + even, assured, (n - k) // 2)


def sphere(n: int, radius: int, q: int) -> int:
    """How many words lie within `radius` of a given one."""
    return max(itertools.islice(_spheres(n, q), radius + 1))


def _spheres(n: int, q: int) -> Iterator[int]:
    """The running sums of C(n, i)·(q - 1)^i."""
    shell, total = 1, 0
    for i in range(n + 1):
        total += shell
        yield total
        shell = shell * (n - i) * (q - 1) // (i + 1)


def _count(items: Iterator[int]) -> int:
    return sum(1 for _ in items)
