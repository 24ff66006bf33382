"""Error rates by experiment: batches on every core, until there are enough errors or words."""

import dataclasses
import functools
import math
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from fecstream_codecs.analysis.medium import Medium
from fecstream_codecs.analysis.probability import Interval, wilson_interval
from fecstream_codecs.analysis.simulation.batches import (
    ContainerTrials,
    Errors,
    RawTrials,
    Trials,
    Words,
)
from fecstream_codecs.analysis.theory import guarantees, word_errors
from fecstream_codecs.base import quantities, syntax
from fecstream_codecs.base.buffers import ceil_div
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.framing.crc import Crc
from fecstream_codecs.pipeline.parser import ParsedPipeline

MAX_POINTS = MAX_RETRANSMIT = 1000
# Unless told otherwise, a point ends after about this much data or this much estimated work.
_MOST_DATA, _MOST_NANOSECONDS = 256 * 1024 * 1024, 3e10
_RANGE = re.compile(r"([^:]+):([^:]+):(x?)([^:]+)")

Progress = Callable[[str, str, float], None]
"""Told a pipeline, a channel, and the share of that point that is done."""


@dataclass(frozen=True)
class Point:
    """One pipeline on one channel. A word is a message of the outermost code."""

    pipeline: str
    channel: str
    seed: int
    container: bool
    rate: float
    word_bits: int
    words: int
    word_errors: int
    """The failures and the miscorrections."""
    failures: int
    """Words that the decoder gave up on, whether or not their message was hit."""
    miscorrections: int
    """Words that came out wrong without complaint."""
    bit_errors: int
    fer: float
    fer_interval: Interval
    ber: float
    ber_interval: Interval
    """Both intervals are at 95%, and allow for errors that come together."""
    theory: float | None
    """The exact `fer`, where a formula gives it."""
    retransmit: int
    """How many more times a word that fails may be sent. Errors are those left after that."""
    throughput: float
    """The data bits delivered in words that are right, for each bit sent."""
    attempts: float
    """How often a word was sent, on average."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return dataclasses.asdict(self)


@dataclass(frozen=True)
class Experiment:
    words: int | None
    errors: int
    seed: int
    container: bool
    threads: int
    retransmit: int = 0

    def __post_init__(self) -> None:
        if self.words is not None and self.words < 1:
            raise ValueError(f"words must be 1 or more, not {self.words}")
        if min(self.errors, self.seed) < 0:
            raise ValueError("errors and seed must be 0 or more")
        if not 0 <= operator.index(self.retransmit) <= MAX_RETRANSMIT:
            raise ValueError(f"retransmit must be from 0 to {MAX_RETRANSMIT:,}")

    def measure(
        self, pipeline: ParsedPipeline, channel: str, progress: Progress | None = None
    ) -> Point:
        """The result does not depend on the threads: batches are seeded and counted in order."""
        medium = Medium.parse(channel, pipeline.rate)
        # Raw mode cannot find its place again after a slip.
        container = self.container or bool(medium.slips)
        most = self.words or ceil_div(_usual_words(pipeline), 1 + self.retransmit)
        trials = (ContainerTrials if container else RawTrials)(pipeline, channel, self.seed, most)
        total = Errors()
        for batch in self._batches(trials, most):
            total += batch
            # Errors that come together are worth less as evidence.
            evidence = total.word_errors / _word_inflation(total)
            done = max(total.words / most, self.errors and evidence / self.errors)
            if progress:
                progress(str(pipeline), channel, min(1.0, done))
            if done >= 1:
                break
        bits, sent = trials.words.bits, total.words + total.repeats
        return Point(
            str(pipeline),
            channel,
            self.seed,
            container,
            pipeline.rate,
            bits,
            total.words,
            total.word_errors,
            total.word_errors - total.miscorrections,
            total.miscorrections,
            total.bit_errors,
            total.word_errors / total.words,
            _interval(total.word_errors, total.words, _word_inflation(total)),
            total.bit_errors / (total.words * bits),
            _interval(total.bit_errors, total.words * bits, _bit_inflation(total, bits)),
            None if container else theory(pipeline, channel, self.retransmit),
            self.retransmit,
            trials.rate * (total.words - total.word_errors) / sent,
            sent / total.words,
        )

    def _batches(self, trials: Trials, most: int) -> Iterator[Errors]:
        workers = OrderedWorkers[Errors](self.threads)
        for index, first in enumerate(range(0, most, trials.batch)):
            count = min(trials.batch, most - first)
            job = functools.partial(trials.run, index, count, self.retransmit)
            if index:
                yield from workers.submit(job, trials.batch * trials.words.bits // 8)
            else:  # It builds the tables, and at a noisy point it is all that is needed.
                yield job()
        yield from workers.drain()


def _usual_words(pipeline: ParsedPipeline) -> int:
    work = sum(stage.work for stage in pipeline.stages) / pipeline.rate
    return max(
        1, int(8 * min(_MOST_DATA, _MOST_NANOSECONDS / (work or 1)) / Words.of(pipeline).bits)
    )


def _word_inflation(total: Errors) -> float:
    return _inflation(total.word_errors, total.word_errors_squared, total.words, total.clusters)


def _bit_inflation(total: Errors, bits: int) -> float:
    return _inflation(
        total.bit_errors, total.bit_errors_squared, total.words * bits, total.clusters
    )


def _inflation(events: int, squares: int, trials: int, clusters: int) -> float:
    """The variance of the count, over what it would be if the trials were independent.

    One more cluster, which failed whole, keeps a few that happen to agree from seeming precise.
    Where none has failed, that is all there is to go by.
    """
    size = trials / clusters
    if not 0 < events < trials:
        return size
    scatter = (squares - events**2 / clusters) / (events * (1 - events / trials))
    failed_clusters = events**2 / squares
    return min(size, max(1.0, scatter + squares / events / failed_clusters**2))


def _interval(events: int, trials: int, inflation: float) -> Interval:
    return wilson_interval(events / inflation, trials / inflation)


def theory(pipeline: ParsedPipeline, channel: str, retransmit: int = 0) -> float | None:
    if not (lone := guarantees.lone_code(pipeline.stages)):
        return None
    (code, depth), medium = lone, Medium.parse(channel, pipeline.rate)
    bad = word_errors.uncorrected(code, medium, depth)
    if not bad or bad.kind != "exact":
        return None
    if not retransmit:
        return None if code.code.detects_only else bad.value
    # A word is bad if some attempt passes wrongly, or if the last fails like all before it.
    wrong = word_errors.miscorrected(code, medium)
    is_padded = isinstance(crc := pipeline.stages[0], Crc) and crc.model.width % 8
    if not wrong or wrong.kind != "exact" or is_padded:
        return None
    fails = max(0.0, bad.value - wrong.value)
    return wrong.value * sum(fails**i for i in range(retransmit + 1)) + fails ** (retransmit + 1)


def sweep(channel: str) -> list[str]:
    """Spell out `awgn(2:4:0.5)`, which steps by 0.5, or `bsc(1e-3:1e-1:x10)`, which multiplies."""
    values = [value for call in syntax.parse(channel) for _, value in call.arguments]
    ranges = [value for value in values if ":" in value.text]
    if not ranges:
        return [channel.strip()]
    token = ranges[-1]
    if len(ranges) > 1:
        token.fail("only one value of a channel can be a range")
    if not (match := _RANGE.fullmatch(token.text)):
        token.fail("a range is first:last:step, such as 2:6:0.5, or 1e-3:1e-1:x2 to multiply")
    try:
        first, last, step = (number(match[part]) for part in (1, 2, 4))
        steps = math.log(last / first) / math.log(step) if match[3] else (last - first) / step
    except (ValueError, ZeroDivisionError):
        steps = -1
    if not steps >= 0:
        token.fail("these steps do not lead from the first number to the last")
    if steps >= MAX_POINTS:
        token.fail(f"the limit is {MAX_POINTS:,} points")
    numbers = [
        first * step**i if match[3] else first + step * i for i in range(int(steps + 1e-9) + 1)
    ]
    rounded = [0 if abs(x) < 1e-9 * abs(step) and not match[3] else x for x in numbers]
    return [f"{channel[: token.start]}{x:.12g}{channel[token.end :]}".strip() for x in rounded]


def number(text: str) -> float:
    """Sizes such as 64kib too."""
    try:
        return float(text)
    except ValueError:
        return quantities.integer(text)
