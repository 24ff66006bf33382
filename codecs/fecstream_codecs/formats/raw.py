"""Raw mode: the stages' output and nothing else."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fecstream_codecs.base.buffers import Bytes, round_up
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.codes.binary.extended import with_pairs_joined
from fecstream_codecs.formats.portions import Engine, Portion
from fecstream_codecs.formats.symbols import SymbolReader, UnpackedBitsWatch
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_codecs.stages.chain import Chain
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.stage import Stage
from fecstream_codecs.stages.streams import Backlog

if TYPE_CHECKING:
    from fecstream_codecs.formats.receiver.layout import FrameFormat

# How much coded data passes through the stages at once: about what the cache holds.
_SLICE = 1024 * 1024
# The same with soft values, which take up to 32 times the memory.
_SOFT_SLICE = 160 * 1024
# A portion with more runs of lost bytes than this reports one range that covers them all.
_MAX_RUNS = 1000


def _chain(pipeline: ParsedPipeline) -> Chain:
    if not pipeline.stages:
        raise PipelineError("raw mode writes no frames, so it needs a stage besides frame")
    return Chain(with_pairs_joined(pipeline.stages), full_depth=False)


def _frame_layout(pipeline: ParsedPipeline) -> "FrameFormat | None":
    if not any(stage.name == "sync" for stage in pipeline.stages):
        return None
    from fecstream_codecs.formats.receiver.layout import layout_of  # Most runs need none of it.

    return layout_of(pipeline)


def _cuts(size: int, stage: Stage, block: int, wanted: int) -> Iterator[slice]:
    """`block` is what one of the stage's blocks takes of the input."""
    step = block * stage.whole_tiles(wanted // block)
    return (slice(start, start + step) for start in range(0, size, step))


class RawEncoder:
    def __init__(self, pipeline: ParsedPipeline) -> None:
        self._chain = _chain(pipeline)
        self._streams = [stage.encoding_stream() for stage in self._chain.stages]
        self._slice, self._size = int(_SLICE * pipeline.rate), 0
        self._frames = _frame_layout(pipeline)

    def feed(self, data: Bytes) -> Iterator[Portion]:
        if self._frames:  # At once, so that a chunk which is refused has no effect.
            self._frames.marker.check_data(data, self._size)
        return self._feed(data)

    def _feed(self, data: Bytes) -> Iterator[Portion]:
        self._size += len(data)
        first = self._chain.stages[0]
        for cut in _cuts(len(data), first, first.block, self._slice):
            yield self._encode(data[cut], last=False)

    def flush(self) -> Iterator[Portion]:
        # Whole words are already out, and a short one would put the decoder out of step.
        return iter(())

    def finish(self) -> Iterator[Portion]:
        # A decoder assumes the longest data that fits, so make that true with zeros.
        longest = self._size
        if self._frames:
            longest = round_up(self._size, self._frames.outer.size)
        elif any(stage.pads for stage in self._chain.stages):
            longest = self._chain.largest_input(self._chain.coded_size(self._size))
        yield self._encode(np.zeros(longest - self._size, np.uint8), last=True)

    def _encode(self, data: Bytes, last: bool) -> Portion:
        started = time.perf_counter()
        for stream in self._streams:
            data = stream.finish(data) if last else stream.push(data)
        return Portion(data, seconds=time.perf_counter() - started if len(data) else 0.0)


class RawDecoder:
    def __init__(self, pipeline: ParsedPipeline) -> None:
        self._chain = _chain(pipeline)
        self._streams = [s.decoding_stream(i > 0) for i, s in enumerate(self._chain.stages)]
        self._guesses = self._chain.guesses()
        self._received = self._decoded = 0
        self._watch = UnpackedBitsWatch(None)

    def feed(self, data: Bytes) -> Iterator[Portion]:
        self._watch.see(data)
        return self.feed_received(Received(data))

    def feed_received(self, received: Received) -> Iterator[Portion]:
        self._received += len(received)
        last = self._chain.stages[-1]
        for cut in _cuts(len(received), last, last.coded_block, _SLICE):
            yield self._decode(received[cut], None)

    def flush(self) -> Iterator[Portion]:
        return iter(())

    def finish(self) -> Iterator[Portion]:
        self._watch.finish()
        sizes = self._chain.sizes(self._chain.largest_input(self._received))
        yield self._decode(Received.nothing(), sizes)
        if sizes[-1] != self._received and not self._chain.stages[-1].is_open:
            lost = [(self._decoded, UNKNOWN_END)]
            yield Portion(report=Report(verified=False, lost_ranges=lost, truncated=True))

    def _decode(self, received: Received, final_sizes: list[int] | None) -> Portion:
        started, report = time.perf_counter(), Report(verified=False)
        for index in reversed(range(len(self._streams))):
            stream, received = self._streams[index], replace(received, guessed=self._guesses[index])
            received, tally = (
                stream.finish(received, final_sizes[index])
                if final_sizes
                else stream.push(received)
            )
            self._chain.count(report, self._chain.stages[index], tally)
        if received.erasures is not None:
            for start, end in _runs(received.erasures):
                report.lose(self._decoded + start, self._decoded + end)
        self._decoded += len(received)
        seconds = time.perf_counter() - started if len(received) else 0.0
        return Portion(received.data, report=report, seconds=seconds)


class SoftDecoder(RawDecoder):
    """Its input is a value for each coded bit."""

    def __init__(self, pipeline: ParsedPipeline, soft: str) -> None:
        super().__init__(pipeline)
        self._reader, self._watch = SymbolReader(soft), UnpackedBitsWatch(soft)
        self._byte, self._is_hard = int(8 * self._reader.bytes_per_symbol), soft == "bits"
        self._backlog = Backlog(self._byte)

    def feed(self, data: Bytes) -> Iterator[Portion]:
        self._watch.see(data)
        last = self._chain.stages[-1]
        for cut in _cuts(len(data), last, self._byte * last.coded_block, self._byte * _SOFT_SLICE):
            yield from self._feed_values(self._backlog.whole_blocks(Received(data[cut])).data)

    def finish(self) -> Iterator[Portion]:
        rest = self._feed_values(self._backlog.everything(Received.nothing()).data)
        self._reader.finish()
        yield from rest
        yield from super().finish()

    def _feed_values(self, data: Bytes) -> Iterator[Portion]:
        received = Received.from_ratios(self._reader.ratios(data))
        return self.feed_received(received.hard() if self._is_hard else received)


def raw_decoder(pipeline: ParsedPipeline, soft: str | None) -> Engine:
    if layout := _frame_layout(pipeline):
        from fecstream_codecs.formats.receiver.receiver import Receiver

        return Receiver(layout, soft)
    return SoftDecoder(pipeline, soft) if soft else RawDecoder(pipeline)


def _runs(flags: Bytes) -> list[list[int]]:
    edges = np.flatnonzero(np.diff(flags != 0, prepend=False, append=False))
    runs: list[list[int]] = (
        (edges[[0, -1]] if len(edges) > 2 * _MAX_RUNS else edges).reshape(-1, 2).tolist()
    )
    return runs
