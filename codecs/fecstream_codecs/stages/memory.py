"""Stages with memory: each frame that comes out depends on earlier ones."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fecstream_codecs.base.buffers import EMPTY, Bytes, ceil_div, padded
from fecstream_codecs.base.report import Tally
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.stage import StreamStage
from fecstream_codecs.stages.streams import Backlog, DecodingStream, EncodingStream


class DelayLines:
    """Column j of the frames comes out delays[j] frames later, after so many zeros."""

    def __init__(self, delays: ArrayLike) -> None:
        self._delays: list[int] = np.asarray(delays).tolist()
        self._history = Received(np.zeros((max(self._delays), len(self._delays)), np.uint8))

    def __call__(self, frames: Received) -> Received:
        count, width = frames.data.shape
        held = len(self._history)
        line = Received.concatenate([self._history.reshape(-1), frames.reshape(-1)]).reshape(
            -1, width
        )
        self._history = line[count:].map(np.copy).without_empty_erasures()

        def delayed(rows: Bytes) -> Bytes:
            out = np.empty((count, width), rows.dtype)
            for column, delay in enumerate(self._delays):
                out[:, column] = rows[held - delay : held - delay + count, column]
            return out

        return line.map(delayed)


class MemoryStage(StreamStage):
    """Turns frames of `block` bytes into frames of `coded_block`, one for one.

    Decoded frames come out `latency` frames late, so the encoder ends with as many of zeros.
    """

    latency = 0
    frame_size: int

    @abstractmethod
    def frame_encoder(self) -> Callable[[Bytes], Bytes]:
        """A function from frames to coded frames, one a row, that remembers what it has seen."""

    @abstractmethod
    def frame_decoder(self) -> Callable[[Received], tuple[Received, Tally]]: ...

    def coded_size(self, size: int) -> int:
        return size and (ceil_div(size, self.block) + self.latency) * self.frame_size

    def encoding_stream(self) -> EncodingStream:
        return _Encoding(self)

    def decoding_stream(self, trims: bool) -> DecodingStream:
        return _Decoding(self, trims and self.pads)


class _Encoding:
    def __init__(self, stage: MemoryStage) -> None:
        self._stage, self._encode = stage, stage.frame_encoder()
        self._backlog, self._frames = Backlog(stage.block), 0

    def push(self, data: Bytes) -> Bytes:
        return self._run(self._backlog.whole_blocks(Received(data)).data)

    def finish(self, data: Bytes) -> Bytes:
        stage, rest = self._stage, self._backlog.everything(Received(data)).data
        size = (
            stage.coded_size(self._frames * stage.block + len(rest))
            - self._frames * stage.frame_size
        )
        return self._run(padded(rest, ceil_div(size, stage.frame_size) * stage.block))[:size]

    def _run(self, data: Bytes) -> Bytes:
        frames = data.reshape(-1, self._stage.block)
        self._frames += len(frames)
        return self._encode(frames).reshape(-1) if len(frames) else EMPTY


class _Decoding:
    def __init__(self, stage: MemoryStage, holds_back: bool) -> None:
        self._stage, self._decode = stage, stage.frame_decoder()
        self._backlog = Backlog(stage.frame_size, reserve=int(holds_back))
        self._frames = 0

    def push(self, received: Received) -> tuple[Received, Tally]:
        return self._run(self._backlog.whole_blocks(received))

    def finish(self, received: Received, size: int) -> tuple[Received, Tally]:
        stage = self._stage
        wanted = size - max(0, self._frames - stage.latency) * stage.block
        coded = (
            max(0, ceil_div(stage.coded_size(size), stage.frame_size) - self._frames)
            * stage.frame_size
        )
        data, tally = self._run(self._backlog.everything(received)[:coded].padded(coded))
        return data[: max(0, wanted)], tally

    def _run(self, received: Received) -> tuple[Received, Tally]:
        if not len(received):
            return received, Tally()
        frames, tally = self._decode(received.reshape(-1, self._stage.frame_size))
        early = max(0, self._stage.latency - self._frames)
        self._frames += len(frames)
        return frames[early:].reshape(-1), tally
