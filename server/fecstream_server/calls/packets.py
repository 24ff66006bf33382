"""EncodePackets and DecodePackets: the packet coders, with this process's clock."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from typing import Any

from fecstream_codecs.base.handoff import Handoff
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.packets.api import (
    GRACE,
    HEARTBEAT,
    Datagrams,
    Delivery,
    PacketDecoder,
    PacketEncoder,
)
from fecstream_proto import fec_pb2
from fecstream_server.calls.call import NO_FINISH, Call
from fecstream_server.calls.messages import MAX_REPLY_DATA, report_message
from fecstream_server.refusals import Refusal

_REPORT_SECONDS = 0.25
_PACKETS_A_TURN = 512
# What Python and protobuf spend on a packet, besides its bytes.
_PACKET_COST = 100


def encode(call: Call) -> None:
    config = call.config(fec_pb2.EncodePacketsRequest)
    encoder = call.in_turn(_encoder, config)
    full, cost = encoder.shape(), (config.mtu or 1400) + _PACKET_COST
    quiet_since = time.monotonic()

    def write(packets: list[bytes]) -> None:
        nonlocal quiet_since
        for batch in _batches(packets):
            call.metrics.bytes.add(sum(map(len, batch)), "encode", "out")
            call.write(fec_pb2.EncodePacketsResponse(packets=batch).SerializeToString())
            quiet_since = time.monotonic()

    with _requests(call, fec_pb2.EncodePacketsRequest) as requests:
        while True:
            due = min(encoder.deadline or math.inf, quiet_since + HEARTBEAT)
            if (arrived := requests.take(max(0, due - time.monotonic()))) is None:
                break
            for request in arrived:
                messages = list(request.messages.items)
                call.count_input(sum(map(len, messages)))
                blocks = max(map(len, messages), default=0) // (encoder.payload * full.data)
                call.reserve((blocks + 1) * (full.data + full.parity) * cost)
                waiting = iter(messages)
                while packets := call.in_turn(_encode_some, encoder, waiting):
                    write(packets)
                if request.HasField("flush"):
                    write(call.in_turn(encoder.flush))
            if encoder.deadline and time.monotonic() >= encoder.deadline:
                write(call.in_turn(encoder.flush))
            if time.monotonic() >= quiet_since + HEARTBEAT:
                write(encoder.heartbeat())
    write(call.in_turn(encoder.finish))


def decode(call: Call) -> None:
    config = call.config(fec_pb2.DecodePacketsRequest)
    decoder = PacketDecoder(config.key or None, not config.unordered, salvage=config.salvage)
    reported = time.monotonic()

    def write(deliveries: list[Delivery], last: bool = False) -> None:
        nonlocal reported
        findings, deliveries = None, decoder.continuity.check(deliveries)
        if last or decoder.report.lost or time.monotonic() - reported >= _REPORT_SECONDS:
            findings, reported = decoder.take_report(), time.monotonic()
        _reply(call, deliveries, findings)

    with _requests(call, fec_pb2.DecodePacketsRequest) as requests:
        while True:
            due = min((decoder.deadline or math.inf) + GRACE, reported + _REPORT_SECONDS)
            if (arrived := requests.take(max(0, due - time.monotonic()))) is None:
                break
            packets = [packet for request in arrived for packet in request.packets.items]
            call.count_input(sum(map(len, packets)))
            # Packets that came together share a time, however long their turns take.
            now = time.monotonic()
            for start in range(0, len(packets) or 1, _PACKETS_A_TURN):
                part = Datagrams.join(packets[start : start + _PACKETS_A_TURN])
                write(call.in_turn(decoder.take, part, now))
                call.reserve(decoder.held)
    write(call.in_turn(decoder.take_rest), last=True)


def _reply(call: Call, deliveries: list[Delivery], findings: Report | None) -> None:
    replies = [fec_pb2.DecodePacketsResponse(messages=b) for b in _batches(_parts(deliveries))]
    sent = sum(len(part) for delivery in deliveries for part in delivery.parts)
    call.metrics.bytes.add(sent, "decode", "out")
    if findings and (
        findings.packets.total() or findings.messages.total() or not findings.verified
    ):
        call.account.record_link(findings)
        replies = replies or [fec_pb2.DecodePacketsResponse()]
        replies[-1].report.CopyFrom(report_message(findings))
    for reply in replies:
        call.write(reply.SerializeToString())


@contextlib.contextmanager
def _requests(call: Call, kind: Any) -> Iterator[Handoff[Any]]:
    """Accepts the call. Its requests are read on another thread, so that timers can be served."""

    def until_finish() -> Iterator[Any]:
        while not (request := kind.FromString(call.read(NO_FINISH))).HasField("finish"):
            if request.WhichOneof("kind") in (None, "config"):
                raise Refusal("PROTOCOL", "after its one config, a stream has batches and a finish")
            yield request

    call.write(b"")
    with contextlib.closing(Handoff(until_finish(), 0, lambda _: 1)) as requests:
        yield requests


def _encoder(config: fec_pb2.EncodePacketsConfig) -> PacketEncoder:
    given: dict[str, Any] = {field.name: value for field, value in config.ListFields()}
    if config.delay == math.inf:
        given["delay"] = None
    return PacketEncoder(**given)


def _encode_some(encoder: PacketEncoder, messages: Iterator[bytes]) -> list[bytes]:
    packets: list[bytes] = []
    for message in messages:
        packets += encoder.feed(message, time.monotonic())
        if len(packets) >= _PACKETS_A_TURN:
            break
    return packets


def _parts(deliveries: list[Delivery]) -> Iterator[bytes]:
    for delivery in deliveries:
        for part in delivery.parts:
            if delivery.label.byte_stream:
                for start in range(0, len(part), MAX_REPLY_DATA):
                    yield part[start : start + MAX_REPLY_DATA]
            else:
                yield part


def _batches(items: Iterable[bytes]) -> Iterator[list[bytes]]:
    batch: list[bytes] = []
    size = 0
    for item in items:
        size += len(item) + _PACKET_COST
        if batch and size > MAX_REPLY_DATA:
            yield batch
            batch, size = [], len(item) + _PACKET_COST
        batch.append(item)
    if batch:
        yield batch
