"""Low-density parity-check codes."""

import functools
from typing import Any, NamedTuple

import numpy as np

from fecstream_codecs.algebra import matrices
from fecstream_codecs.algebra.matrices import MAX_SIDE, Matrix
from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Bytes, aligned, ceil_div
from fecstream_codecs.base.shannon import worst_crossover
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in, number_in, one_of
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.codes.soft import ldpc_random, ldpc_standards
from fecstream_codecs.codes.soft.dvb_s2 import DvbS2
from fecstream_codecs.codes.soft.ldpc_graph import Graph
from fecstream_codecs.codes.soft.ldpc_standards import LdpcDesign
from fecstream_codecs.codes.soft.soft_code import (
    Decision,
    Evidence,
    Flags,
    SoftCode,
    SoftStage,
    Wiring,
    rows,
)
from fecstream_codecs.codes.soft.tiles import Indices, end_to_end, packed_words, quantized, to_tiles
from fecstream_codecs.kernels import ldpc as kernels
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.stages.received import CERTAIN, Received

MAX_EDGES = 500_000
# Below this rate, a word that int8 cannot decode is tried again in floating point.
_LOWEST_INT8_RATE = 1 / 12
# Sum-product's answers stop at 30, and must be able to overturn what the channel says.
_SUREST = 20
# Min-sum overrates its answers, and the more so the more bits are unsent or in a single check.
_SCALES, _USUAL_SCALE = {"nr": 0.6875, "ccsds": 0.75}, 0.8125
# Slow words start again among their own kind, and may repeat as much work as two iterations of a
# tile. That pays only when several tiles give up their slow words to one.
_ALLOWANCE, _FEWEST_TILES = 2 * LANES, 5
_BATCH_BITS = 2 * 1024 * 1024
_HARD_DECODERS = ("bit-flip", "gallager-a")
_ONLY_FOR = {
    "graph": ("nr",),
    "z": ("nr",),
    "rv": ("nr",),
    "weight": ("regular",),
    "seed": ("regular", "irregular"),
}


class _Sizes(NamedTuple):
    """Of min-sum's numbers in int8."""

    typical: int
    """A channel value: fine enough for small messages, with room above for sums."""
    received: int
    """The largest. It is below an answer, so that a bit with only one check can be overturned."""
    answer: int
    """The largest. It is short of a belief's limit, so that no one check overturns a sure bit."""


def _sizes(design: LdpcDesign, rate: float) -> _Sizes:
    """A low rate adds up many weak values. A high one with unsent bits starts from tiny answers."""
    if rate < 1 / 4 and not design.typical:
        return _Sizes(5, 40, 90)
    typical = design.typical or (24 if rate > 0.8 and design.sent is not None else 8)
    return _Sizes(typical, max(40, 21 * typical // 8), max(56, 3 * typical))


class LdpcCode(SoftCode):
    def __init__(
        self, design: LdpcDesign, decoder: str, scales: Bytes, schedule: str, precision: str
    ) -> None:
        self.n, self.k, self._design = design.n, design.k, design
        self.detects_only = decoder == DETECT
        self._decoder, self._iterations, self._scales = decoder, len(scales), scales
        self._fixed_scales = np.rint(256 * scales).astype(np.int32)
        self._layered = schedule == "layered"
        self._on_lanes = decoder in ("min-sum", DETECT) and self._layered and precision == "int8"
        rate = self.k / design.distinct
        self._laps = ceil_div(self.n - design.filling, design.distinct)
        self._sizes = _sizes(design, rate)
        self._outgrows_int8 = rate < _LOWEST_INT8_RATE and decoder != DETECT
        if self._on_lanes and _FEWEST_TILES * LANES * self.n <= _BATCH_BITS:
            self.decoding_batch_bits = _BATCH_BITS
        # A design with its own decoder needs no solving, and holds one word's messages at a time.
        self.table_bytes = (150 if design.min_sum else 600) * design.edges
        on_lanes = 0.1 if design.min_sum else 10 if self._outgrows_int8 else 0.3
        step = on_lanes if self._on_lanes else 30
        self.work = 8 * design.edges / design.n * len(scales) * step

    @functools.cached_property
    def graph(self) -> Graph:
        return self._design.graph()

    @functools.cached_property
    def _solution(self) -> tuple[Wiring, Indices]:
        """The encoder, and the columns that are known to be zero."""
        design, size = self._design, self.graph.size
        parity, sums, used = (design.encoder or self.graph.solve)()
        free = np.delete(np.arange(size, dtype=np.int32), parity)
        message = slice(design.skipped, design.skipped + self.k)
        sent = np.arange(size) if design.sent is None else design.sent
        wiring = Wiring(used + 1, free[message], sums, np.where(sent == size, used, sent))
        return wiring, np.delete(free, message)

    @property
    def check_bits(self) -> float:
        return (self.n - self.k) / 4  # A cautious guess: on noise its decoder does not converge.

    @property
    def wiring(self) -> Wiring:
        return self._solution[0]

    @property
    def parity_check_matrix(self) -> Bytes:
        whole = self._design.sent is None
        return self.graph.matrix.dense() if whole else super().parity_check_matrix

    def likeliest(self, evidence: Evidence) -> tuple[Bytes, Bytes, Flags | None]:
        if not self._on_lanes:
            return super().likeliest(evidence)
        sizes = self._sizes
        if self._laps > 1:  # Copies that were rounded first would overflow when added up.
            levels = quantized(self._folded(evidence.floats), sizes.typical, sizes.received)
        else:
            levels = evidence.levels(sizes.typical, sizes.received)
        if self._design.min_sum:
            bits, failed = self._design.min_sum(levels, self._fixed_scales, sizes.answer)
            return np.packbits(bits[:, : self.k]), np.packbits(bits), failed
        messages, words, failed = self._min_sum(levels)

        def retry(which: Bytes, decoder: str) -> None:
            if len(which):
                ratios = self._folded(evidence.floats[which])
                bits, failed[which] = self._one_by_one(ratios, decoder)
                messages[which] = np.packbits(bits, axis=1)
                words[which] = packed_words(self.words(to_tiles(bits)), len(which))

        if self._outgrows_int8:
            retry(np.flatnonzero(failed), "min-sum")
        if evidence.is_hard and self._design.sent is None and failed.any():
            # Bare bits all tie, which traps min-sum once in some 400,000 easy words.
            retry(np.flatnonzero(failed)[self._looks_easy(evidence.bits[failed])], "sum-product")
        return end_to_end(messages, self.k), end_to_end(words, self.n), failed

    def estimate(self, evidence: Evidence) -> Decision:
        bits, failed = self._one_by_one(self._folded(evidence.floats), self._decoder)
        return Decision(to_tiles(bits), failed)

    def _min_sum(self, levels: Bytes) -> tuple[Bytes, Bytes, Flags]:
        """From a row of int8 for each word to `packed_words` of its message and of itself."""
        count, tiles = len(levels), self._spread(to_tiles(levels))
        outcomes = np.zeros(len(tiles) * LANES, np.uint8)
        outcomes[:count] = kernels.UNSOLVED
        kernels.layered_min_sum(
            *self._structure,
            self._fixed_scales,
            self._sizes.answer,
            _ALLOWANCE if len(tiles) >= _FEWEST_TILES else 0,
            tiles.view(np.uint8),
            outcomes.reshape(-1, LANES),
            aligned(self.graph.size * LANES),
            aligned(len(self.graph.variables) * LANES),
        )
        messages = packed_words(tiles, count, self.wiring.information)
        if self._design.sent is not None:  # The graph's bits are not the word's.
            tiles = self.words(tiles.take(self.wiring.information, axis=1).view(np.uint8))
        words, failed = packed_words(tiles, count), outcomes[:count] == kernels.UNSOLVED
        slow = np.flatnonzero(outcomes == kernels.PUT_OFF)
        if len(slow):
            messages[slow], words[slow], failed[slow] = self._min_sum(levels[slow])
        return messages, words, failed

    @property
    def _structure(self) -> tuple[Indices, Indices, Indices, int]:
        return self.graph.ends, self.graph.variables, self.wiring.information, self._iterations

    def _looks_easy(self, words: Bytes) -> Flags:
        """Whether a word violates fewer checks than it would at 60% of Shannon's limit."""
        ends = self.graph.ends
        running = np.bitwise_xor.accumulate(words.take(self.graph.variables, axis=1), axis=1)
        violated = np.diff(running[:, ends - 1], prepend=np.uint8(0)) != 0
        p, weights = 0.6 * worst_crossover(self.k / self.n), np.diff(ends, prepend=0)
        return np.asarray(violated.sum(axis=1) < ((1 - (1 - 2 * p) ** weights) / 2).sum())

    def _one_by_one(self, ratios: Bytes, decoder: str) -> tuple[Bytes, Flags]:
        words, structure = self._spread(ratios), self._structure
        unsolved = np.empty(len(words), np.uint8)
        messages, work = np.empty(len(self.graph.variables)), np.empty((4, self.graph.size))
        if decoder == "bit-flip":
            kernels.flip_bits(*structure, words, unsolved, work)
        elif decoder == "gallager-a":
            kernels.gallager_a(*structure, words, unsolved, messages, work)
        else:
            rule = kernels.MIN_SUM
            if decoder == "sum-product":
                rule, words = kernels.SUM_PRODUCT, words.clip(-_SUREST, _SUREST)
            settings = rule, self._scales, self._layered
            kernels.propagate_beliefs(*structure, *settings, words, unsolved, messages, work)
        return (words.take(self.wiring.information, axis=1) < 0).view(np.uint8), unsolved > 0

    def _folded(self, ratios: Bytes) -> Bytes:
        """Each word's ratios, with the copies of a bit added up."""
        if (laps := self._laps) == 1:
            return ratios
        whole = np.pad(ratios, ((0, 0), (0, laps * self._design.distinct - self.n)))
        total = whole.reshape(len(ratios), laps, -1).sum(axis=1)
        # Min-sum needs no true scale, and an average never passes for certainty.
        return np.asarray(total if self._decoder == "sum-product" else total / laps)

    def _spread(self, received: Bytes) -> Bytes:
        """From a word's bits, on axis 1, to the graph's, of which the unsent ones are unknown."""
        beliefs = received
        if self._design.sent is not None:
            columns = self._design.sent[: self._design.distinct]
            shape = len(received), self.graph.size, *received.shape[2:]
            beliefs = np.zeros(shape, received.dtype)
            whole = rows if received.ndim == 3 else np.asarray
            whole(beliefs)[:, columns] = whole(received)[:, : len(columns)]
        beliefs[:, self._solution[1]] = CERTAIN
        return beliefs


class Ldpc(SoftStage):
    name = "ldpc"
    summary = "LDPC: wifi, nr, ccsds, dvb-s2, regular, irregular, or h= for any sparse matrix"
    example = "ldpc(wifi,1944,972)"
    parameters = (
        Parameter("family", one_of("wifi", "nr", "ccsds", "dvb-s2", "regular", "irregular"), None),
        Parameter("n", integer_in(2, MAX_SIDE), None),
        Parameter("k", integer_in(1, MAX_SIDE - 1), None),
        Parameter("h", matrices.read, None),
        Parameter("graph", integer_in(1, 2), None),
        Parameter("z", integer_in(2, 384), None),
        Parameter("weight", integer_in(2, 7), 3),
        Parameter("seed", integer_in(0, 2**64 - 1), 0),
        decoders("min-sum", "sum-product", *_HARD_DECODERS),
        Parameter("iterations", integer_in(1, 1000), 50),
        Parameter("scale", number_in(0.1, 1), None),
        Parameter("schedule", one_of("layered", "flooding"), "layered"),
        Parameter("precision", one_of("int8", "float"), "int8"),
        Parameter("rv", integer_in(0, 3), 0),
    )

    def __init__(self, design: LdpcDesign | None = None, **values: Any) -> None:
        """A `design` stands in for the one that the values name."""
        defaults = {parameter.name: parameter.default for parameter in self.parameters}
        for name, families in _ONLY_FOR.items():
            if values[name] != defaults[name] and values["family"] not in families:
                raise ParameterError(name, f"{name} is only for {' and '.join(families)}")
        self.design = design = design or _design(**values)
        if values["decoder"] in _HARD_DECODERS and design.sent is not None:
            raise ParameterError("decoder", "a hard decoder cannot fill in this code's unsent bits")
        settings = (
            values["decoder"],
            _scales(design, **values),
            values["schedule"],
            values["precision"],
        )
        super().__init__(LdpcCode(design, *settings), **values)

    @functools.cached_property
    def decodes_alone(self) -> bool:
        """The checks must lead from the bits that are sent to those that are not."""
        if self.design.sent is None:
            return True
        # Words of zeros would not do: a bit that stays unknown counts as a zero.
        messages = np.random.default_rng(0).integers(0, 256, self.code.k, np.uint8)
        return not self.code.decode(Received(self.code.encode(messages, 8)), 8).changed.any()

    def __str__(self) -> str:
        named = () if self.values["h"] else self.parameters[:3]
        first = [syntax.Parameter(parameter.name, parameter.read) for parameter in named]
        return syntax.spell(self.name, (*first, *self.parameters[3:]), self.values)


def _scales(
    design: LdpcDesign, family: str | None, iterations: int, scale: float | None, **_: Any
) -> Bytes:
    """One for each iteration."""
    scales = np.full(iterations, scale or design.scale or _SCALES.get(family or "", _USUAL_SCALE))
    if scale is None:
        # Weakened answers can leave a few bits stuck for good; the last fifth tries full strength.
        scales[iterations - iterations // 5 :] = 1
    return scales


def _design(
    family: str | None, n: int | None, k: int | None, h: Matrix | None, **values: Any
) -> LdpcDesign:
    if h is not None:
        if family or n or k:
            raise ParameterError("h", "give either a family with n and k, or h=")
        return _from_matrix(h)
    if family is None or n is None or k is None:
        raise ParameterError("", f"give a family, n and k, as in {Ldpc.example}, or else h=")
    if k >= n:
        raise ParameterError("k", "k must be less than n, to leave room for parity")
    match family:
        case "wifi":
            return ldpc_standards.wifi(n, k)
        case "nr":
            lifting = ldpc_standards.nr_lifting(n, k, values["graph"], values["z"])
            return ldpc_standards.nr(n, k, *lifting, values["rv"])
        case "ccsds":
            return ldpc_standards.ccsds(n, k)
        case "dvb-s2":
            return DvbS2(n, k).design
        case "regular":
            return ldpc_random.regular(n, k, values["weight"], values["seed"])
    return ldpc_random.irregular(n, k, values["seed"])


def _from_matrix(h: Matrix) -> LdpcDesign:
    """Only its rank can say what k is, so this one is solved at once."""
    if len(h.ones) > MAX_EDGES:
        raise ParameterError("h", f"it has {len(h.ones):,} ones, and the limit is {MAX_EDGES:,}")
    graph = Graph.of(h)
    if not len(h.ones) or len((solution := graph.solve())[0]) == h.columns:
        raise ParameterError("h", f"a code needs a rank from 1 to {h.columns - 1}")
    return LdpcDesign(
        h.columns,
        h.columns - len(solution[0]),
        len(h.ones),
        lambda: graph,
        encoder=lambda: solution,
    )
