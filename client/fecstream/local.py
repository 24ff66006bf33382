"""The engine in this process."""

from collections.abc import Iterable, Iterator

from fecstream.codec import FLUSH, Chunk, Codec, PipelineLike, Stream
from fecstream.engine import Decoder, Encoder
from fecstream_codecs import registry
from fecstream_codecs.buffers import Buffer, as_bytes
from fecstream_codecs.listing import Listing
from fecstream_codecs.pieces import Piece
from fecstream_codecs.report import Report
from fecstream_codecs.stages.crc_model import parse_model


class Local(Codec):
    def __init__(self, threads: int = 1) -> None:
        self._threads = threads

    def encode_stream(
        self, chunks: Iterable[Chunk], pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> Stream:
        return Stream(run(Encoder(pipeline, raw=raw, threads=self._threads), chunks), Report())

    def decode_stream(
        self,
        chunks: Iterable[Chunk],
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        salvage: bool = False,
        soft: str | None = None,
    ) -> Stream:
        decoder = Decoder(pipeline, raw=raw, salvage=salvage, soft=soft, threads=self._threads)
        return Stream(run(decoder, chunks), decoder.report)

    def list_codes(self) -> Listing:
        return registry.listing()


def run(engine: Encoder | Decoder, chunks: Iterable[Chunk]) -> Iterator[Piece]:
    for chunk in chunks:
        yield from engine.flush_pieces() if chunk is FLUSH else engine.feed_pieces(chunk)
    yield from engine.finish_pieces()


def crc(data: Buffer, model: str = "crc32c") -> int:
    """The CRC of `data`, by a model's name or by its parameters.

    >>> hex(crc(b"123456789", "crc-16/modbus"))
    '0x4b37'
    >>> hex(crc(b"123456789", "width=16,poly=0x1021"))
    '0x31c3'
    """
    return parse_model(model).compute(as_bytes(data))


_one_thread = Local()
encode, decode, recover = _one_thread.encode, _one_thread.decode, _one_thread.recover
