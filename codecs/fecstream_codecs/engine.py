"""The incremental encoder and decoder that the server, the commands and the library all use."""

from collections.abc import Iterator
from dataclasses import replace

from fecstream_codecs.buffers import Buffer, as_bytes, joined
from fecstream_codecs.container.descriptor import Descriptor
from fecstream_codecs.container.reader import ContainerDecoder
from fecstream_codecs.container.writer import ContainerEncoder
from fecstream_codecs.errors import FecError, PipelineError, UncorrectableError
from fecstream_codecs.pieces import Engine, Piece, in_memory
from fecstream_codecs.pipeline import Pipeline
from fecstream_codecs.raw import RawDecoder, RawEncoder
from fecstream_codecs.report import Report


class _Incremental:
    """`feed`, `flush` and `finish` return bytes; the `_pieces` forms give them without a copy."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._finished = False

    def feed(self, chunk: Buffer) -> bytes:
        """Take a chunk of any size, and return the output that is ready, if any."""
        return joined(in_memory(self.feed_pieces(chunk)))

    def flush(self) -> bytes:
        """Return all the output that the input so far allows."""
        return joined(in_memory(self.flush_pieces()))

    def finish(self) -> bytes:
        """End the stream and return the rest of the output."""
        return joined(in_memory(self.finish_pieces()))

    def feed_pieces(self, chunk: Buffer) -> Iterator[Piece]:
        return self._pass_on(self._engine.feed(as_bytes(chunk)))

    def flush_pieces(self) -> Iterator[Piece]:
        return self._pass_on(self._engine.flush())

    def finish_pieces(self) -> Iterator[Piece]:
        yield from self._pass_on(self._engine.finish())
        self._finished = True

    def _pass_on(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        if self._finished:
            raise FecError("the stream is already finished")
        return pieces


class Encoder(_Incremental):
    """Encodes a stream. The output depends only on the data, the pipeline and the flushes.

    A flush ends the current group, at the cost of a full set of parity. `threads=0` uses every
    processor.

    >>> encoder = Encoder("rs(15,11)", raw=True)
    >>> (encoder.feed(b"hello ") + encoder.feed(b"world") + encoder.finish()).hex(" ", -11)
    '68656c6c6f20776f726c64 453c174e'
    """

    def __init__(
        self, pipeline: str | Pipeline = "default", *, raw: bool = False, threads: int = 1
    ) -> None:
        self.pipeline = Pipeline(pipeline)
        super().__init__(
            RawEncoder(self.pipeline) if raw else ContainerEncoder(self.pipeline, threads)
        )


class Decoder(_Incremental):
    """Decodes a stream, and keeps `report` up to date. Only raw mode needs the pipeline.

    Output stops at the first loss, and `finish` raises UncorrectableError with every lost range.
    With `salvage`, output goes on instead, at the right offsets: a lost group comes out as zeros,
    and a failed raw word as it came in.

    >>> encoder, decoder = Encoder(), Decoder()
    >>> decoder.feed(encoder.feed(b"early") + encoder.flush())
    b'early'
    >>> decoder.feed(encoder.finish()) + decoder.finish(), decoder.report.status
    (b'', 'clean')
    """

    def __init__(
        self,
        pipeline: str | Pipeline | None = None,
        *,
        raw: bool = False,
        salvage: bool = False,
        threads: int = 1,
    ) -> None:
        parsed = None if pipeline is None else Pipeline(pipeline)
        if raw and parsed is None:
            raise PipelineError("raw data does not describe itself, so name its pipeline")
        super().__init__(RawDecoder(parsed) if raw and parsed else ContainerDecoder(threads))
        self._salvage = salvage
        self.report = Report(verified=not raw)

    @property
    def descriptor(self) -> Descriptor | None:
        """How the first container was made, once that is known."""
        return self._engine.first_descriptor if isinstance(self._engine, ContainerDecoder) else None

    def finish_pieces(self) -> Iterator[Piece]:
        yield from super().finish_pieces()
        if self.report.lost and not self._salvage:
            raise UncorrectableError(self.report)

    def _pass_on(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        for piece in super()._pass_on(pieces):
            if piece.report:
                self.report.add(piece.report)
            withheld = not self._salvage and self.report.lost
            yield replace(piece, data=b"", gap=0) if withheld else piece
