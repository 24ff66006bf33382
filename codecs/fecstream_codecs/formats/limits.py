"""What a pipeline costs, worked out before anything is allocated, and limits on that."""

from dataclasses import dataclass
from typing import NamedTuple

from fecstream_codecs.base.errors import LimitError
from fecstream_codecs.formats.container.format.descriptor import Descriptor
from fecstream_codecs.formats.container.format.layout import layout_of
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE
from fecstream_codecs.formats.container.writing.geometry import geometry
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_codecs.stages.chain import Chain

# Raw mode codes about this much at a time, unless a block is larger.
_RAW_GROUP = 1024 * 1024
# The symbols that a receiver holds, and the copies that it decodes.
_RECEIVER_BYTES = 24 * 1024 * 1024


class Cost(NamedTuple):
    group_bytes: int
    """The coded size of one group."""
    table_bytes: int
    work_seconds: float
    """An estimate of the time to decode one group at its worst."""


def cost_of_container(descriptor: Descriptor) -> Cost:
    layout = layout_of(descriptor)
    return _cost(layout.chain, HEADER_SIZE + descriptor.group_size, layout.span)


def cost_of_pipeline(pipeline: ParsedPipeline, raw: bool) -> Cost:
    if not raw:
        return cost_of_container(geometry(pipeline).describe(bytes(8), None))
    size, expansion = _RAW_GROUP * pipeline.rate, 1.0
    for stage in pipeline.stages:
        size = max(size, stage.block / expansion)
        expansion *= stage.coded_block / stage.block
    chain = Chain(pipeline.stages, full_depth=False)
    cost = _cost(chain, round(size), chain.coded_size(round(size)))
    if any(stage.name == "sync" for stage in pipeline.stages):
        return cost._replace(table_bytes=cost.table_bytes + _RECEIVER_BYTES)
    return cost


def _cost(chain: Chain, size: int, group_bytes: int) -> Cost:
    coded_sizes = chain.sizes(size)[1:]
    work = sum(stage.work * coded for stage, coded in zip(chain.stages, coded_sizes, strict=True))
    return Cost(group_bytes, sum(stage.table_bytes for stage in chain.stages), work / 1e9)


@dataclass(frozen=True)
class Limits:
    pipeline_length: int
    most: Cost

    def check_text(self, text: str) -> None:
        """Comes before parsing, whose work grows with the text."""
        if len(text) > self.pipeline_length:
            raise LimitError(
                f"the pipeline has {len(text):,} characters, "
                f"and max_pipeline_length is {self.pipeline_length:,}"
            )

    def check(self, cost: Cost) -> None:
        problems = (
            "a group of this pipeline takes {:,} bytes, and max_group is {:,}",
            "the tables of this pipeline take {:,} bytes, and max_tables is {:,}",
            "a group of this pipeline may take {:.3g} s to decode, and max_work is {:g} s",
        )
        for problem, needed, allowed in zip(problems, cost, self.most, strict=True):
            if needed > allowed:
                raise LimitError(problem.format(needed, allowed))
