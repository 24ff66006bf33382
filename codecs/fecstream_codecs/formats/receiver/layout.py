"""How a pipeline with a `sync` stage divides into what codes each frame, and what the stream."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from fecstream_codecs.base.buffers import Bytes, padded
from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.codes.algebraic.reed_solomon import ReedSolomon
from fecstream_codecs.codes.binary.extended import with_pairs_joined
from fecstream_codecs.codes.soft.convolutional import Convolutional
from fecstream_codecs.formats.receiver.markers import DvbMarker, FixedMarker, Marker
from fecstream_codecs.formats.receiver.outer import OuterCode
from fecstream_codecs.framing.nrzm import Nrzm
from fecstream_codecs.framing.scramble import Mask, Scramble
from fecstream_codecs.framing.sync import MAX_FRAME, Pad, Sync
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_codecs.stages.chain import Chain
from fecstream_codecs.stages.stage import Stage, StreamStage

_DVB_STAGES = "scramble(dvb) | rs(204,188) | forney(12,17) | sync(dvb)"
_MOST_BLOCKS_TRIED = 256
Kind = TypeVar("Kind", bound=Stage)


class FrameFormat:
    marker: Marker

    def __init__(self, left: Sequence[Stage], sync: Sync, right: Sequence[Stage]) -> None:
        rest = list(right)
        self.nrzm_outside = bool(_take_last(rest, Nrzm))
        """Whether the symbols themselves are differential."""
        self.conv = _take_last(rest, Convolutional)
        self.nrzm_inside = bool(self.conv and _take_last(rest, Nrzm))
        """Whether the input of the convolutional code is."""
        pad = None if sync.is_dvb else _take_last(rest, Pad)
        covering = None if sync.is_dvb else _take_last(rest, ReedSolomon)
        if rest:
            raise PipelineError(
                f"{rest[-1]} cannot follow sync, as a receiver would not know where it starts; "
                "only rs, pad, nrzm and one conv that is not tail-biting can, in that order"
            )

        if sync.is_dvb:
            if " | ".join(map(str, left)) != _DVB_STAGES.rpartition(" | ")[0] or sync.block != 204:
                raise PipelineError(f"sync(dvb) comes only as the end of {_DVB_STAGES}")
            self.marker, left = DvbMarker(sync, left[0]), left[1:2]
        stages = with_pairs_joined(tuple(left))
        size = _frame_size(Chain(stages, full_depth=False), sync.block)
        chain = Chain((*stages, *_without_marker(covering, sync)), full_depth=False)
        self.outer = OuterCode(chain, size)
        self.is_scrambled = any(isinstance(stage, Scramble) for stage in left)
        if not sync.is_dvb:
            trailer = pad.trailer if pad else 0
            self.marker = FixedMarker(sync, self.outer.coded_size, trailer, bool(self.conv))


def _take_last(stages: list[Stage], kind: type[Kind]) -> Kind | None:
    if stages and isinstance(last := stages[-1], kind):
        stages.pop()
        return last
    return None


class _MarkersParity(Mask):
    """What a marker adds to the parity of a code that covers it."""

    name = "sync"

    def __init__(self, code: ReedSolomon, marker: Bytes) -> None:
        self._code, self._marker, self.block = code, marker, code.coded_block - len(marker)

    def __str__(self) -> str:
        return f"the marker's share of {self._code}"

    def _block_of_sequence(self) -> Bytes:
        return np.asarray(self._code.encode(padded(self._marker, self._code.block))[-self.block :])


def _without_marker(code: ReedSolomon | None, sync: Sync) -> tuple[Stage, ...]:
    """Stages that make the same bytes after the marker as a `code` that covers it.

    The code is linear and the marker is known. So Voyager's four words of RS(239,207), which start
    with a byte of the marker each, are words of RS(238,206) with a constant added to their parity.
    """
    if code is None:
        return ()
    each, rest = divmod(len(sync.marker), code.depth)
    if rest or code.block != len(sync.marker) + sync.block:
        raise PipelineError(
            f"{code} can follow sync only if its data is one marker and its frame, "
            f"{len(sync.marker) + sync.block:,} bytes, and its depth divides the marker's length"
        )
    shortened = ReedSolomon(code.values | {"n": code.n - each, "k": code.k - each})
    return shortened, _MarkersParity(code, sync.marker)


def _misfit(chain: Chain, coded: int) -> Stage | None:
    """The first stage of which a frame of `coded` bytes is not whole blocks."""
    size = chain.largest_input(coded)
    for stage, plain in zip(chain.stages, chain.sizes(size), strict=False):
        if not plain or plain % stage.block or chain.coded_size(size) != coded:
            return stage
    return None


def _frame_size(chain: Chain, coded: int) -> int:
    """The data in a frame."""
    if stream := next((stage for stage in chain.stages if isinstance(stage, StreamStage)), None):
        advice = "; put sync before it, as the presets ccsds-tm and dvb-ts do"
        raise PipelineError(
            f"{stream} runs on from frame to frame, so it cannot precede sync"
            + advice * isinstance(stream, Convolutional | Nrzm)
        )
    if misfit := _misfit(chain, coded):
        block = chain.stages[-1].coded_block
        sizes = range(block, MAX_FRAME + 1, block)[:_MOST_BLOCKS_TRIED]
        fitting = next((size for size in sizes if not _misfit(chain, size)), None)
        raise PipelineError(
            f"the {coded:,} bytes after each marker are not whole blocks of {misfit}; "
            "fit the stages' sizes to each other"
            + (f", or give sync a size= such as {fitting}" if fitting else "")
        )
    return chain.largest_input(coded)


@holding_tables(32)
def layout_of(pipeline: ParsedPipeline) -> FrameFormat | None:
    """None if it has no `sync` stage."""
    for index, stage in enumerate(stages := pipeline.stages):
        if isinstance(stage, Sync):
            return FrameFormat(stages[:index], stage, stages[index + 1 :])
    return None
