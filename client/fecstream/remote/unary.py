"""The work of the unary calls, apart from the waiting, so that both clients share it.

A plan yields each call to make, and is sent its reply. What is too large for one message it yields
as a stream, and is sent that stream's output.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

from fecstream.interface import Recovered, Stream
from fecstream.remote import wire
from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes
from fecstream_codecs.base.contents import LONGEST_HEAD, GroupGrid, Stretch, check_range
from fecstream_codecs.base.errors import FormatError, NewerFormatError
from fecstream_codecs.base.report import UNKNOWN_END, Range, Report
from fecstream_codecs.pipeline.listing import Listing
from fecstream_proto import fec_pb2, values

_BATCH_RECORDS = 1000
Result = TypeVar("Result")


class Unary(NamedTuple):
    method: str
    request: Any


Plan: TypeAlias = Generator[Unary | Stream, Any, Result]
Streamer: TypeAlias = Callable[[list[Bytes]], Stream]


def _reply_if_it_fits(method: str, request: Any) -> Plan[Any]:
    try:
        return (yield Unary(method, request))
    except wire.ServerError as error:
        if error.reason != "REPLY_SIZE":
            raise
    return None


def encode(data: Bytes, config: fec_pb2.EncodeConfig, stream: Streamer) -> Plan[bytes]:
    if len(data) <= wire.UNARY_LIMIT:
        request = fec_pb2.EncodeMessageRequest(config=config, data=data.tobytes())
        if reply := (yield from _reply_if_it_fits("EncodeMessage", request)):
            return bytes(reply.data)
    blob: bytes = yield stream([data])
    return blob


def decode(blob: Bytes, config: fec_pb2.DecodeConfig, stream: Streamer) -> Plan[bytes]:
    if len(blob) <= wire.UNARY_LIMIT:
        request = fec_pb2.DecodeMessageRequest(config=config, data=blob.tobytes())
        if reply := (yield from _reply_if_it_fits("DecodeMessage", request)):
            if reply.report.caveats:
                wire.report(reply.report).log_caveats()
            return bytes(reply.data)
    data: bytes = yield (decoding := stream([blob]))
    decoding.report.log_caveats()
    return data


def encode_many(
    records: Iterable[Buffer], config: fec_pb2.EncodeConfig, stream: Streamer
) -> Plan[list[bytes]]:
    def together(batch: list[bytes]) -> Plan[list[bytes] | None]:
        request = fec_pb2.EncodeMessagesRequest(config=config, records=batch)
        reply = yield from _reply_if_it_fits("EncodeMessages", request)
        return list(reply.blobs) if reply else None

    def alone(record: bytes) -> Plan[bytes]:
        blob: bytes = yield stream([as_bytes(record)])
        return blob

    return _in_batches(records, together, alone)


def decode_many(
    blobs: Iterable[Buffer], config: fec_pb2.DecodeConfig, stream: Streamer
) -> Plan[list[Recovered]]:
    def together(batch: list[bytes]) -> Plan[list[Recovered] | None]:
        request = fec_pb2.DecodeMessagesRequest(config=config, blobs=batch)
        reply = yield from _reply_if_it_fits("DecodeMessages", request)
        if reply is None:
            return None
        return [Recovered(result.data, wire.own_report(result.report)) for result in reply.results]

    def alone(blob: bytes) -> Plan[Recovered]:
        try:
            return Recovered((yield (decoding := stream([as_bytes(blob)]))), decoding.report)
        except NewerFormatError:
            raise
        except FormatError:
            return Recovered(b"", Report(False, lost_ranges=[(0, UNKNOWN_END)]))

    return _in_batches(blobs, together, alone)


def _in_batches(
    records: Iterable[Buffer],
    together: Callable[[list[bytes]], Plan[list[Result] | None]],
    alone: Callable[[bytes], Plan[Result]],
) -> Plan[list[Result]]:
    """A batch whose reply is too large is halved."""
    if isinstance(records, bytes | bytearray | memoryview):
        raise TypeError("expected a list of records, not one buffer")
    results: list[Result] = []
    for whole in _batches(records):
        waiting = [whole]
        while waiting:
            batch = waiting.pop()
            fits = len(batch[0]) <= wire.UNARY_LIMIT
            if fits and (found := (yield from together(batch))) is not None:
                results += found
            elif len(batch) == 1:
                results.append((yield from alone(batch[0])))
            else:
                waiting += batch[len(batch) // 2 :], batch[: len(batch) // 2]
    return results


def _batches(records: Iterable[Buffer]) -> Iterator[list[bytes]]:
    batch, size = list[bytes](), 0
    for given in records:
        record = given if isinstance(given, bytes) else as_bytes(given).tobytes()
        if batch and (len(batch) == _BATCH_RECORDS or size + len(record) > wire.UNARY_LIMIT):
            yield batch
            batch, size = [], 0
        batch.append(record)
        size += len(record)
    if batch:
        yield batch


def locate(head: Buffer, size: int, wanted: Range) -> Plan[tuple[Stretch, GroupGrid | None]]:
    check_range(wanted, size)
    first = as_bytes(head)[:LONGEST_HEAD].tobytes()
    request = fec_pb2.LocateRequest(head=first, size=size, range=values.range_message(wanted))
    reply = yield Unary("Locate", request)
    grid = values.grid(reply.geometry) if reply.HasField("geometry") else None
    return values.stretch(reply.stretch), grid


def list_codes() -> Plan[Listing]:
    return wire.listing((yield Unary("ListCodes", fec_pb2.ListCodesRequest())))
