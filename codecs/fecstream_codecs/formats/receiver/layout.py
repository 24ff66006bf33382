"""How a pipeline with a `sync` stage divides into what codes each frame, and what the stream."""

from collections.abc import Sequence

from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.codes.binary.extended import with_pairs_joined
from fecstream_codecs.codes.soft.convolutional import Convolutional
from fecstream_codecs.formats.receiver.markers import DvbMarker, FixedMarker, Marker
from fecstream_codecs.formats.receiver.outer import OuterCode
from fecstream_codecs.framing.nrzm import Nrzm
from fecstream_codecs.framing.scramble import Scramble
from fecstream_codecs.framing.sync import Sync
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_codecs.stages.chain import Chain
from fecstream_codecs.stages.stage import Stage, StreamStage

_DVB_STAGES = "scramble(dvb) | rs(204,188) | forney(12,17) | sync(dvb)"


class FrameFormat:
    marker: Marker

    def __init__(self, left: Sequence[Stage], sync: Sync, right: Sequence[Stage]) -> None:
        if sync.is_dvb:
            if " | ".join(map(str, left)) != _DVB_STAGES.rpartition(" | ")[0] or sync.block != 204:
                raise PipelineError(f"sync(dvb) comes only as the end of {_DVB_STAGES}")
            self.marker, left = DvbMarker(sync, left[0]), left[1:2]
        else:
            self.marker = FixedMarker(sync, any(isinstance(s, Convolutional) for s in right))
        chain = Chain(with_pairs_joined(tuple(left)), full_depth=False)
        self.outer = OuterCode(chain, _frame_size(chain, sync.block))
        self.is_scrambled = any(isinstance(stage, Scramble) for stage in left)

        rest = list(right)
        self.nrzm_outside = bool(rest) and isinstance(rest[-1], Nrzm) and bool(rest.pop())
        """Whether the symbols themselves are differential."""
        self.conv = conv if rest and isinstance(conv := rest[-1], Convolutional) else None
        rest = rest[: -1 if self.conv else None]
        self.nrzm_inside = bool(self.conv and rest) and isinstance(rest[-1], Nrzm)
        """Whether the input of the convolutional code is."""
        if rest := rest[: -1 if self.nrzm_inside else None]:
            raise PipelineError(
                f"{rest[-1]} cannot follow sync, as a receiver would not know where it starts; "
                "only nrzm and one conv that is not tail-biting can"
            )


def _frame_size(chain: Chain, coded: int) -> int:
    """The data in a frame, which must be whole blocks of every stage."""
    size = chain.largest_input(coded)
    for stage, plain in zip(chain.stages, chain.sizes(size), strict=False):
        if isinstance(stage, StreamStage):
            raise PipelineError(f"{stage} runs on from frame to frame, so it cannot precede sync")
        if not plain or plain % stage.block or chain.coded_size(size) != coded:
            raise PipelineError(
                f"the {coded:,} bytes after each marker are not whole blocks of {stage}; "
                "fit the stages' sizes to each other, or give sync a size="
            )
    return size


@holding_tables(32)
def layout_of(pipeline: ParsedPipeline) -> FrameFormat | None:
    """None if it has no `sync` stage."""
    for index, stage in enumerate(stages := pipeline.stages):
        if isinstance(stage, Sync):
            return FrameFormat(stages[:index], stage, stages[index + 1 :])
    return None
