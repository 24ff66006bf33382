"""One stage at work on a stream that arrives in parts of any size."""

from typing import Protocol

import numpy as np

from fecstream_codecs.base.buffers import EMPTY, Bytes
from fecstream_codecs.base.report import Tally
from fecstream_codecs.stages.received import Received


class EncodingStream(Protocol):
    def push(self, data: Bytes) -> Bytes: ...
    def finish(self, data: Bytes) -> Bytes: ...


class DecodingStream(Protocol):
    def push(self, received: Received) -> tuple[Received, Tally]: ...

    def finish(self, received: Received, size: int) -> tuple[Received, Tally]:
        """`size` is the length of all the stream's data, what was already returned included."""


class BlockCoder(Protocol):
    """A stage whose blocks are coded one by one. `Stage` describes each member."""

    block: int

    @property
    def coded_block(self) -> int: ...

    def coded_size(self, size: int) -> int: ...

    def encode(self, data: Bytes) -> Bytes: ...

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]: ...


class Backlog:
    """Input that waits for the rest of its block, and then for `reserve` bytes more."""

    def __init__(self, block: int, reserve: int = 0) -> None:
        self._block, self._reserve = block, reserve
        self._parts: list[Received] = []
        self._size = 0

    def whole_blocks(self, more: Received) -> Received:
        ready, size = Received.nothing(), self._size + len(more)
        if (whole := (size - self._reserve) // self._block * self._block) > 0:
            everything = self.everything(more)
            ready, more = everything[:whole], everything[whole:]
        if len(more):
            self._parts.append(more.map(np.copy))  # The caller may reuse its buffer.
            self._size += len(more)
        return ready

    def everything(self, more: Received) -> Received:
        parts, self._parts, self._size = [*self._parts, more], [], 0
        return Received.concatenate(parts)


class BlockEncoding:
    def __init__(self, stage: BlockCoder) -> None:
        self._stage, self._backlog = stage, Backlog(stage.block)

    def push(self, data: Bytes) -> Bytes:
        blocks = self._backlog.whole_blocks(Received(data)).data
        return self._stage.encode(blocks) if len(blocks) else EMPTY

    def finish(self, data: Bytes) -> Bytes:
        return self._stage.encode(self._backlog.everything(Received(data)).data)


class BlockDecoding:
    def __init__(self, stage: BlockCoder, holds_back: bool) -> None:
        self._stage, self._decoded = stage, 0
        # A block that looks whole may end in padding, unless more follows it.
        self._backlog = Backlog(stage.coded_block, reserve=int(holds_back))

    def push(self, received: Received) -> tuple[Received, Tally]:
        blocks = self._backlog.whole_blocks(received)
        size = len(blocks) // self._stage.coded_block * self._stage.block
        self._decoded += size
        return self._stage.decode(blocks, size) if size else (blocks, Tally())

    def finish(self, received: Received, size: int) -> tuple[Received, Tally]:
        size = max(0, size - self._decoded)
        rest = self._backlog.everything(received)[: self._stage.coded_size(size)]
        return self._stage.decode(rest, size)
