"""What the local engine and a remote server both offer."""

import contextlib
import enum
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

from fecstream.radio import Frames, as_chunks
from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, soft_bytes
from fecstream_codecs.base.errors import check_soft, releasing_buffers
from fecstream_codecs.base.guard import Guard, GuardedIterator, guarded
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.output import joined
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.portions import Portion, in_memory
from fecstream_codecs.pipeline.listing import Listing

if TYPE_CHECKING:
    from fecstream_codecs.pipeline.parser import ParsedPipeline


class _Signal(enum.Enum):
    """Among a stream's chunks, FLUSH asks for all the output that the input so far allows.

    >>> with fecstream.Client("127.0.0.1:50051") as client:
    ...     early = next(client.encode_stream([b"now", fecstream.FLUSH, b"later"]))
    >>> fecstream.Decoder().feed(early)
    b'now'
    """

    FLUSH = enum.auto()


FLUSH = _Signal.FLUSH

Chunk: TypeAlias = Buffer | _Signal
PipelineLike: TypeAlias = "str | ParsedPipeline"


class Recovered(NamedTuple):
    """Whatever could be saved. Only bytes outside `report.lost_ranges` are right.

    >>> recovered = fecstream.recover(fecstream.encode(b"precious"))
    >>> recovered.data, recovered.report.status
    (b'precious', 'clean')
    """

    data: bytes
    report: Report


class Stream(Iterator[bytes]):
    """The output of a stream, as it comes. For decoding, `report` keeps up with it.

    Once a read has raised, so does every later one. `cancel` ends the call, if a server runs it.
    """

    def __init__(
        self, portions: Iterator[Portion], report: Report, cancel: Callable[[], None] | None = None
    ) -> None:
        self._portions, self.report, self._cancel = portions, report, cancel
        self._guard = Guard(forkable=cancel is None)
        self.portions: Iterator[Portion] = GuardedIterator(portions, self._guard)
        self._rest_of_portion: Iterator[Buffer] = iter(())

    @guarded
    def __next__(self) -> bytes:
        self._guard.begin()
        while (chunk := next(self._rest_of_portion, None)) is None:
            self._rest_of_portion = next(self._portions).chunks()
        return bytes(chunk)

    @guarded
    def read(self, expected: int = 0) -> bytes:
        """All the rest of the output. A guess at its size saves time."""
        self._guard.begin()
        with contextlib.closing(self):
            return joined(
                itertools.chain(self._rest_of_portion, in_memory(self._portions)), expected
            )

    def close(self) -> None:
        """Give up on the rest."""
        if self._cancel:
            self._cancel()


class Codec(ABC):
    @abstractmethod
    def encode_stream(
        self, chunks: Iterable[Chunk], pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> Stream:
        """Encode chunks of any size. If `chunks` raises, so does the stream, left unsealed."""

    def decode_stream(
        self,
        chunks: Iterable[Chunk],
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        salvage: bool = False,
        soft: str | None = None,
        padded: bool = False,
    ) -> Stream:
        """Decode chunks of any size; see `Decoder` for what happens after a loss."""
        return self._decode_stream(chunks, pipeline, DecodeOptions(raw, salvage, soft, padded))

    @abstractmethod
    def _decode_stream(
        self, chunks: Iterable[Chunk], pipeline: "PipelineLike | None", options: DecodeOptions
    ) -> Stream: ...

    @abstractmethod
    def list_codes(self) -> Listing:
        """The stages and presets that pipelines can use."""

    @releasing_buffers
    def encode(
        self, data: Buffer, pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> bytes:
        """Protect `data`. With `raw`, return only the stages' output, with no container."""
        data = as_bytes(data)
        return self.encode_stream([data], pipeline, raw=raw).read(len(data) * 6 // 5)

    @releasing_buffers
    def decode(
        self,
        blob: Buffer,
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        soft: str | None = None,
        padded: bool = False,
    ) -> bytes:
        """The original data, or UncorrectableError. Only raw mode needs the pipeline."""
        check_soft(soft, raw)
        options = DecodeOptions(raw=raw, soft=soft, padded=padded)
        return self._decode(soft_bytes(blob, soft), pipeline, options)

    def _decode(
        self, blob: Bytes, pipeline: "PipelineLike | None", options: DecodeOptions
    ) -> bytes:
        stream = self._decode_stream([blob], pipeline, options)
        data = stream.read(0 if options.soft else len(blob))
        stream.report.log_caveats()
        return data

    @releasing_buffers
    def recover(
        self,
        blob: Buffer,
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        soft: str | None = None,
        padded: bool = False,
    ) -> Recovered:
        """Like `decode`, but goes on past losses, and returns the report too."""
        check_soft(soft, raw)
        blob = soft_bytes(blob, soft)
        stream = self.decode_stream(
            [blob], pipeline, raw=raw, soft=soft, salvage=True, padded=padded
        )
        return Recovered(stream.read(0 if soft else len(blob)), stream.report)

    def frames(
        self, chunks: Iterable[Chunk] | Buffer, pipeline: PipelineLike, *, soft: str | None = None
    ) -> Frames:
        """The frames in a demodulator's output, for a pipeline with a `sync` stage."""
        chunks = as_chunks(chunks, soft)
        return Frames(self.decode_stream(chunks, pipeline, raw=True, salvage=True, soft=soft))

    def close(self) -> None:  # noqa: B027
        """Let go of any connection."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
