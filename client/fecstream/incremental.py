"""The public face of the engine. Here a pipeline may name matrix files."""

from typing import Any, overload

from fecstream.matrix_files import with_matrices_inline
from fecstream_codecs import engine
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.guard import guarded
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Report
from fecstream_codecs.base.witness import Witness
from fecstream_codecs.pipeline import parser


class Pipeline(parser.ParsedPipeline):
    """Stages in encoding order, parsed from text such as `rs(255,223) | interleave(64)`.

    A preset's name stands for its stages. `str` gives the canonical text, and two pipelines are
    equal when that is.

    >>> parsed = fecstream.Pipeline("RS(15, 12, FCR=1)|interleave(0x40)")
    >>> str(parsed), parsed.rate
    ('rs(15,12,fcr=1) | interleave(64)', 0.8)
    """

    def __init__(self, text: str | parser.ParsedPipeline = "default") -> None:
        super().__init__(with_matrices_inline(text) if isinstance(text, str) else text)


class _Incremental:
    def __init__(self, coder: engine.StreamEncoder | engine.StreamDecoder) -> None:
        self._engine, self._guard = coder, coder.guard

    @overload
    def feed(self, chunk: Buffer, *, out: None = None) -> bytes: ...
    @overload
    def feed(self, chunk: Buffer, *, out: Buffer) -> memoryview: ...
    @guarded
    def feed(self, chunk: Buffer, *, out: Buffer | None = None) -> Any:
        """Take a chunk of any size, and return the output that is ready, if any.

        With `out`, the output is written at the start of that buffer, and a view of it is returned.
        An empty chunk waits for the groups that other threads are at work on.
        """
        return self._engine.feed(chunk, out)

    @overload
    def flush(self, *, out: None = None) -> bytes: ...
    @overload
    def flush(self, *, out: Buffer) -> memoryview: ...
    @guarded
    def flush(self, *, out: Buffer | None = None) -> Any:
        """Return all the output that the input so far allows."""
        return self._engine.flush(out)

    @overload
    def finish(self, *, out: None = None) -> bytes: ...
    @overload
    def finish(self, *, out: Buffer) -> memoryview: ...
    @guarded
    def finish(self, *, out: Buffer | None = None) -> Any:
        """End the stream and return the rest of the output."""
        return self._engine.finish(out=out)


class Encoder(_Incremental):
    """Encodes a stream. The output depends only on the data, the pipeline and the flushes.

    A flush ends the current group, at the cost of a full set of parity. `threads=0` uses every
    processor.

    >>> encoder = fecstream.Encoder("rs(15,11)", raw=True)
    >>> (encoder.feed(b"hello ") + encoder.feed(b"world") + encoder.finish()).hex(" ", -11)
    '68656c6c6f20776f726c64 453c174e'
    """

    def __init__(
        self,
        pipeline: str | parser.ParsedPipeline = "default",
        *,
        raw: bool = False,
        threads: int = 1,
    ) -> None:
        super().__init__(engine.StreamEncoder(Pipeline(pipeline), raw=raw, threads=threads))


class Decoder(_Incremental):
    """Decodes a stream. Only raw mode needs the pipeline.

    Output stops at the first loss, and `finish` raises UncorrectableError with every lost range.
    With `salvage`, output goes on instead, at the right offsets: a lost group comes out as zeros,
    and a failed raw word as it came in. With `padded`, bytes around the containers, such as a
    tape's padding, are expected, and not taken for a container that was wiped.

    With `soft` "int8", "int16" or "float32", raw input is a log-likelihood ratio a bit, positive
    for 0. "uint8" is libfec's form of that, and "bits" is a 0 or 1 in each byte. With a `sync`
    stage the output is the good frames, and goes on past the others.

    >>> encoder, decoder = fecstream.Encoder(), fecstream.Decoder()
    >>> decoder.feed(encoder.feed(b"early") + encoder.flush())
    b'early'
    >>> decoder.feed(encoder.finish()) + decoder.finish(), decoder.report.status
    (b'', 'clean')
    """

    _engine: engine.StreamDecoder

    def __init__(
        self,
        pipeline: str | parser.ParsedPipeline | None = None,
        *,
        raw: bool = False,
        salvage: bool = False,
        soft: str | None = None,
        padded: bool = False,
        threads: int = 1,
    ) -> None:
        parsed = None if pipeline is None else Pipeline(pipeline)
        options = DecodeOptions(raw, salvage, soft, padded, threads)
        super().__init__(engine.StreamDecoder(parsed, options, witness=Witness()))

    @property
    def report(self) -> Report:
        """The verdict on the input so far."""
        return self._engine.report
