"""The convolutional interleaver."""

from collections.abc import Callable

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.report import Tally
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in
from fecstream_codecs.stages.memory import DelayLines, MemoryStage
from fecstream_codecs.stages.received import Received

_MAX_MEMORY = 4 * 1024 * 1024


class Forney(MemoryStage):
    """Bytes take the branches in turn, and branch j holds each back for j·delay turns."""

    name = "forney"
    summary = "Convolutional byte interleaver: half the memory and latency of a block one"
    example = "rs(204,188) | forney(12,17)"
    parameters = (
        Parameter("branches", integer_in(2, 255)),
        Parameter("delay", integer_in(1, 2**20)),
    )
    has_words = False

    def __init__(self, branches: int, delay: int) -> None:
        self.block = self.frame_size = branches
        self.latency, self.word_bits = (branches - 1) * delay, 8 * branches * delay
        self._delays = delay * np.arange(branches)
        self.table_bytes, self.work = 2 * self.latency * branches, 3.0
        if self.latency * branches > _MAX_MEMORY:
            most = _MAX_MEMORY // (branches * (branches - 1))
            raise ParameterError(
                "delay", f"it may hold back 4 MiB, so use a delay of at most {most}"
            )

    def __str__(self) -> str:
        return f"forney({self.block},{self._delays[1]})"

    def coded_size(self, size: int) -> int:
        return size and size + self.latency * self.block

    def words(self, size: int) -> int:
        return 0

    def frame_encoder(self) -> Callable[[Bytes], Bytes]:
        lines = DelayLines(self._delays)
        return lambda frames: lines(Received(frames)).data

    def frame_decoder(self) -> Callable[[Received], tuple[Received, Tally]]:
        lines = DelayLines(self._delays[::-1])
        return lambda frames: (lines(frames), Tally())
