"""Choosing a code with evidence: theory, experiment, and a search for the cheapest pipeline."""

import dataclasses
import os
from collections.abc import Iterable, Iterator
from typing import overload

from fecstream.incremental import Pipeline
from fecstream_codecs.analysis.medium import Medium
from fecstream_codecs.analysis.planning import search
from fecstream_codecs.analysis.planning.search import Plan
from fecstream_codecs.analysis.simulation.experiment import Experiment, Point, Progress, sweep
from fecstream_codecs.analysis.theory import facts
from fecstream_codecs.analysis.theory.facts import Analysis, CyclicCodes
from fecstream_codecs.pipeline import parser as pipelines

PipelineLike = str | pipelines.ParsedPipeline


@overload
def analyze(pipeline: PipelineLike, channel: str | None = None) -> Analysis: ...
@overload
def analyze(*, cyclic: int) -> CyclicCodes: ...
def analyze(
    pipeline: PipelineLike | None = None, channel: str | None = None, *, cyclic: int | None = None
) -> Analysis | CyclicCodes:
    """What theory says about a code or a pipeline, and how it fares on a `channel`.

    With `cyclic`, the cyclic codes of that length instead.

    >>> golay = fecstream.analyze("golay(23,12)", "bsc(0.01)")
    >>> golay.d_min, golay.perfect, golay.weights[7], f"{golay.p_uncorrected:.3g}"
    (7, True, 253, '7.61e-05')
    >>> fecstream.analyze(cyclic=7).factors
    ['x+1', 'x^3+x+1', 'x^3+x^2+1']
    """
    if cyclic is not None and pipeline is None and channel is None:
        return facts.analyze_length(cyclic)
    if cyclic is not None or pipeline is None:
        raise TypeError("give either a pipeline, with a channel if you like, or cyclic=")
    return facts.analyze(Pipeline(pipeline), channel)


def simulate(
    pipelines: PipelineLike | Iterable[PipelineLike],
    channels: str | Iterable[str],
    *,
    words: int | None = None,
    errors: int = 200,
    seed: int = 0,
    container: bool = False,
    retransmit: int = 0,
    threads: int = 0,
    progress: Progress | None = None,
    plot: str | os.PathLike[str] | None = None,
) -> list[Point]:
    """Measure each pipeline on each channel. One value of a channel may be `first:last:step`.

    A point ends at `words`, or after the batch that brings `errors` word errors, unless that is 0.
    With `container`, or on a channel that slips, whole containers are sent. A word that fails is
    sent up to `retransmit` more times. `progress` is told the pipeline, the channel and the share
    done. `plot` names a picture to write.

    >>> points = fecstream.simulate("hamming(7,4)", "bsc(0.02:0.04:0.02)", words=100_000)
    >>> [(point.channel, round(point.fer, 2), round(point.theory, 2)) for point in points]
    [('bsc(0.02)', 0.01, 0.01), ('bsc(0.04)', 0.03, 0.03)]
    """
    experiment = Experiment(words, errors, seed, container, threads, retransmit)
    points = measured(pipelines, channels, experiment, progress)
    if plot is None:
        return list(points)
    from fecstream import plots

    with plots.picture(plot, overwrite=True) as draw:
        draw(results := list(points))
    return results


def measured(
    pipelines: PipelineLike | Iterable[PipelineLike],
    channels: str | Iterable[str],
    experiment: Experiment,
    progress: Progress | None,
) -> Iterator[Point]:
    """Each point as it is finished. All the text is checked before the first begins."""
    parsed = list(map(Pipeline, [pipelines] if isinstance(pipelines, PipelineLike) else pipelines))
    swept = [
        channel
        for text in ([channels] if isinstance(channels, str) else channels)
        for channel in sweep(text)
    ]
    if not (parsed and swept):
        raise ValueError("give at least one pipeline and one channel")
    for channel in swept:
        Medium.parse(channel)
    return (experiment.measure(p, channel, progress) for p in parsed for channel in swept)


def plan(
    channel: str | None = None,
    loss: float = 1e-9,
    *,
    source: str | os.PathLike[str] | None = None,
    size: int = 2**30,
    memory: int | None = None,
    overhead: float | None = None,
) -> Plan:
    """The cheapest pipeline whose container loses any of `size` bytes with at most this chance.

    In place of a `channel`, a `source` shows one: a damaged container, or a server's metrics URL.
    `memory` and `overhead` are the most to spend. If nothing will do, `pipeline` is None.

    >>> best = fecstream.plan("burst(64KiB,every=2MiB)", loss=1e-9, memory=8 * 2**20)
    >>> best.pipeline, f"{best.overhead:.1%}"
    ('rs(255,237,depth=4096) | frame(4096,crc32c)', '8.7%')
    >>> fecstream.plan("bsc(0.5)").verdict
    "the channel's capacity is 0, which rules out every pipeline"
    """
    needs = search.Needs(loss, size, memory, overhead)
    if channel is not None and source is None:
        return search.plan(channel, needs)
    if channel is not None or source is None:
        raise TypeError("give either a channel or source=")
    from fecstream import evidence

    estimate = evidence.estimate(source)
    return dataclasses.replace(search.plan(estimate.channel, needs), evidence=estimate.evidence)
