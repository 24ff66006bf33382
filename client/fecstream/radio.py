"""Frames from a receiver, whether it runs in this process or on a server."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.base.guard import Guard, GuardedIterator
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.receiver.frames import Frame, FramePortion

BUFFERS = bytes, bytearray, memoryview, np.ndarray
"""What is one chunk, and not an iterable of them."""


def as_chunks(given: Any) -> Iterable[Any]:
    """One buffer, or each of many."""
    return [given] if isinstance(given, BUFFERS) else given


def as_symbols(given: Any, soft: str | None) -> Iterator[Any]:
    """Its chunks. An array of numbers is never taken for packed bits."""
    for chunk in as_chunks(given):
        if soft is None and isinstance(chunk, np.ndarray) and chunk.dtype != np.uint8:
            raise TypeError(
                f"an array of {chunk.dtype} is not packed bits; name its format in soft="
            )
        yield chunk


class Decoding(Protocol):
    portions: Iterator[Portion]
    report: Report

    def close(self) -> None: ...


class Frames(GuardedIterator[Frame]):
    """The frames of a stream as they are found, lost ones too. `report` keeps up with them."""

    def __init__(self, stream: Decoding) -> None:
        super().__init__((frame for frames in by_portion(stream) for frame in frames), Guard())
        self.report = stream.report
        self.close: Callable[[], None] = stream.close


def by_portion(stream: Decoding) -> Iterable[list[Frame]]:
    """A replica that takes a stream over starts it again, so what it repeats is left out."""
    last = -1
    for portion in stream.portions:
        if isinstance(portion, FramePortion):
            if frames := [frame for frame in portion.frames if frame.offset > last]:
                last = frames[-1].offset
                yield frames
        elif len(portion.data):
            break
    else:
        if stream.report.reception:
            return
    stream.close()
    raise PipelineError("frames need a pipeline with a sync stage, such as ccsds-tm or dvb-ts")
