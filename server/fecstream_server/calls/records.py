"""The unary calls, for one small record or a batch of them."""

import time
from collections.abc import Callable, Iterator, Sequence

from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.errors import (
    FecError,
    FormatError,
    NewerFormatError,
)
from fecstream_codecs.base.output import joined
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.engine import StreamDecoder, StreamEncoder, decode_undamaged, encode_whole
from fecstream_codecs.formats.portions import Portion, in_memory
from fecstream_proto import bulk, fec_pb2
from fecstream_server.calls import messages
from fecstream_server.calls.call import Call
from fecstream_server.calls.streams import decoder_for, encoder_for
from fecstream_server.refusals import Refusal

MAX_UNARY_REPLY = 4 * 1024 * 1024 - 64 * 1024
MAX_RECORDS = 10_000
_TURN_SECONDS = 0.002
# With this much room for its length, and for its place in the reply.
_FIELD_SIZE = 8


def encode_one(call: Call) -> bytes:
    request, data = bulk.unpack(fec_pb2.EncodeMessageRequest, call.request())
    encoder = call.in_turn(encoder_for, call, request.config)
    blob = _whole(call, encoder, data)
    total = messages.total(encoder.contents or Contents(request.config.pipeline, len(data)))
    return bulk.pack(fec_pb2.EncodeMessageResponse(total=total), blob)


def decode_one(call: Call) -> bytes:
    request, blob = bulk.unpack(fec_pb2.DecodeMessageRequest, call.request())
    request.config.salvage = False
    decoder = call.in_turn(decoder_for, call, request.config)
    data = _whole(call, decoder, blob)
    report = messages.report_message(decoder.report)
    total = messages.total(decoder.contents or Contents(request.config.pipeline, len(data)))
    return bulk.pack(fec_pb2.DecodeMessageResponse(report=report, total=total), data)


def _whole(call: Call, engine: StreamEncoder | StreamDecoder, data: Buffer) -> bytes:
    portions, size = [], 0
    call.bring(len(data))
    try:
        for portion in call.in_turns(engine.finish_portions(data)):
            portions.append(portion)
            if (size := size + len(portion.data)) > MAX_UNARY_REPLY:
                portions.clear()  # The stream that follows will count them.
                raise _too_large("use the stream")
    finally:
        call.count_input(len(data) if portions else 0)
        for portion in portions:
            call.account.record(call.operation, portion)
    return joined(portion.data for portion in portions)


def _too_large(advice: str) -> Refusal:
    return Refusal("REPLY_SIZE", f"the reply would have over {MAX_UNARY_REPLY:,} bytes; {advice}")


def encode_many(call: Call) -> bytes:
    request = fec_pb2.EncodeMessagesRequest.FromString(call.request())
    raw, reply = request.config.raw, fec_pb2.EncodeMessagesResponse()
    pipeline = call.in_turn(call.resolve, request.config.pipeline or "default", raw, True)

    largest = int(MAX_UNARY_REPLY * pipeline.rate)

    def encode(record: bytes) -> int:
        if len(record) > largest:
            return MAX_UNARY_REPLY + 1
        reply.blobs.append(blob := encode_whole(pipeline, as_bytes(record), raw, None))
        return len(blob)

    call.metrics.bytes.add(_each(call, request.records, encode), "encode", "out")
    return reply.SerializeToString()


def decode_many(call: Call) -> bytes:
    request = fec_pb2.DecodeMessagesRequest.FromString(call.request())
    config, reply = request.config, fec_pb2.DecodeMessagesResponse()
    salvages, config.salvage, config.checkpoints = config.salvage, True, False
    call.in_turn(decoder_for, call, config)  # A bad config is no record's fault.
    found: list[tuple[str, list[Portion] | FormatError]] = []

    def decode(blob: bytes) -> int:
        try:
            portions, report = _decode_record(call, config, blob)
            found.append((call.account.pipeline, portions))
        except NewerFormatError:
            raise
        except FormatError as error:
            found.append((call.account.pipeline, error.with_traceback(None)))
            portions, report = [], Report(False, lost_ranges=[(0, UNKNOWN_END)])
        size = sum(portion.gap + len(portion.data) for portion in portions)
        if report.lost and (size > MAX_UNARY_REPLY // 2 or not salvages):
            portions = []
            report.lose(0, size if salvages else 0)
        data = joined(in_memory(portions))
        return reply.results.add(data=data, report=messages.report_message(report)).ByteSize()

    _each(call, request.blobs, decode)
    for call.account.pipeline, portions in found:  # Only now, as a refused batch comes again.
        call.account.next_record()
        if isinstance(portions, FormatError):
            call.account.note_unrecognised(portions)
            continue
        for portion in portions:
            call.account.record("decode", portion)
    return reply.SerializeToString()


def _decode_record(
    call: Call, config: fec_pb2.DecodeConfig, blob: bytes
) -> tuple[list[Portion], Report]:
    if not config.raw and (group := decode_undamaged(as_bytes(blob), call.admit)):
        return [Portion(group.data, report=group.report, seconds=group.seconds)], group.report
    decoder = decoder_for(call, config)
    return list(decoder.finish_portions(blob)), decoder.report


def _each(call: Call, records: Sequence[bytes], code: Callable[[bytes], int]) -> int:
    """`code` adds a record's result to the reply, and gives its size. Returns the sum of those."""
    if len(records) > MAX_RECORDS:
        problem = f"the batch has {len(records):,} records, and the limit is {MAX_RECORDS:,}"
        raise Refusal("REQUEST_SIZE", problem)
    sizes: list[int] = []
    room = MAX_UNARY_REPLY

    def some() -> Iterator[bool]:
        nonlocal room
        due = time.monotonic() + _TURN_SECONDS
        for record in records:
            try:
                sizes.append(code(record))
            except FecError as error:
                error.args = (f"record {len(sizes)}: {error}",)
                raise
            if (room := room - sizes[-1] - _FIELD_SIZE) < 0:
                raise _too_large(f"record {len(sizes) - 1} is the first that does not fit")
            if time.monotonic() > due:
                yield True
                due = time.monotonic() + _TURN_SECONDS

    call.bring(max(map(len, records), default=0))
    for _ in call.in_turns(some()):
        pass
    call.count_input(sum(map(len, records)))
    return sum(sizes)
