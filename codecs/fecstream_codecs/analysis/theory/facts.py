"""Everything that theory says about a pipeline, gathered in one record."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

from fecstream_codecs.algebra.polynomials import spell
from fecstream_codecs.analysis.medium import Medium, shannon_limit_db
from fecstream_codecs.analysis.theory import cyclic_codes, guarantees, word_errors
from fecstream_codecs.analysis.theory.block_code import BlockCode, depth_of
from fecstream_codecs.analysis.theory.bounds import Bounds, bounds
from fecstream_codecs.analysis.theory.container import Container
from fecstream_codecs.analysis.theory.weights import least_weight
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.codes.binary.cyclic import CyclicCode
from fecstream_codecs.framing.crc import Crc
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_codecs.stages.stage import FixedBlockStage

_MOST_MATRIX_ENTRIES = 2**16
_LONGEST_ARRAYED, _MOST_TABLE_BITS, _LONGEST_TABLED = 10, 12, 128


@dataclass
class Analysis:
    """None stands for what does not apply or is unknown, and `omitted` says what was too large.

    Distances and weights count symbols. Matrices are lists of rows.
    """

    pipeline: str
    rate: float
    d_lower_bound: int
    burst_bits: int
    """A lower bound on the longest burst that raw mode always corrects."""
    latency_bytes: int
    overhead: float | None = None
    """That of a container of 1 GiB."""
    group_bytes: int | None = None
    """The data in a group, and so the container's latency."""
    hole_bytes: int | None = None
    """A lower bound on the longest hole that a container's group always survives."""
    memory_bytes: int | None = None
    """An estimate, for decoding a container on one thread."""

    n: int | None = None
    k: int | None = None
    symbol_bits: int | None = None
    d_min: int | None = None
    d_upper_bound: int | None = None
    free_distance: int | None = None
    corrects: int | None = None
    """The errors in a word that the decoder always corrects."""
    detects: int | None = None
    """Those always detected if none are corrected; a lower bound unless `d_min` is known."""
    detects_while_correcting: int | None = None
    burst_capability: int | None = None
    """The longest burst that a cyclic code corrects with decoder=burst."""
    burst_detected: int | None = None
    perfect: bool | None = None
    quasi_perfect: bool | None = None
    mds: bool | None = None
    covering_radius: int | None = None
    bounds: Bounds | None = None
    weights: list[int] | None = None
    weights_method: str | None = None
    dual: dict[str, Any] | None = None
    """Its n, k, d_min and weights. H generates it, and G checks it."""
    generator: list[list[int]] | None = None
    parity_check: list[list[int]] | None = None
    standard_array: list[list[str]] | None = None
    syndromes: dict[str, str] | None = None
    """The coset leader of each syndrome."""

    channel: str | None = None
    capacity: float | None = None
    gap: float | None = None
    """Capacity less rate."""
    hard_capacity: float | None = None
    """What hard decisions leave of a Gaussian channel's capacity."""
    shannon_limit_db: float | None = None
    gap_db: float | None = None
    p_undetected: float | None = None
    p_uncorrected: float | None = None
    p_miscorrected: float | None = None
    kinds: dict[str, str] = field(default_factory=dict)
    """For the capacity, the gap and each probability: `exact`, `upper bound` or `estimate`."""
    omitted: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        limits = self.bounds and dataclasses.asdict(self.bounds)
        return vars(self) | {"bounds": limits}


@dataclass(frozen=True)
class CyclicCodes:
    n: int
    factors: list[str]
    """The irreducible factors of x^n + 1, each as often as it divides."""
    count: int
    codes: list[cyclic_codes.CyclicEntry]
    """All `count` of them, or the first few of each dimension."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return dataclasses.asdict(self)


def analyze_length(n: int) -> CyclicCodes:
    factors = [spell(factor) for factor in cyclic_codes.factors(n)]
    return CyclicCodes(n, factors, cyclic_codes.count(n), cyclic_codes.listed(n))


def analyze(pipeline: ParsedPipeline, channel: str | None) -> Analysis:
    stages = pipeline.stages
    medium = None if channel is None else Medium.parse(channel, pipeline.rate)
    facts = Analysis(
        str(pipeline),
        pipeline.rate,
        guarantees.distance_bound(stages),
        guarantees.longest_burst(stages),
        guarantees.latency(stages),
    )
    _add_container(facts, pipeline)
    if lone := guarantees.lone_code(stages):
        _add_distances(facts, lone[0])
        _add_weights(facts, lone[0])
        if isinstance(stages[0], Crc):
            # Each factor x of the polynomial costs a bit.
            poly = stages[0].model.poly
            facts.burst_detected = lone[0].r + 1 - (poly & -poly).bit_length() if poly else 0
        else:
            _add_tables(facts, lone[0])
    elif len(stages) == 1 and isinstance(stage := stages[0], FixedBlockStage):
        facts.n, facts.k, facts.symbol_bits = stage.coded_block, stage.block, stage.symbol_bits
        facts.d_min = facts.d_upper_bound = stage.distance
        facts.detects = stage.distance - 1
    elif len(stages) == 1:
        facts.free_distance = getattr(stages[0], "free_distance", None)
        if isinstance(stages[0], Crc):
            facts.omitted["weights"] = "a CRC is analyzed for blocks of less than 16 KiB"
    if medium:
        facts.channel = channel
        _add_capacity(facts, medium)
        _add_chances(facts, medium, lone)
    return facts


def _add_container(facts: Analysis, pipeline: ParsedPipeline) -> None:
    try:
        container = Container(pipeline)
    except FecError as problem:
        facts.omitted["container"] = str(problem)
        return
    facts.overhead, facts.memory_bytes = container.overhead(2**30), container.memory
    facts.group_bytes = container.layout.descriptor.group_size
    match pipeline.stages:
        case [stage] if stage.name == "rs" and stage.symbol_bits == 8 and stage.corrects:
            rows, rest = divmod(depth_of(stage), container.layout.descriptor.frame_size)
            if not rest:  # Each frame erases at most one symbol of a word.
                parity = (stage.coded_block - stage.block) // depth_of(stage)
                facts.hole_bytes = (parity * rows - 1) * container.layout.stride + 1


def _add_distances(facts: Analysis, code: BlockCode) -> None:
    least, most = code.distance
    facts.n, facts.k, facts.symbol_bits = code.n, code.k, code.code.bits
    facts.d_lower_bound, facts.d_upper_bound = least, most
    facts.corrects, facts.detects = code.radius, least - 1
    if code.decoder not in ("complete", "burst") and not code.soft:
        facts.detects_while_correcting = least - 1 - code.radius
    if least == most:
        facts.d_min = least
    else:
        facts.omitted["d_min"] = "finding it takes a search of the whole code or its dual"
    facts.bounds = bounds(code.n, code.k, code.q)
    facts.mds = None if least < most == code.r + 1 else least == code.r + 1
    facts.covering_radius = code.covering_radius
    facts.perfect, facts.quasi_perfect = code.covers_within(0), code.covers_within(1)
    if isinstance(code.code, CyclicCode):
        facts.burst_capability, facts.burst_detected = code.code.burst, code.r


def _add_weights(facts: Analysis, code: BlockCode) -> None:
    facts.weights, dual = code.weights, code.dual_weights
    distance = code.k + 1 if code.q > 2 else dual and code.r and least_weight(dual)
    facts.dual = {"n": code.n, "k": code.r, "d_min": distance or None, "weights": dual}
    if facts.weights:
        facts.weights_method = code.method
    elif code.method:
        facts.omitted["weights"] = f"its {code.n + 1:,} counts have too many digits to list"
    else:
        facts.omitted["weights"] = f"the code has 2^{code.k} words and its dual has 2^{code.r}"


def _add_tables(facts: Analysis, code: BlockCode) -> None:
    most = f"more than {_MOST_MATRIX_ENTRIES:,} entries"
    if code.k * code.n <= _MOST_MATRIX_ENTRIES:
        facts.generator = code.generator().tolist()
    else:
        facts.omitted["generator"] = f"G has {most}; fecstream.Code gives it"
    if code.r * code.n <= _MOST_MATRIX_ENTRIES and (facts.generator or not code.soft):
        facts.parity_check = code.shown_checks.tolist()
    else:
        facts.omitted["parity_check"] = f"H has {most}; fecstream.Code gives it"
    if code.q > 2:
        return
    if code.r <= _MOST_TABLE_BITS and code.n <= _LONGEST_TABLED:
        facts.syndromes = {_digits(s): _digits(leader) for s, leader in code.syndrome_table()}
    else:
        limit = f"{_MOST_TABLE_BITS} parity bits and n = {_LONGEST_TABLED}"
        facts.omitted["syndromes"] = f"the table is given for up to {limit}"
    if code.n <= _LONGEST_ARRAYED:
        facts.standard_array = [list(map(_digits, row)) for row in code.standard_array()]
    else:
        facts.omitted["standard_array"] = f"it has 2^{code.n} words; the limit is 2^10"


def _digits(bits: Bytes) -> str:
    return "".join(map(str, bits.tolist()))


def _add_capacity(facts: Analysis, medium: Medium) -> None:
    facts.capacity = medium.capacity(soft=True)
    facts.gap = facts.capacity - facts.rate
    kind = "exact" if medium.has_exact_capacity(soft=True) else "upper bound"
    facts.kinds |= {"capacity": kind, "gap": kind}
    if medium.snrs:
        facts.hard_capacity = medium.capacity(soft=False)
        facts.kinds["hard_capacity"] = "exact" if medium.memoryless else "upper bound"
    if medium == Medium(snrs=medium.snrs[:1]) and medium.snrs and facts.rate < 1:
        facts.shannon_limit_db = shannon_limit_db(facts.rate)
        facts.gap_db = 10 * math.log10(medium.snrs[0] / facts.rate) - facts.shannon_limit_db


def _add_chances(facts: Analysis, medium: Medium, lone: tuple[BlockCode, int] | None) -> None:
    chances = {}
    if lone:
        chances = {
            "p_undetected": word_errors.undetected(lone[0], medium),
            "p_uncorrected": word_errors.uncorrected(lone[0], medium, lone[1]),
            "p_miscorrected": word_errors.miscorrected(lone[0], medium),
        }
    for name in "p_undetected", "p_uncorrected", "p_miscorrected":
        if chance := chances.get(name):
            setattr(facts, name, chance.value)
            facts.kinds[name] = chance.kind
        else:
            facts.omitted[name] = "no formula fits this pipeline and channel; simulate measures it"
