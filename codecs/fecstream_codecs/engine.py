"""The incremental encoder and decoder that the server, the commands and the library all use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from fecstream_codecs.base.buffers import EMPTY, Buffer, Bytes, as_bytes, soft_bytes
from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.errors import (
    CheckpointError,
    FecError,
    FormatError,
    PipelineError,
    UncorrectableError,
    check_soft,
)
from fecstream_codecs.base.guard import Guard
from fecstream_codecs.base.options import DEFAULT_OPTIONS, DecodeOptions
from fecstream_codecs.base.output import Output, output_for
from fecstream_codecs.base.report import Report
from fecstream_codecs.base.witness import Witness
from fecstream_codecs.formats.container.format.bookmarks import Purpose, seal, unseal
from fecstream_codecs.formats.container.format.descriptor import Descriptor
from fecstream_codecs.formats.container.reading.group import DecodedGroup, decode_short
from fecstream_codecs.formats.container.reading.ledger import group_of
from fecstream_codecs.formats.container.reading.reader import ContainerDecoder, Observe
from fecstream_codecs.formats.container.writing.writer import ContainerEncoder, write_short
from fecstream_codecs.formats.portions import Engine, Portion, in_memory
from fecstream_codecs.formats.raw import RawEncoder, raw_decoder
from fecstream_codecs.formats.receiver.frames import FramePortion
from fecstream_codecs.pipeline.parser import ParsedPipeline

_CONTAINER_CODERS = ContainerEncoder, ContainerDecoder


class _StreamCoder(ABC):
    """`feed`, `flush` and `finish` return bytes, or the part of `out` that they have filled.

    The `_portions` forms give the same as it comes. Until one is used up, all other calls raise.
    """

    def __init__(self, engine: Engine, checkpoints: bool, threads: int) -> None:
        if checkpoints and threads != 1:
            raise ValueError("checkpoints need threads=1")
        self._engine, self._finished = engine, False
        self._container = engine if isinstance(engine, _CONTAINER_CODERS) else None
        self._later: Output | None = None  # Where threads are writing the next call's result.
        self._chunk_size = 0
        self.guard = Guard()

    @property
    def contents(self) -> Contents | None:
        """Once it has finished. Raw mode has none."""
        return self._container.contents if self._container else None

    def feed(self, chunk: Buffer, out: Buffer | None = None) -> Any:
        output = self._output(out, chunk)
        if out is None and type(chunk) is bytes:  # A shorter one is likely the last for now.
            output.may_lag, self._chunk_size = len(chunk) >= self._chunk_size, len(chunk)
        return self._join(output, self.feed_portions(chunk))

    def flush(self, out: Buffer | None = None) -> Any:
        return self._join(self._output(out), self.flush_portions())

    def finish(self, chunk: Buffer = EMPTY, out: Buffer | None = None, guess: int = 0) -> Any:
        """`chunk` is the last of the input, and `guess` about how much output is to come."""
        output = self._output(out, chunk, guess)
        try:
            return self._join(output, self.finish_portions(chunk))
        except UncorrectableError as error:
            if chunk is EMPTY:  # The caller has had the output before this.
                error.output = output.so_far()
            raise

    def _output(self, out: Buffer | None, chunk: Buffer = b"", guess: int = 0) -> Output:
        return self._later if self._later and out is None else output_for(out, chunk, guess)

    def _join(self, output: Output, portions: Iterator[Portion]) -> bytes | memoryview:
        self._aim_at(output)
        try:
            return output.gather(in_memory(portions))
        finally:
            self._aim_at(None)
            self._later = output.later

    def _aim_at(self, output: Output | None) -> None:
        if self._container:
            self._container.output = output

    def feed_portions(self, chunk: Buffer) -> Iterator[Portion]:
        return self._step(self._engine.feed(as_bytes(chunk)))

    def flush_portions(self) -> Iterator[Portion]:
        return self._step(self._engine.flush())

    def finish_portions(self, chunk: Buffer = EMPTY) -> Iterator[Portion]:
        if isinstance(self._engine, ContainerEncoder):  # It saves copying the last group.
            last = self._engine.finish(as_bytes(chunk))
        else:
            if chunk is not EMPTY:
                yield from self.feed_portions(chunk)
            last = self._engine.finish()
        portions, self._finished = self._step(last), True
        yield from portions

    def _step(self, portions: Iterator[Portion]) -> Iterator[Portion]:
        if self._finished:
            self.guard.check()
            raise FecError("the stream is already finished")
        self._later = None
        return self.guard.until_used_up(self._pass_on(portions))

    @abstractmethod
    def _pass_on(self, portions: Iterator[Portion]) -> Iterator[Portion]: ...

    def _resume(self, token: bytes, *purposes: Purpose) -> Purpose:
        if not self._container:
            raise CheckpointError("raw mode has no checkpoints")
        purpose, mark = unseal(token, purposes)
        self._container.resume(mark)
        return purpose


class StreamEncoder(_StreamCoder):
    """What `fecstream.Encoder` describes, and more for our own use.

    With `checkpoints`, portions of a container say how another encoder can `resume`.
    """

    def __init__(
        self,
        pipeline: str | ParsedPipeline = "default",
        *,
        raw: bool = False,
        threads: int = 1,
        checkpoints: bool = False,
    ) -> None:
        parsed, self._checkpoints = ParsedPipeline(pipeline), checkpoints
        engine = RawEncoder(parsed) if raw else ContainerEncoder(parsed, threads, checkpoints)
        super().__init__(engine, checkpoints, threads)

    def resume(self, token: bytes) -> None:
        """Before any input, take up a stream at a checkpoint."""
        self._resume(token, Purpose.ENCODING)

    def _pass_on(self, portions: Iterator[Portion]) -> Iterator[Portion]:
        return (seal(p, Purpose.ENCODING) for p in portions) if self._checkpoints else portions


def encode_whole(pipeline: ParsedPipeline, data: Bytes, raw: bool, out: Buffer | None) -> Any:
    if not raw and out is None and (short := write_short(pipeline, data)):
        return short[0]
    return StreamEncoder(pipeline, raw=raw).finish(data, out, len(data) * 6 // 5)


class StreamDecoder(_StreamCoder):
    """What `fecstream.Decoder` describes, and more for our own use.

    `checkpoints` is as for encoding. `admit` is called with each container's descriptor before it
    is acted on, and raises to refuse it.
    """

    def __init__(
        self,
        pipeline: str | ParsedPipeline | None = None,
        options: DecodeOptions = DEFAULT_OPTIONS,
        *,
        checkpoints: bool = False,
        admit: Callable[[Descriptor], None] | None = None,
        observe: Observe | None = None,
        witness: Witness | None = None,
    ) -> None:
        parsed = None if pipeline is None else ParsedPipeline(pipeline)
        raw, soft = options.raw, options.soft
        if raw and parsed is None:
            raise PipelineError("raw data does not describe itself, so name its pipeline")
        check_soft(soft, raw)
        engine: Engine
        if raw and parsed:
            engine = raw_decoder(parsed, soft)
        else:
            engine = ContainerDecoder(
                options, checkpoints=checkpoints, admit=admit, observe=observe
            )
        super().__init__(engine, checkpoints, options.threads)
        self._salvage, self._soft, self._lost_earlier = options.salvage, soft, False
        self.report = Report(verified=not raw)
        self._witness, self._pipeline = witness, str(parsed) if raw else ""

    def resume(self, token: bytes) -> None:
        """Before any input, take up a stream at a checkpoint. `report` covers only what follows."""
        purpose = self._resume(token, Purpose.DECODING, Purpose.DECODING_AFTER_LOSS)
        self._lost_earlier = purpose is Purpose.DECODING_AFTER_LOSS

    @property
    def lost(self) -> bool:
        """Whether any data is lost, before the checkpoint too."""
        return self._lost_earlier or self.report.lost

    @property
    def held(self) -> int:
        """How much input is kept while looking for frames."""
        return self._engine.held if isinstance(self._engine, ContainerDecoder) else 0

    @property
    def descriptor(self) -> Descriptor | None:
        """How the first container was made, once that is known."""
        return self._engine.first_descriptor if isinstance(self._engine, ContainerDecoder) else None

    def feed_portions(self, chunk: Buffer) -> Iterator[Portion]:
        return super().feed_portions(soft_bytes(chunk, self._soft))

    def finish_portions(self, chunk: Buffer = EMPTY) -> Iterator[Portion]:
        yield from super().finish_portions(chunk)
        if self._witness:
            self._witness.tell(last=True)
        if self.lost and not self._salvage:
            raise UncorrectableError(self.report)

    def _witnessed(self, portions: Iterator[Portion], witness: Witness) -> Iterator[Portion]:
        try:
            for portion in portions:
                if portion.report:
                    if group := group_of(portion):
                        self._pipeline = group.layout.descriptor.pipeline
                    witness.see(portion.report, self._pipeline)
                    witness.tell()
                yield portion
        except FormatError as error:
            witness.refuse(error)
            raise

    def _pass_on(self, portions: Iterator[Portion]) -> Iterator[Portion]:
        for portion in self._witnessed(portions, self._witness) if self._witness else portions:
            if portion.report:
                self.report.add(portion.report)
            if not self.lost or isinstance(portion, FramePortion):  # Each frame stands alone.
                yield seal(portion, Purpose.DECODING)
            else:
                if not self._salvage:  # Nothing more is added to the output.
                    self._aim_at(None)
                shown = portion if self._salvage else replace(portion, data=b"", gap=0)
                yield seal(shown, Purpose.DECODING_AFTER_LOSS)


def decode_whole(
    pipeline: ParsedPipeline | None, blob: Bytes, out: Buffer | None, options: DecodeOptions
) -> tuple[Any, Report]:
    """For the library, so it has a witness."""
    if not (options.raw or options.soft) and out is None and (short := decode_undamaged(blob)):
        if counts := Witness.counts:
            counts.add_clean(short.report, short.layout.descriptor.pipeline)
        return bytes(short.data), short.report
    decoder = StreamDecoder(pipeline, options, witness=Witness(at_end=True))
    return decoder.finish(blob, out, 0 if options.soft else len(blob)), decoder.report


def decode_undamaged(
    blob: Bytes, admit: Callable[[Descriptor], None] | None = None
) -> DecodedGroup | None:
    """If this is one undamaged short container, for which a decoder would double the time."""
    try:
        group = decode_short(blob, admit)
    except FormatError:  # The reader can tell whether that record only fills a hole.
        return None
    if group is None or group.end != len(blob):
        return None
    group.report.groups["clean"] = 1
    return group
