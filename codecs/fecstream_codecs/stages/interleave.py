"""The block interleaver."""

from typing import Any, Self

import numpy as np

from fecstream_codecs.buffers import Bytes, ceil_div
from fecstream_codecs.kernels.moves import transpose
from fecstream_codecs.received import Received
from fecstream_codecs.report import Tally
from fecstream_codecs.stage import MAX_BLOCK, Stage
from fecstream_codecs.syntax import Parameter, ParameterError, integer_in


class Interleave(Stage):
    """Writes `depth` words as rows and reads them out by columns, so a burst spreads over all.

    A last block that is short has fewer rows, and the reading skips what its last row lacks.
    """

    name = "interleave"
    summary = "Spreads bursts over `depth` words of the stage before it"
    example = "rs(255,223) | interleave(512)"
    parameters = (Parameter("depth", integer_in(1, MAX_BLOCK)),)
    has_words = False

    def __init__(self, depth: int, previous: Stage) -> None:
        self.depth, self.length = depth, previous.word_bits // 8
        self.block = self.grain = depth * self.length
        self.word_bits = 8 * self.block
        if self.block > MAX_BLOCK:
            most = MAX_BLOCK // self.length
            raise ParameterError("depth", f"a block may take 64 MiB, so depth at most {most}")

    @classmethod
    def build(cls, previous: Stage | None, **values: Any) -> Self:
        if previous is None:
            raise ParameterError("", f"interleave needs a code before it, as in {cls.example}")
        return cls(values["depth"], previous)

    def __str__(self) -> str:
        return f"interleave({self.depth})"

    def coded_size(self, size: int) -> int:
        return size

    def words(self, size: int) -> int:
        return 0

    def encode(self, data: Bytes) -> Bytes:
        return self._move(data, forward=True)

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        return received.map(lambda array: self._move(array, forward=False)), Tally()

    def shrunk(self, size: int, previous: Stage | None) -> Stage:
        assert previous is not None
        return Interleave(min(self.depth, ceil_div(8 * size, previous.word_bits)), previous)

    def _move(self, source: Bytes, forward: bool) -> Bytes:
        target = np.empty_like(source)
        whole = len(source) - len(source) % self.block
        rows, columns = (self.depth, self.length) if forward else (self.length, self.depth)
        transpose(
            source[:whole].reshape(-1, rows, columns), target[:whole].reshape(-1, columns, rows)
        )
        words, sent = (source[whole:], target[whole:])[:: 1 if forward else -1]
        if len(words):
            # The first `extra` columns are one symbol longer than the rest.
            full, extra = divmod(len(words), self.length)
            grid = words[: full * self.length].reshape(full, self.length).T
            long = sent[: extra * (full + 1)].reshape(extra, full + 1)
            short = sent[extra * (full + 1) :].reshape(self.length - extra, full)
            for before, after in (
                (grid[:extra], long[:, :full]),
                (words[full * self.length :], long[:, full]),
                (grid[extra:], short),
            ):
                np.copyto(*((after, before) if forward else (before, after)))
        return target
