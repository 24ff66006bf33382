"""A sparse parity-check matrix, and how to encode with it.

The encoder is Richardson and Urbanke's. Most parity bits follow one by one from a check in which
they are the last unknown. A few must be guessed, and come from a small dense system.
"""

import functools
import heapq
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.algebra import gf2
from fecstream_codecs.algebra.matrices import Matrix
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.codes.soft.tiles import Indices, Sums

MAX_GUESSES = 4096


class Graph:
    """Check c involves the bits variables[ends[c-1]:ends[c]]."""

    def __init__(self, shape: tuple[int, int], rows: Bytes, columns: Bytes) -> None:
        """An entry that is listed twice cancels."""
        ones, counts = np.unique(
            np.asarray(rows, np.int64) * shape[1] + columns, return_counts=True
        )
        self.matrix = Matrix(*shape, ones[counts % 2 == 1])
        self.checks, self.size = shape
        rows, columns = np.divmod(self.matrix.ones, self.size)
        self.ends: Indices = np.bincount(rows, minlength=self.checks).cumsum(dtype=np.int32)
        self.variables: Indices = columns.astype(np.int32)

    @staticmethod
    def of(matrix: Matrix) -> "Graph":
        return Graph((matrix.rows, matrix.columns), *np.divmod(matrix.ones, matrix.columns))

    @staticmethod
    def lifted(shape: tuple[int, int], z: int, blocks: Iterable[tuple[int, int, Bytes]]) -> "Graph":
        """Each block is (row, column, where each of its z rows has its one)."""
        pairs = [(row * z + np.arange(z), column * z + places) for row, column, places in blocks]
        rows, columns = (np.concatenate(part) for part in zip(*pairs, strict=True))
        return Graph((shape[0] * z, shape[1] * z), rows, columns)

    @functools.cached_property
    def members(self) -> list[list[int]]:
        return [part.tolist() for part in np.split(self.variables, self.ends[:-1])]

    def solve(self) -> tuple[NDArray[np.int64], Sums, int]:
        """The parity columns, sums that fill them, and the rows that those sums work in.

        The parity columns are the last independent ones, whatever order the work takes.
        """
        unknown = set(range(max(0, self.size - self.checks), self.size))
        plan = _Plan(self, unknown)
        if plan.surplus or plan.shortfall:
            unknown = unknown - plan.dependent_columns() | plan.further_columns()
            plan = _Plan(self, unknown)
        return np.array(sorted(unknown), np.int64), plan.sums(), self.size + len(plan.leftovers)


class _Span:
    """Vectors as integers. For each that is added, it finds how the earlier ones make it up."""

    def __init__(self) -> None:
        self.basis: dict[int, tuple[int, int]] = {}

    def reduce(self, vector: int, recipe: int = 0) -> tuple[int, int]:
        while vector and (pivot := self.basis.get(vector.bit_length())):
            vector, recipe = vector ^ pivot[0], recipe ^ pivot[1]
        return vector, recipe

    def add(self, vector: int, name: int) -> int | None:
        """None if the vector is independent; else the names that sum to zero with it."""
        vector, recipe = self.reduce(vector, name)
        if not vector:
            return recipe
        self.basis[vector.bit_length()] = vector, recipe
        return None


@dataclass
class _Plan:
    graph: Graph
    unknown: set[int]

    def __post_init__(self) -> None:
        self.order: list[tuple[int, int]] = []
        """Each bit that follows from a check, with that check."""
        self.guesses: list[int] = []
        self._peel()
        members = self.graph.members
        self.leftovers = sorted(set(range(len(members))) - {check for _, check in self.order})
        if max(len(self.guesses), len(self.leftovers)) > MAX_GUESSES:
            raise PipelineError(
                f"the matrix is too dense: over {MAX_GUESSES} checks need elimination"
            )

        # Which leftover checks flipping each bit would violate, once the bits that follow have.
        self.effects = [0] * self.graph.size
        for place, check in enumerate(self.leftovers):
            for bit in members[check]:
                self.effects[bit] ^= 1 << place
        for solved, check in reversed(self.order):
            if effect := self.effects[solved]:
                for bit in members[check]:
                    self.effects[bit] ^= effect
        self.span = _Span()
        recipes = [self.span.add(self.effects[bit], 1 << i) for i, bit in enumerate(self.guesses)]
        self.surplus = [recipe for recipe in recipes if recipe is not None]
        self.shortfall = len(self.leftovers) - len(self.span.basis)

    def _peel(self) -> None:
        open_bits = [self.unknown.intersection(bits) for bits in self.graph.members]
        checks_of: dict[int, list[int]] = {bit: [] for bit in self.unknown}
        for check, bits in enumerate(open_bits):
            for bit in bits:
                checks_of[bit].append(check)
        self.guesses += [bit for bit, checks in checks_of.items() if not checks]
        queue = sorted((len(bits), check) for check, bits in enumerate(open_bits) if bits)
        while queue:
            count, check = heapq.heappop(queue)
            if count != len(open_bits[check]):
                continue
            bit = max(open_bits[check], key=lambda bit: (len(checks_of[bit]), bit))
            if count == 1:
                self.order.append((bit, check))
            else:
                self.guesses.append(bit)
            for other in checks_of[bit]:
                open_bits[other].remove(bit)
                if open_bits[other]:
                    heapq.heappush(queue, (len(open_bits[other]), other))

    def dependent_columns(self) -> set[int]:
        """The unknown columns that are sums of later ones: where codewords among them can start."""
        values = [0] * self.graph.size
        for i, bit in enumerate(self.guesses):
            values[bit] = sum((recipe >> i & 1) << j for j, recipe in enumerate(self.surplus))
        for solved, check in self.order:
            values[solved] = functools.reduce(
                int.__xor__, map(values.__getitem__, self.graph.members[check])
            )
        span = _Span()
        return {bit for bit in sorted(self.unknown) if span.add(values[bit], 0) is None}

    def further_columns(self) -> set[int]:
        """The last columns before the unknown ones that add to their rank."""
        earlier = reversed(range(min(self.unknown)))
        return {bit for bit in earlier if self.span.add(self.effects[bit], 0) is None}

    def sums(self) -> Sums:
        members, spare = self.graph.members, self.graph.size
        follow = [
            (bit, [other for other in members[check] if other != bit]) for bit, check in self.order
        ]
        if not self.guesses:
            return Sums.of(follow)
        # With the guesses at zero, the leftover checks that are violated say what they should be.
        violated = [(spare + i, members[check]) for i, check in enumerate(self.leftovers)]
        recipes, pivots = [0] * len(self.leftovers), 0
        for top, (vector, recipe) in sorted(self.span.basis.items()):
            lower = vector & pivots
            while lower:
                recipe = recipe ^ recipes[lower.bit_length() - 1]
                lower = lower ^ 1 << lower.bit_length() - 1
            recipes[top - 1], pivots = recipe, pivots | 1 << top - 1
        inverse = gf2.bits_of(recipes, len(self.guesses)).T[::-1]
        fixes = [
            (bit, spare + np.flatnonzero(row))
            for bit, row in zip(self.guesses, inverse, strict=True)
        ]
        return Sums.of([*follow, *violated, *fixes, *follow])
