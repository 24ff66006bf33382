"""Encode, Decode and Verify: streams that another replica can carry on from a checkpoint."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from fecstream_codecs.analysis.planning.survey import ChannelSurvey
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.errors import UncorrectableError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Report
from fecstream_codecs.engine import StreamDecoder, StreamEncoder
from fecstream_codecs.formats.portions import Checkpoint, Portion
from fecstream_proto import fec_pb2
from fecstream_server.calls import messages, stored
from fecstream_server.calls.call import Call
from fecstream_server.refusals import Refusal

_VERIFIED_IN_A_REPLY = 4 * 1024 * 1024


def encoder_for(call: Call, config: fec_pb2.EncodeConfig) -> StreamEncoder:
    pipeline = call.resolve(config.pipeline or "default", config.raw, encoding=True)
    return StreamEncoder(pipeline, raw=config.raw, checkpoints=config.checkpoints)


def decoder_for(call: Call, config: fec_pb2.DecodeConfig) -> StreamDecoder:
    if config.HasField("stretch") or config.HasField("geometry"):
        raise Refusal("PROTOCOL", "a range needs a stretch, and the stream")
    pipeline = None
    if config.pipeline:
        text = config.pipeline
        pipeline = call.resolve(text, raw=True) if config.raw else call.catalog.parse(text)
    return StreamDecoder(
        pipeline,
        DecodeOptions(config.raw, config.salvage, messages.soft_format(config), config.padded),
        checkpoints=config.checkpoints,
        admit=call.admit,
        observe=ChannelSurvey(call.metrics.channel.record, midway=bool(config.resume)).observe,
    )


def encode(call: Call) -> None:
    _stream(call, fec_pb2.EncodeRequest, call.config(fec_pb2.EncodeRequest), encoder_for)


def decode(call: Call) -> None:
    config = call.config(fec_pb2.DecodeRequest)
    if config.HasField("stretch"):
        stored.read_range(call, config)
        return
    decoder = _stream(call, fec_pb2.DecodeRequest, config, decoder_for)
    if decoder.lost:
        raise UncorrectableError(decoder.report)


def verify(call: Call) -> None:
    given = call.config(fec_pb2.VerifyRequest)
    config = fec_pb2.DecodeConfig(
        salvage=True, checkpoints=given.checkpoints, resume=given.resume, padded=given.padded
    )
    _stream(call, fec_pb2.VerifyRequest, config, decoder_for, _Findings(call))


class _Findings:
    """Verify's replies. After the first, undamaged groups share one for each few MiB."""

    def __init__(self, call: Call) -> None:
        self._call, self._room = call, 0
        self._unsent: Report | None = None
        self._checkpoint: Checkpoint | None = None

    def send(self, portion: Portion) -> None:
        if (report := portion.report) is None:
            return
        self._call.account.record("decode", Portion(report=report, seconds=portion.seconds))
        self._unsent, self._checkpoint = self._unsent or Report(), portion.checkpoint
        self._unsent.add(report)
        self._room -= len(portion.data)
        if self._room <= 0 or not (report.verified and report.groups["clean"]):
            self.flush()

    def flush(self) -> None:
        if self._unsent:
            summed = Portion(report=self._unsent, checkpoint=self._checkpoint)
            for reply in messages.replies(summed):
                self._call.write(reply)
            self._unsent, self._room = None, _VERIFIED_IN_A_REPLY


def _stream(
    call: Call,
    kind: Any,
    config: Any,
    start: Callable[[Call, Any], Any],
    findings: _Findings | None = None,
) -> Any:
    """Nothing is read until the replies so far are written: that is back-pressure."""
    engine = call.in_turn(start, call, config)
    if config.resume:
        call.in_turn(engine.resume, config.resume)
        call.metrics.resumed.add(1, call.operation)
    decodes, in_hand, length, last = isinstance(engine, StreamDecoder), 0, 0, None
    for step, data in call.steps(kind):
        call.bring(in_hand := in_hand + len(data))
        name, length = step.WhichOneof("kind"), length + (0 if decodes else len(data))
        with contextlib.suppress(UncorrectableError):  # The total goes first.
            for portion in call.in_turns(_portions(engine, name, data)):
                in_hand = len(data) if len(portion.data) else in_hand
                length += portion.gap + len(portion.data) if decodes else 0
                if decodes and portion.report and engine.lost:
                    portion.report.verified = False
                if findings:
                    findings.send(portion)
                elif name == "finish":  # The total goes with the last of these.
                    if last:
                        call.send(last)
                    last = portion
                else:
                    call.send(portion)
                del portion  # So that the next can use its memory, which is still in the cache.
        if findings and not data:  # A flush, the finish, or a source that is quiet.
            findings.flush()
        if decodes:
            call.reserve(engine.held)
    contents = engine.contents or Contents(config.pipeline, length)
    total = messages.total(contents, engine.report if decodes else None)
    if decodes and engine.lost:  # Perhaps before the checkpoint.
        total.digest, total.report.status, total.report.margin = b"", fec_pb2.STATUS_LOST, 0
        total.report.verified = False
    call.send(last or Portion(), fec_pb2.DecodeResponse(total=total))
    return engine


def _portions(engine: StreamEncoder | StreamDecoder, step: str, data: Buffer) -> Iterator[Portion]:
    if step == "data":
        return engine.feed_portions(data)
    return engine.flush_portions() if step == "flush" else engine.finish_portions()
