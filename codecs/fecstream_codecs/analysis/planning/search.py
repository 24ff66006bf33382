"""The search for the pipeline with the least overhead that keeps a medium's loss in bounds."""

import bisect
import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from fecstream_codecs.analysis.medium import Medium
from fecstream_codecs.analysis.planning.loss import ROWS, Design, LongCode, Prediction
from fecstream_codecs.analysis.probability import cascade
from fecstream_codecs.base.errors import FormatError, PipelineError
from fecstream_codecs.codes.algebraic.bch import designed_errors as designs
from fecstream_codecs.codes.algebraic.reed_solomon import MAX_PARITY
from fecstream_codecs.pipeline.parser import MAX_EXPANSION, ParsedPipeline

MIB = 1024 * 1024
_DEPTHS = [4096 << doublings for doublings in range(7)]
_SMALL_FRAMES = 1024, 256, 64
_REPEATS = 1, 3, 5, 9, 15, 31
_INNER_FAILURES = 1e-3, 1e-6
# An inner code this strong all but never takes noise for another word.
_LEAST_INNER_POWER = 24
_RUNNERS_UP = 4


@dataclass(frozen=True)
class Candidate:
    pipeline: str
    overhead: float
    loss: float
    """An upper bound."""
    group_bytes: int
    memory_bytes: int
    """An estimate, for decoding on one thread."""
    work_seconds: float
    """An estimate of the most that decoding all the data can take on one thread."""


@dataclass(frozen=True)
class Plan:
    """The fields of the best Candidate are None if no pipeline will do; `verdict` says why."""

    channel: str
    target: float
    size: int
    capacity: float
    capacity_kind: str
    """`exact` or `upper bound`."""
    verdict: str
    pipeline: str | None = None
    overhead: float | None = None
    loss: float | None = None
    group_bytes: int | None = None
    memory_bytes: int | None = None
    work_seconds: float | None = None
    runners_up: list[Candidate] = field(default_factory=list)
    evidence: list[str] = field(default_factory=list)
    """What an estimated channel rests on."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return dataclasses.asdict(self) | {"loss_kind": "upper bound"}


@dataclass(frozen=True)
class Needs:
    loss: float
    size: int
    memory: int | None
    overhead: float | None

    def __post_init__(self) -> None:
        if not 0 < self.loss < 1:
            raise ValueError(f"loss is a probability between 0 and 1, not {self.loss:g}")
        if not 2 * MIB <= self.size <= 2**70:
            raise ValueError("size must be from 2 MiB to 2^70; less data gets shallower codes")
        if self.overhead is not None and not self.overhead >= 0:
            raise ValueError(f"overhead must be 0 or more, not {self.overhead:g}")


def plan(channel: str, needs: Needs) -> Plan:
    medium = Medium.parse(channel)
    capacity = medium.capacity(soft=False)
    # A file cannot say which bytes are erased, so it carries less than an erasure channel.
    exact = medium.has_exact_capacity(soft=False) and not medium.erasures
    outline = channel, needs.loss, needs.size, capacity, "exact" if exact else "upper bound"
    limit = f"the channel's capacity is {'' if exact else 'at most '}{capacity:.3g}"
    if capacity * MAX_EXPANSION <= 1:
        return Plan(*outline, f"{limit}, which rules out every pipeline")
    floor = f"{limit}, so no code can do with less than {1 / capacity - 1:.2%} overhead"
    if needs.overhead is not None and capacity * (1 + needs.overhead) < 1:
        return Plan(*outline, f"{floor}: that rules out {needs.overhead:.2%}")

    ranked = _ranked(medium, needs)
    if not ranked:
        within = " in that memory" if needs.memory is not None else ""
        return Plan(*outline, f"no pipeline can be shown to meet the target{within}; {floor}")
    if needs.overhead is not None and ranked[0].overhead > needs.overhead:
        verdict = f"the cheapest pipeline that meets the target takes {ranked[0].overhead:.2%}"
        return Plan(*outline, f"{verdict}; {floor}", runners_up=ranked[:_RUNNERS_UP])
    return Plan(*outline, floor, **vars(ranked[0]), runners_up=ranked[1 : 1 + _RUNNERS_UP])


def _ranked(medium: Medium, needs: Needs) -> list[Candidate]:
    """By overhead. A dearer one stays if it halves the memory or the work of each cheaper one."""
    found = (_weakest(series, medium, needs) for series in _all_series(medium))
    kept: list[Candidate] = []
    # Overheads within a hundredth of a per cent tie, and then the lighter pipeline wins.
    ordered = sorted(filter(None, found), key=lambda c: (round(c.overhead, 4), c.memory_bytes))
    ordered = [candidate for candidate in ordered if candidate.overhead >= ordered[0].overhead]
    for new in ordered:
        if all(
            2 * new.memory_bytes <= old.memory_bytes or 2 * new.work_seconds <= old.work_seconds
            for old in kept
        ):
            kept.append(new)
    while len(kept) > 1 + _RUNNERS_UP:  # The last is the lightest, which is worth showing.
        del kept[-2]
    spare = [candidate for candidate in ordered if candidate not in kept]
    return sorted(kept + spare[: max(0, 3 - len(kept))], key=ordered.index)


def _weakest(series: list[Design], medium: Medium, needs: Needs) -> Candidate | None:
    """The first that meets the target, among designs that grow stronger."""
    # A group has at least `depth` bytes of data, and ROWS times that once coded.
    if series[0].depth > needs.size or ROWS * series[0].depth > (needs.memory or math.inf):
        return None
    predictions: dict[int, tuple[Prediction, float] | None] = {}

    def is_enough(index: int) -> bool:
        try:
            prediction = Prediction(series[index], medium)
        except (PipelineError, FormatError):  # Past a limit, as all stronger ones are.
            predictions[index] = None
            return True
        predictions[index] = prediction, (loss := prediction.loss(needs.size))
        return loss <= needs.loss

    if not (chosen := predictions.get(_first(len(series), is_enough))):
        return None
    container = chosen[0].container
    if container.group_size > needs.size:
        return None
    if needs.memory is not None and container.memory > needs.memory:
        return None
    return Candidate(
        str(ParsedPipeline(container.layout.descriptor.pipeline)),
        container.overhead(needs.size),
        chosen[1],
        container.group_size,
        container.memory,
        container.cost.work_seconds * needs.size / container.group_size,
    )


def _first(count: int, is_enough: Callable[[int], bool]) -> int:
    return bisect.bisect_left(range(count), True, key=is_enough)


def _all_series(medium: Medium) -> Iterator[list[Design]]:
    parities = range(1, ROWS)
    shapes = [(depth, 4096) for depth in _DEPTHS[: 1 if medium.memoryless else None]]
    if not medium.memoryless:
        shapes += [(depth, frame) for depth in _DEPTHS[:3:2] for frame in _SMALL_FRAMES]
    for depth, frame in shapes:
        yield [Design(parity, depth, frame) for parity in parities]
    if medium.memoryless:
        for n in 1023, 4095, 16383, 65535:
            powers = range(1, min(MAX_PARITY, n - 1) // 2 + 1)
            yield [Design(inner=LongCode(n, n - 2 * t, t, bits=16)) for t in powers]
    quiet = medium.bit_errors
    for fade in medium.fades:
        quiet = cascade(quiet, fade.good)
    if medium.erasures or not quiet:
        return
    families = list(_bch_families(quiet))
    if medium.memoryless:
        yield from ([Design(inner=code) for code in family] for family in families)
    for inner in _inner_codes(families, quiet):
        for depth in _DEPTHS[: 1 if medium.memoryless else None : 2]:
            yield [Design(parity, depth, inner=inner) for parity in parities]


def _bch_families(bit_errors: float) -> Iterator[list[LongCode]]:
    """One for each field and number of repeats. Shortening leaves whole bytes in a message."""
    for repeats in _REPEATS if bit_errors > 0.03 else (1,):
        for m in range(10, 17):
            sizes = [(r, t, (2**m - 1 - r) // 8 * 8) for r, t in designs(m).items()]
            family = [LongCode(k + r, k, t, repeats=repeats) for r, t, k in sizes if k > 0]
            if family[-1].failure(bit_errors) < max(_INNER_FAILURES):
                yield family


def _inner_codes(families: list[list[LongCode]], bit_errors: float) -> set[LongCode]:
    """For each share of failures left to the outer code, the code with the highest rate."""
    chosen = set()
    for failures in _INNER_FAILURES:
        fitting = []
        for family in families:
            usable = [c for c in family if c.t >= _LEAST_INNER_POWER and c.k <= 8 * _DEPTHS[0]]
            fitting += _first_within(usable, bit_errors, failures)
        if fitting:
            chosen.add(max(fitting, key=lambda code: code.k / code.word_bits))
    return chosen


def _first_within(codes: list[LongCode], bit_errors: float, failures: float) -> list[LongCode]:
    at = _first(len(codes), lambda index: codes[index].failure(bit_errors) <= failures)
    return codes[at : at + 1]
