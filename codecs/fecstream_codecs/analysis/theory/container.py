"""A pipeline's container as arithmetic: its size, its cost, and where its bytes lie."""

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import ceil_div
from fecstream_codecs.formats.container.format.layout import layout_of
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE
from fecstream_codecs.formats.container.writing.geometry import geometry
from fecstream_codecs.formats.limits import cost_of_container
from fecstream_codecs.pipeline.parser import ParsedPipeline

# The input, the frames' bodies, their erasure flags, the words and the data, and one to spare.
_COPIES_OF_A_GROUP = 6


class Container:
    """Of a stream of at least one group."""

    def __init__(self, pipeline: ParsedPipeline) -> None:
        descriptor = geometry(pipeline).describe(bytes(8), None)
        self.layout, self.cost = layout_of(descriptor), cost_of_container(descriptor)
        self.group_size = descriptor.group_size
        self.coded_size = self.layout.chain.coded_size(HEADER_SIZE + self.group_size)
        self.memory = _COPIES_OF_A_GROUP * self.cost.group_bytes + self.cost.table_bytes

    def groups(self, size: int) -> int:
        return ceil_div(size, self.group_size)

    def overhead(self, size: int) -> float:
        full, layout = self.groups(size) - 1, self.layout
        last = layout.group_size(size - full * self.group_size, last=True)
        return (full * layout.group_size(self.group_size, last=False) + last) / size - 1

    def places(self, coded: NDArray[np.int64]) -> NDArray[np.int64]:
        """Where these coded bytes lie in their group, among the labels, CRCs and records."""
        layout = self.layout
        frames, within = np.divmod(coded, layout.descriptor.frame_size)
        records = (frames // layout.descriptor.interval + 1) * layout.records_size
        return np.asarray(records + frames * layout.stride + layout.header_size + within)
