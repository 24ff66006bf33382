"""What the local engine and a remote server both offer."""

import contextlib
import enum
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias, TypedDict, Unpack

from fecstream.radio import Frames, as_chunks, as_symbols
from fecstream.ranges import Fetch, RangedRead
from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, soft_bytes
from fecstream_codecs.base.contents import Contents, GroupGrid, Stretch
from fecstream_codecs.base.errors import check_soft, releasing_buffers
from fecstream_codecs.base.guard import Guard, GuardedIterator, guarded
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.output import joined
from fecstream_codecs.base.report import UNKNOWN_END, Range, Report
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


class CallOptions(TypedDict, total=False):
    """What any one call to a server may be given."""

    request_id: str | None
    """Which object this is, for the server's log and its list of losses."""
    traceparent: str | None
    timeout: float | None
    """In place of the client's."""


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
        self,
        portions: Iterator[Portion],
        report: Report,
        cancel: Callable[[], None] | None = None,
        contents: Callable[[], Contents | None] = lambda: None,
    ) -> None:
        self._portions, self.report, self._cancel = portions, report, cancel
        self._contents = contents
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

    @property
    def contents(self) -> Contents | None:
        """What the whole stream held, once it has ended."""
        return self._contents()

    def close(self) -> None:
        """Give up on the rest."""
        if self._cancel:
            self._cancel()


def up_to(start: int, end: int | None) -> Range:
    """No end means that of the data."""
    return start, UNKNOWN_END if end is None else min(end, UNKNOWN_END)


class Codec(ABC):
    def _for_call(self, call: CallOptions) -> Self:
        """The codec that makes its calls so. Only a server has any use for the options."""
        return self

    def encode_stream(
        self,
        chunks: Iterable[Chunk],
        pipeline: PipelineLike = "default",
        *,
        raw: bool = False,
        **call: Unpack[CallOptions],
    ) -> Stream:
        """Encode chunks of any size. If `chunks` raises, so does the stream, left unsealed."""
        return self._for_call(call)._encode_stream(chunks, pipeline, raw)

    @abstractmethod
    def _encode_stream(
        self, chunks: Iterable[Chunk], pipeline: PipelineLike, raw: bool
    ) -> Stream: ...

    def decode_stream(
        self,
        chunks: Iterable[Chunk],
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        salvage: bool = False,
        soft: str | None = None,
        padded: bool = False,
        **call: Unpack[CallOptions],
    ) -> Stream:
        """Decode chunks of any size; see `Decoder` for what happens after a loss."""
        options = DecodeOptions(raw, salvage, soft, padded)
        return self._for_call(call)._decode_stream(chunks, pipeline, options)

    @abstractmethod
    def _decode_stream(
        self, chunks: Iterable[Chunk], pipeline: "PipelineLike | None", options: DecodeOptions
    ) -> Stream: ...

    def verify(
        self, chunks: Iterable[Chunk] | Buffer, *, padded: bool = False, **call: Unpack[CallOptions]
    ) -> Report:
        """The verdict on a container, whatever it is. No data comes back."""
        (stream := self.verify_stream(chunks, padded=padded, **call)).read()
        return stream.report

    def verify_stream(
        self, chunks: Iterable[Chunk] | Buffer, *, padded: bool = False, **call: Unpack[CallOptions]
    ) -> Stream:
        """The same as a stream with no output, which has its `contents` once it is read."""
        return self._for_call(call)._verify_stream(as_chunks(chunks), padded)

    @abstractmethod
    def _verify_stream(self, chunks: Iterable[Chunk], padded: bool) -> Stream: ...

    def locate(
        self,
        head: Buffer,
        size: int,
        start: int,
        end: int | None = None,
        **call: Unpack[CallOptions],
    ) -> tuple[Stretch, GroupGrid | None]:
        """From a container's first bytes and its size: where a range lies, and its geometry."""
        return self._for_call(call)._locate(head, size, up_to(start, end))

    @abstractmethod
    def _locate(
        self, head: Buffer, size: int, wanted: Range
    ) -> tuple[Stretch, GroupGrid | None]: ...

    def decode_range(
        self,
        fetch: Fetch,
        size: int,
        start: int,
        end: int | None = None,
        *,
        geometry: GroupGrid | None = None,
        padded: bool = False,
        **call: Unpack[CallOptions],
    ) -> Stream:
        """The data from `start` up to `end`, from a container of which `fetch` gives any bytes.

        With the `geometry` from `locate`, the container's start is not fetched again.
        """
        read = RangedRead(self._for_call(call), fetch, size, padded)
        return Stream(read.portions(up_to(start, end), geometry), read.report, read.close)

    @abstractmethod
    def _decode_stretch(
        self, chunks: Iterable[Buffer], stretch: Stretch, grid: GroupGrid | None, padded: bool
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
        **call: Unpack[CallOptions],
    ) -> bytes:
        """The original data, or UncorrectableError. Only raw mode needs the pipeline."""
        check_soft(soft, raw)
        options = DecodeOptions(raw=raw, soft=soft, padded=padded)
        return self._for_call(call)._decode(soft_bytes(blob, soft), pipeline, options)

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
        **call: Unpack[CallOptions],
    ) -> Recovered:
        """Like `decode`, but goes on past losses, and returns the report too."""
        check_soft(soft, raw)
        blob = soft_bytes(blob, soft)
        stream = self.decode_stream(
            [blob], pipeline, raw=raw, soft=soft, salvage=True, padded=padded, **call
        )
        return Recovered(stream.read(0 if soft else len(blob)), stream.report)

    def frames(
        self,
        chunks: Iterable[Chunk] | Buffer,
        pipeline: PipelineLike,
        *,
        soft: str | None = None,
        **call: Unpack[CallOptions],
    ) -> Frames:
        """The frames in a demodulator's output, for a pipeline with a `sync` stage."""
        chunks = as_symbols(chunks, soft)
        return Frames(
            self.decode_stream(chunks, pipeline, raw=True, salvage=True, soft=soft, **call)
        )

    def close(self) -> None:  # noqa: B027
        """Let go of any connection."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
