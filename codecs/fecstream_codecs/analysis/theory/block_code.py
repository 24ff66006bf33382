"""One block code's structure, each part worked out when it is first asked for."""

import functools
import math

import numpy as np

from fecstream_codecs.algebra import gf2
from fecstream_codecs.analysis.theory import weights
from fecstream_codecs.analysis.theory.bounds import bounds, sphere
from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.codes.binary.cyclic import BURST, CyclicCode, systematic_checks
from fecstream_codecs.codes.binary.linear_code import MAX_TABLE_BITS, CosetLeaders, LinearCode
from fecstream_codecs.codes.packed import DETECT, BinaryCode, PackedCode
from fecstream_codecs.framing.crc import Crc
from fecstream_codecs.kernels.syndromes import FAILED, UNREACHED, find_coset_leaders
from fecstream_codecs.stages.stage import Stage

_MOST_CRC_BITS = 2**17
_MOST_SEARCHED_BITS = 2**23
_MOST_COSET_STEPS = 2**30


def code_of(stage: Stage) -> PackedCode | None:
    """A CRC is a shortened cyclic code, but for the order of its bits and a constant."""
    if isinstance(stage, Crc):
        width, n = stage.model.width, 8 * stage.block + stage.model.width
        if n > _MOST_CRC_BITS:
            return None
        return LinearCode(*systematic_checks(n, 1 << width | stage.model.poly), DETECT)
    code = getattr(stage, "code", None)
    return code if isinstance(code, PackedCode) else None


def depth_of(stage: Stage) -> int:
    """How many words the stage itself interleaves."""
    return int(getattr(stage, "values", {}).get("depth", 1))


class BlockCode:
    def __init__(self, code: PackedCode, soft: bool = False) -> None:
        self.code, self.soft = code, soft
        self.n, self.k, self.r, self.q = code.n, code.k, code.n - code.k, 2**code.bits
        self.decoder: str | None = getattr(code, "decoder", None)

    @functools.cached_property
    def radius(self) -> int:
        """The symbol errors that the decoder always corrects. Iterative ones promise none."""
        if self.code.detects_only or self.soft:
            return 0
        if isinstance(self.code, CyclicCode) and self.decoder == BURST:
            return min(1, self.code.burst)
        return (self.code.distance - 1) // 2

    @property
    def burst(self) -> int:
        """The longest run of symbols that the decoder always corrects."""
        if isinstance(self.code, CyclicCode) and self.decoder == BURST:
            return self.code.burst
        return self.radius

    def generator(self, rows: int | None = None) -> Bytes:
        """G, or its last rows."""
        code, rows = self.code, rows or self.k
        messages = np.eye(rows, self.k, self.k - rows, np.uint8)
        if code.field is None:
            words = code.encode(np.packbits(messages), rows)
            return np.unpackbits(words, count=rows * self.n).reshape(rows, self.n)
        one = gf2.bits_of([int(code.field.exp[0])], code.bits)
        words = code.encode(np.packbits(messages[:, :, None] * one), rows)
        bits = np.unpackbits(words, count=rows * self.n * code.bits)
        return gf2.numbers(bits.reshape(rows, self.n, code.bits))

    @functools.cached_property
    def checks(self) -> Bytes:
        """A binary H with independent rows."""
        if isinstance(self.code, LinearCode):
            return self.code.checks
        if self.soft:  # Their own H may have spare rows, or columns that are never sent.
            return gf2.null_space(*gf2.row_reduce(self.generator(), range(self.n)))
        return self.code.parity_check_matrix

    @property
    def _has_matrices(self) -> bool:
        return not self.soft or self.n * self.k <= _MOST_SEARCHED_BITS

    @property
    def method(self) -> str | None:
        """How the weights are found, if they can be."""
        if self.q > 2:
            return "closed form"
        if not (weights.can_enumerate(self.n, min(self.k, self.r)) and self._has_matrices):
            return None
        return "enumeration" if self.k <= self.r else "MacWilliams"

    @functools.cached_property
    def weights(self) -> list[int] | None:
        if self.method == "enumeration":
            return weights.enumerated(self.generator())
        if not (self.method and weights.can_list(self.n, self.k * self.code.bits)):
            return None
        if self.q > 2:
            return weights.of_mds_code(self.n, self.k, self.q)
        return weights.macwilliams(self.dual_weights or ())

    @functools.cached_property
    def dual_weights(self) -> list[int] | None:
        if self.method == "MacWilliams":
            return weights.enumerated(self.checks)
        if not (self.method and weights.can_list(self.n, self.r * self.code.bits)):
            return None
        if self.q > 2:
            return weights.of_mds_code(self.n, self.r, self.q)
        return weights.macwilliams(self.weights or ())

    @functools.cached_property
    def distance(self) -> tuple[int, int]:
        """A lower and an upper bound, which are equal if the distance is known."""
        if self.q > 2:
            return self.r + 1, self.r + 1
        if self.method:
            light = self.weights or weights.macwilliams(self.dual_weights or (), self.r + 1)
            return (weights.least_weight(light),) * 2
        least, limits = self.code.distance, bounds(self.n, self.k, 2)
        rows = self.generator(max(1, min(self.k, _MOST_SEARCHED_BITS // 4 // self.n)))
        most = min(limits.singleton, limits.hamming, int(rows.sum(axis=1).min()))
        return least, least if most > least and self._miscorrects_at_once() else most

    def _miscorrects_at_once(self) -> bool:
        """t + 1 errors that are taken for t others make up a codeword of weight 2t + 1."""
        t, count = self.radius, ceil_div(_MOST_SEARCHED_BITS, self.n)
        # About one pattern in t! is.
        if not (t and isinstance(self.code, BinaryCode) and math.factorial(t) < 10 * count):
            return False
        errors = np.zeros((count, self.n), np.uint8)
        places = np.random.default_rng(0).integers(self.n, size=(count, t + 1))
        np.put_along_axis(errors, places, 1, axis=1)
        words = np.packbits(errors)
        solved = self.code.correct(words, count) != FAILED
        found = np.unpackbits(words, count=errors.size).reshape(errors.shape).sum(axis=1)
        return bool((solved & (found == self.code.distance)).any())

    @functools.cached_property
    def leaders(self) -> CosetLeaders | None:
        """Of every coset, not just those that the decoder uses."""
        if self.q > 2 or self.r > MAX_TABLE_BITS or not self._has_matrices:
            return None
        columns, size = gf2.numbers(self.checks.T), 1 << self.r
        if self.n * size > _MOST_COSET_STEPS and self.n + 1 < size // 2:
            return None
        found = CosetLeaders(np.full(size, UNREACHED, np.uint8), np.zeros(size, np.int32))
        find_coset_leaders(columns, self.r, *found, np.empty(size, np.int64))
        return found

    @property
    def covering_radius(self) -> int | None:
        """How far a word can be from the nearest codeword."""
        if self.q > 2:  # A Reed-Solomon code lies inside the one with one more message symbol.
            return self.r
        if self.distance[0] == self.n:
            return self.n // 2
        return int(self.leaders.weights.max()) if self.leaders else None

    def covers_within(self, extra: int) -> bool | None:
        """Whether the covering radius is t + extra: perfect for 0, and quasi-perfect for 1."""
        least, most = ((d - 1) // 2 + extra for d in self.distance)
        if self.covering_radius is not None and least == most:
            return self.covering_radius == least
        return None if sphere(self.n, most, self.q) >= self.q**self.r else False

    def syndrome_table(self) -> list[tuple[Bytes, Bytes]]:
        """Each syndrome and its coset leader, lightest first."""
        assert self.leaders
        columns, supports = gf2.numbers(self.checks.T), []
        for syndrome in range(1 << self.r):
            support: list[int] = []
            while syndrome:
                support.insert(0, int(self.leaders.last_bits[syndrome]))
                syndrome ^= int(columns[support[0]])
            supports.append(support)
        supports.sort(key=lambda support: (len(support), -min(support, default=0), support))
        errors = np.array([np.isin(range(self.n), support) for support in supports], np.uint8)
        return list(zip(gf2.product(errors, self.shown_checks.T), errors, strict=True))

    @property
    def shown_checks(self) -> Bytes:
        """H as the code's definition has it, which may have spare rows."""
        return self.code.parity_check_matrix

    def standard_array(self) -> list[Bytes]:
        """A row for each coset: its leader plus each codeword, in the order of their messages."""
        codewords = gf2.product(gf2.bits_of(range(1 << self.k), self.k), self.generator())
        return [codewords ^ leader for _, leader in self.syndrome_table()]
