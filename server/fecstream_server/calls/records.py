"""The unary calls, for one small record or a batch of them."""

import time
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TypeAlias, TypeVar

from fecstream_codecs.analysis.planning.estimation import ChannelTotals
from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.errors import (
    FecError,
    FormatError,
    NewerFormatError,
)
from fecstream_codecs.base.output import joined
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.engine import StreamEncoder, decode_undamaged, encode_whole
from fecstream_codecs.formats.container.api import DecodedGroup, write_short
from fecstream_codecs.formats.portions import Portion, in_memory
from fecstream_proto import bulk, fec_pb2
from fecstream_server.calls import messages
from fecstream_server.calls.call import Call
from fecstream_server.calls.streams import decoder_for
from fecstream_server.refusals import Refusal

MAX_UNARY_REPLY = 4 * 1024 * 1024 - 64 * 1024
MAX_RECORDS = 10_000
_TURN_SECONDS = 0.002
# With this much room for its length, and for its place in the reply.
_FIELD_SIZE = 8

Result = TypeVar("Result")
Work: TypeAlias = Generator[None, None, Result]
"""It yields wherever its turn at the processors may end."""


def encode_one(call: Call) -> bytes:
    request, data = bulk.unpack(fec_pb2.EncodeMessageRequest, call.request())
    blob, contents = _in_short_turns(call, len(data), _encoded(call, request.config, data))
    return bulk.pack(fec_pb2.EncodeMessageResponse(total=messages.total(contents)), blob)


def decode_one(call: Call) -> bytes:
    request, blob = bulk.unpack(fec_pb2.DecodeMessageRequest, call.request())
    if request.config.salvage:  # So the request is not a shared one.
        request.config.salvage = False
    data, contents, report = _in_short_turns(call, len(blob), _decoded(call, request.config, blob))
    found, total = messages.report_message(report), messages.total(contents)
    return bulk.pack(fec_pb2.DecodeMessageResponse(report=found, total=total), data)


def _in_short_turns(call: Call, size: int, work: Work[Result]) -> Result:
    """`size` is the most that a step has to work on. Quick steps share a turn."""

    def turn() -> None:
        due = time.monotonic() + _TURN_SECONDS
        next(work)
        while time.monotonic() < due:
            next(work)

    call.bring(size)
    try:
        while True:
            call.in_turn(turn)
    except StopIteration as end:
        result: Result = end.value
        return result


def _encoded(
    call: Call, config: fec_pb2.EncodeConfig, data: Buffer
) -> Work[tuple[Buffer, Contents]]:
    pipeline = call.resolve(config.pipeline or "default", config.raw, encoding=True)
    started = time.perf_counter()
    if not config.raw and (short := write_short(pipeline, as_bytes(data))):
        portion = Portion(short[0], seconds=time.perf_counter() - started)
        return (yield from _whole(call, [portion], len(data))), short[1]
    encoder = StreamEncoder(pipeline, raw=config.raw)
    blob = yield from _whole(call, encoder.finish_portions(data), len(data))
    return blob, encoder.contents or Contents(config.pipeline, len(data))


def _decoded(
    call: Call, config: fec_pb2.DecodeConfig, blob: Buffer
) -> Work[tuple[Buffer, Contents, Report]]:
    is_range = config.HasField("stretch") or config.HasField("geometry")
    is_plain = not (config.raw or config.pipeline or config.soft or is_range)
    if is_plain and (group := _undamaged(call, blob)):
        data = yield from _whole(call, [_portion_of(group)], len(blob))
        contents = Contents(group.layout.descriptor.pipeline, len(data), group.digest)
        return data, contents, group.report
    decoder = decoder_for(call, config)
    data = yield from _whole(call, decoder.finish_portions(blob), len(blob))
    return data, decoder.contents or Contents(config.pipeline, len(data)), decoder.report


def _undamaged(call: Call, blob: Buffer) -> DecodedGroup | None:
    if group := decode_undamaged(as_bytes(blob), call.admit):
        size = len(blob)
        call.metrics.channel.record(ChannelTotals(groups=1, size=size, compared_bytes=size))
    return group


def _portion_of(group: DecodedGroup) -> Portion:
    return Portion(group.data, report=group.report, seconds=group.seconds)


def _whole(call: Call, output: Iterable[Portion], input_size: int) -> Work[Buffer]:
    portions, size = [], 0
    try:
        for portion in output:
            portions.append(portion)
            if (size := size + len(portion.data)) > MAX_UNARY_REPLY:
                portions.clear()  # The stream that follows will count them.
                raise _too_large("use the stream")
            yield
    finally:
        call.count_input(input_size if portions else 0)
        for portion in portions:
            call.account.record(call.operation, portion)
    return b"".join([as_bytes(portion.data).data for portion in portions])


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
    if not config.raw and (group := _undamaged(call, blob)):
        return [_portion_of(group)], group.report
    decoder = decoder_for(call, config)
    return list(decoder.finish_portions(blob)), decoder.report


def _each(call: Call, records: Sequence[bytes], code: Callable[[bytes], int]) -> int:
    """`code` adds a record's result to the reply, and gives its size. Returns the sum of those."""
    if len(records) > MAX_RECORDS:
        problem = f"the batch has {len(records):,} records, and the limit is {MAX_RECORDS:,}"
        raise Refusal("REQUEST_SIZE", problem)

    def steps() -> Work[int]:
        total = 0
        for number, record in enumerate(records):
            try:
                total += code(record)
            except FecError as error:
                error.args = (f"record {number}: {error}",)
                raise
            if total + (number + 1) * _FIELD_SIZE > MAX_UNARY_REPLY:
                raise _too_large(f"record {number} is the first that does not fit")
            yield
        return total

    total = _in_short_turns(call, max(map(len, records), default=0), steps())
    call.count_input(sum(map(len, records)))
    return total
