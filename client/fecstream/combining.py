"""Hybrid ARQ: decoding several attempts at one message together."""

import copy
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fecstream.incremental import Pipeline
from fecstream.interface import PipelineLike, Recovered
from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, soft_bytes
from fecstream_codecs.base.errors import PipelineError, check_soft, releasing_buffers
from fecstream_codecs.base.output import joined
from fecstream_codecs.base.report import Report
from fecstream_codecs.codes.soft.redundancy_versions import merged
from fecstream_codecs.formats.raw import SoftDecoder
from fecstream_codecs.formats.symbols import SymbolReader
from fecstream_codecs.stages.chain import Chain
from fecstream_codecs.stages.received import CERTAIN, Received
from fecstream_codecs.stages.stage import Stage

# Sums that are typically larger than this are scaled down to it, or they would all seem certain.
_TYPICAL_AT_MOST = CERTAIN / 4


class _Attempt(NamedTuple):
    stages: tuple[Stage, ...]
    ratios: Bytes


@releasing_buffers
def combine(
    attempts: Iterable[tuple[PipelineLike, Buffer]], soft: str | None = "float32"
) -> Recovered:
    """Like `recover` in raw mode, from several `(pipeline, soft values)` of one message.

    The values that stand for the same bit are added up, so give them all the same scale. The
    pipelines may differ in the `n` and `rv` of a last code that is `ldpc(nr,…)`, and in the
    interleavers and scramblers that follow their last code. With `soft=None`, bits are packed.

    >>> import numpy as np
    >>> random, attempts = np.random.default_rng(1), []
    >>> for rv in 0, 2, 3:
    ...     pipeline = f"ldpc(nr,200,128,rv={rv})"
    ...     coded = fecstream.encode(b"third time lucky", pipeline, raw=True)
    ...     signal = 1 - 2.0 * np.unpackbits(np.frombuffer(coded, np.uint8))
    ...     attempts.append((pipeline, random.normal(signal, 1.15)))
    >>> [fecstream.combine([attempt]).report.status for attempt in attempts]
    ['lost', 'lost', 'lost']
    >>> fecstream.combine(attempts).data
    b'third time lucky'
    """
    check_soft(soft, raw=True)
    pairs = [_pair(attempt) for attempt in attempts]
    if not pairs:
        raise PipelineError("give at least one attempt, as a pair (pipeline, soft values)")
    read = [_Attempt(pipeline.stages, _ratios(values, soft)) for pipeline, values in pairs]
    if len({_text(attempt.stages) for attempt in read}) > 1:
        read = list(map(_at_last_code, read))
    pipeline = copy.copy(pairs[0][0])  # No text names a code that was merged from several.
    with np.errstate(invalid="ignore", over="ignore"):
        pipeline.stages, total = _added(read)
    total[np.isnan(total)] = 0  # Two attempts were certain, and disagreed.
    sizes = abs(total[np.isfinite(total) & (total != 0)])
    if len(sizes) and (typical := np.median(sizes)) > _TYPICAL_AT_MOST:
        total *= _TYPICAL_AT_MOST / typical
    decoder, report = SoftDecoder(pipeline, "float32"), Report(verified=False)
    portions = [*decoder.feed(as_bytes(total)), *decoder.finish()]
    for portion in portions:
        report.add(portion.report or Report())
    return Recovered(joined(portion.data for portion in portions), report)


def _pair(attempt: tuple[PipelineLike, Buffer]) -> tuple[Pipeline, Buffer]:
    if not isinstance(attempt, tuple | list) or len(attempt) != 2:
        raise TypeError("give a list of attempts, each a pair (pipeline, soft values)")
    return Pipeline(attempt[0]), attempt[1]


def _ratios(values: Buffer, soft: str | None) -> Bytes:
    reader = SymbolReader(soft)
    ratios = reader.ratios(soft_bytes(values, soft))
    reader.finish()
    return Received.from_ratios(ratios).ratios(CERTAIN)


def _text(stages: Sequence[Stage]) -> str:
    return " | ".join(map(str, stages))


def _at_last_code(attempt: _Attempt) -> _Attempt:
    """Undo the stages that only move or mask the last code's bits."""
    stages, ratios = attempt
    codes = max((i + 1 for i, stage in enumerate(stages) if stage.has_words), default=0)
    if not codes:
        raise PipelineError("attempts with different pipelines must each have a code")
    chain, received = Chain(stages, full_depth=False), Received.from_ratios(ratios)
    sizes = chain.sizes(chain.largest_input(len(received)))
    if sizes[-1] != len(received):
        raise PipelineError(
            f"an attempt with {_text(stages)} has {len(ratios):,} values, which is no whole "
            f"message; the nearest below is {8 * sizes[-1]:,}. Use 0 for a value that is missing"
        )
    received = Chain(stages[codes:], full_depth=False).decode(received, sizes[codes])[0]
    return _Attempt(stages[:codes], received.ratios(1))


def _added(attempts: Sequence[_Attempt]) -> _Attempt:
    stages, lengths = attempts[0].stages, {len(attempt.ratios) for attempt in attempts}
    if len({_text(attempt.stages) for attempt in attempts}) == 1:
        if len(lengths) > 1:
            raise PipelineError(
                f"attempts with the same code must be equally long, but these have from "
                f"{min(lengths):,} to {max(lengths):,} values. Use 0 for a value that is missing"
            )
        total = np.zeros(lengths.pop(), np.float32)
        for attempt in attempts:
            total += attempt.ratios
        return _Attempt(stages, total)
    if len({_text(attempt.stages[:-1]) for attempt in attempts}) > 1:
        raise PipelineError("the attempts must have the same stages before their last code")
    code, ratios = merged([(attempt.stages[-1], attempt.ratios) for attempt in attempts])
    return _Attempt((*stages[:-1], code), ratios)
