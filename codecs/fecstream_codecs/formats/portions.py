"""What encoders and decoders hand on, and how it becomes plain bytes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import Report

MAX_GAP_IN_MEMORY = 1024**3
_ZEROS_AT_ONCE = 1024**2


class Checkpoint(NamedTuple):
    """A new engine, given `token` and the input from `input_offset` on, gives the output's rest."""

    input_offset: int
    token: bytes


@dataclass
class Portion:
    """The next part of the output: `gap` lost bytes, then `data`."""

    data: Buffer = b""
    gap: int = 0
    report: Report | None = None
    """A decoder's findings on this part alone."""
    seconds: float = 0.0
    """The time spent coding it, if it is one group."""
    checkpoint: Checkpoint | None = None
    """How to carry on from the end of this portion."""

    def chunks(self) -> Iterator[Buffer]:
        """The bytes, with zeros for the gap."""
        for start in range(0, self.gap, _ZEROS_AT_ONCE):
            yield bytes(min(_ZEROS_AT_ONCE, self.gap - start))
        if len(self.data):
            yield self.data


class Engine(Protocol):
    """One direction of one format. Each result must be used up before the next call."""

    def feed(self, data: Bytes) -> Iterator[Portion]: ...
    def flush(self) -> Iterator[Portion]: ...
    def finish(self) -> Iterator[Portion]: ...


def run_through(engine: Engine, chunks: Iterable[Buffer]) -> Iterator[Portion]:
    for chunk in chunks:
        yield from engine.feed(as_bytes(chunk))
    yield from engine.finish()


def in_memory(portions: Iterable[Portion]) -> Iterator[Buffer]:
    """The bytes of portions that are about to be joined."""
    gaps = 0
    for portion in portions:
        gaps += portion.gap
        if gaps > MAX_GAP_IN_MEMORY:
            raise FecError(
                f"{gaps:,} lost bytes are too many to fill with zeros in memory; "
                "use `fecstream decode --salvage`, which writes a sparse file"
            )
        yield from portion.chunks()
