"""The engine in this process."""

import operator
from collections.abc import Iterable, Iterator
from typing import Any, overload

from fecstream.incremental import Pipeline
from fecstream.interface import FLUSH, Chunk, Codec, PipelineLike, Recovered, Stream
from fecstream.radio import Frames
from fecstream_codecs.base.buffers import Buffer, as_bytes, soft_bytes
from fecstream_codecs.base.contents import GroupGrid, Stretch
from fecstream_codecs.base.errors import check_soft, releasing_buffers
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Range, Report
from fecstream_codecs.base.witness import Witness
from fecstream_codecs.engine import StreamDecoder, StreamEncoder, decode_whole, encode_whole
from fecstream_codecs.formats.container.api import (
    RangeReader,
    encoded_size as container_size,
    locate,
)
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.framing.crc_model import parse_model
from fecstream_codecs.pipeline import registry
from fecstream_codecs.pipeline.listing import Listing


class Local(Codec):
    def __init__(self, threads: int = 1) -> None:
        self._threads = threads

    def _encode_stream(self, chunks: Iterable[Chunk], pipeline: PipelineLike, raw: bool) -> Stream:
        encoder = StreamEncoder(Pipeline(pipeline), raw=raw, threads=self._threads)
        return Stream(run(encoder, chunks), Report())

    def _decode_stream(
        self, chunks: Iterable[Chunk], pipeline: "PipelineLike | None", options: DecodeOptions
    ) -> Stream:
        parsed = None if pipeline is None else Pipeline(pipeline)
        options = options._replace(threads=self._threads)
        decoder = StreamDecoder(parsed, options, witness=Witness())
        return Stream(run(decoder, chunks), decoder.report, contents=lambda: decoder.contents)

    def _verify_stream(self, chunks: Iterable[Chunk], padded: bool) -> Stream:
        stream = self.decode_stream(chunks, salvage=True, padded=padded)
        emptied = (Portion() for _ in stream.portions)
        return Stream(emptied, stream.report, contents=lambda: stream.contents)

    def _locate(self, head: Buffer, size: int, wanted: Range) -> tuple[Stretch, GroupGrid | None]:
        return locate(as_bytes(head), size, wanted)

    def _decode_stretch(
        self, chunks: Iterable[Buffer], stretch: Stretch, grid: GroupGrid | None, padded: bool
    ) -> Stream:
        reader = RangeReader(stretch, grid, DecodeOptions(padded=padded, threads=self._threads))
        return Stream(reader.portions(chunks), reader.report)

    def list_codes(self) -> Listing:
        return registry.listing()


def run(engine: StreamEncoder | StreamDecoder, chunks: Iterable[Chunk]) -> Iterator[Portion]:
    for chunk in chunks:
        yield from engine.flush_portions() if chunk is FLUSH else engine.feed_portions(chunk)
    yield from engine.finish_portions()


def crc(data: Buffer, model: str = "crc32c") -> int:
    """The CRC of `data`, by a model's name or by its parameters.

    >>> hex(fecstream.crc(b"123456789", "crc-16/modbus"))
    '0x4b37'
    >>> hex(fecstream.crc(b"123456789", "width=16,poly=0x1021"))
    '0x31c3'
    """
    return parse_model(model).compute(as_bytes(data))


@overload
def encode(
    data: Buffer, pipeline: PipelineLike = ..., *, raw: bool = ..., out: None = None
) -> bytes: ...
@overload
def encode(
    data: Buffer, pipeline: PipelineLike = ..., *, raw: bool = ..., out: Buffer
) -> memoryview: ...
@releasing_buffers
def encode(
    data: Buffer,
    pipeline: PipelineLike = "default",
    *,
    raw: bool = False,
    out: Buffer | None = None,
) -> Any:
    """Protect `data`. With `raw`, return only the stages' output, with no container.

    With `out`, the result is written at the start of that buffer, and a view of it is returned.

    >>> len(fecstream.encode(bytes(10_000_000)))
    11556819
    >>> fecstream.encode(b"\\xb0", "repeat(3)", raw=True).hex()
    'e3f000'
    """
    return encode_whole(Pipeline(pipeline), as_bytes(data), raw, out)


def encoded_size(size: int, pipeline: PipelineLike = "default") -> int:
    """How long the container of `size` bytes is, if the stream is never flushed.

    >>> fecstream.encoded_size(10_000_000)
    11556819
    """
    if operator.index(size) < 0:
        raise ValueError(f"a size cannot be negative, and this is {size}")
    return container_size(Pipeline(pipeline), int(size))


@overload
def decode(
    blob: Buffer,
    pipeline: "PipelineLike | None" = ...,
    *,
    raw: bool = ...,
    soft: str | None = ...,
    padded: bool = ...,
    out: None = None,
) -> bytes: ...
@overload
def decode(
    blob: Buffer,
    pipeline: "PipelineLike | None" = ...,
    *,
    raw: bool = ...,
    soft: str | None = ...,
    padded: bool = ...,
    out: Buffer,
) -> memoryview: ...
@releasing_buffers
def decode(
    blob: Buffer,
    pipeline: "PipelineLike | None" = None,
    *,
    raw: bool = False,
    soft: str | None = None,
    padded: bool = False,
    out: Buffer | None = None,
) -> Any:
    """The original data, or UncorrectableError. Only raw mode needs the pipeline.

    With `padded`, bytes around the containers are not taken for a container that was wiped.
    `out` is as for `encode`.

    >>> fecstream.decode(fecstream.encode(b"precious")[100:])
    b'precious'
    """
    data, report = _decode(blob, pipeline, out, DecodeOptions(raw=raw, soft=soft, padded=padded))
    report.log_caveats()
    return data


@releasing_buffers
def recover(
    blob: Buffer,
    pipeline: "PipelineLike | None" = None,
    *,
    raw: bool = False,
    soft: str | None = None,
    padded: bool = False,
    out: Buffer | None = None,
) -> Recovered:
    """Like `decode`, but goes on past losses, and returns the report too.

    >>> data, report = fecstream.recover(fecstream.encode(bytes(2_000_000))[500_000:])
    >>> len(data), report.lost_ranges
    (2000000, [(0, 913352)])
    """
    return _decode(
        blob, pipeline, out, DecodeOptions(raw=raw, salvage=True, soft=soft, padded=padded)
    )


def _decode(
    blob: Buffer, pipeline: "PipelineLike | None", out: Buffer | None, options: DecodeOptions
) -> Recovered:
    check_soft(options.soft, options.raw)
    parsed = None if pipeline is None else Pipeline(pipeline)
    return Recovered(*decode_whole(parsed, soft_bytes(blob, options.soft), out, options))


def frames(
    chunks: Iterable[Chunk] | Buffer, pipeline: PipelineLike, *, soft: str | None = None
) -> Frames:
    """The frames in a demodulator's output, as they come, for a pipeline with a `sync` stage.

    Lost frames come too, with no data. `soft` is as for `Decoder`; without it, bits are packed.

    >>> sent = fecstream.encode(b"beacon", "ccsds-tm(size=6)", raw=True)
    >>> list(fecstream.frames([bytes(5), sent], "ccsds-tm(size=6)"))[0][:2]
    (b'beacon', 40)
    """
    return Local().frames(chunks, pipeline, soft=soft)
