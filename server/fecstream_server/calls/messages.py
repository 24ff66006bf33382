"""The engine's results and errors, as the wire contract has them."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import grpc
from google.protobuf.message import Message
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.errors import FecError, NewerFormatError, UncorrectableError
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.receiver.frames import FramePortion
from fecstream_proto import bulk, fec_pb2
from fecstream_server.refusals import CODES, reason_for

MAX_REPLY_DATA = 2 * 1024 * 1024
# Clients refuse trailers over 8 KiB.
_RANGES_IN_STATUS, _MESSAGE_IN_STATUS = 100, 600
_NOTHING_TO_REPORT = Report(verified=False)
_KEPT_REPORTS = 64
_converted: dict[tuple[object, ...], fec_pb2.Report] = {}


def report_message(report: Report) -> fec_pb2.Report:
    """Undamaged groups all have the same report, so the result is shared: do not change it."""
    if report.lost_ranges:
        return _convert(report)
    fields = vars(report).values()
    key = tuple([(*f.items(),) if isinstance(f, dict) else f or None for f in fields])
    if (message := _converted.get(key)) is None:
        if len(_converted) >= _KEPT_REPORTS:
            _converted.clear()
        message = _converted[key] = _convert(report)
    return message


def _convert(report: Report) -> fec_pb2.Report:
    fields = report.to_dict()
    fields["status"] = f"STATUS_{report.status.upper()}"
    fields["lost_ranges"] = [{"start": start, "end": end} for start, end in report.lost_ranges]
    # Older protobuf takes no dict as the value in a map.
    fields["codes"] = {name: fec_pb2.Tally(**tally) for name, tally in fields["codes"].items()}
    return fec_pb2.Report(**fields)


def total(contents: Contents, report: Report | None = None) -> fec_pb2.Total:
    message = fec_pb2.Total(**contents._asdict())
    if report:
        message.report.CopyFrom(report_message(report))
        message.digest = b"" if report.lost else contents.digest
    return message


def soft_format(config: fec_pb2.DecodeConfig) -> str | None:
    """The engine refuses one that it does not know."""
    if not config.soft:
        return None
    known = fec_pb2.SoftFormat.DESCRIPTOR.values_by_number.get(config.soft)
    return known.name.removeprefix("SOFT_FORMAT_").lower() if known else str(config.soft)


def replies(portion: Portion, last: Any = None, each: Any = None) -> Iterator[bytes]:
    """All streams' replies number their fields as a DecodeResponse does, so these serve as any.

    `last` and `each` are messages with more fields, for the last of these replies and for each.
    """
    reply, data, report = fec_pb2.DecodeResponse(), portion.data, portion.report
    more = b"" if each is None else each.SerializeToString()
    if portion.gap:
        reply.gap = portion.gap
    if isinstance(portion, FramePortion):
        for frame in portion.frames:
            status = f"STATUS_{frame.status.upper()}"
            reply.frames.add(**frame._asdict() | vars(frame) | {"status": status})
    if report and (report.verified or report != _NOTHING_TO_REPORT):
        reply.report.CopyFrom(report_message(report))
    while len(data) > MAX_REPLY_DATA:
        yield bulk.pack(reply, data[:MAX_REPLY_DATA], more)
        reply, data = fec_pb2.DecodeResponse(), data[MAX_REPLY_DATA:]
    if portion.checkpoint:
        reply.checkpoint.input_offset, reply.checkpoint.token = portion.checkpoint
    if wire := bulk.pack(reply, data, more if last is None else more + last.SerializeToString()):
        yield wire


def status_of(error: FecError) -> grpc.Status:
    detail: Message
    if isinstance(error, UncorrectableError):
        ranges = error.report.lost_ranges
        if len(ranges) > _RANGES_IN_STATUS:
            ranges = [
                *ranges[: _RANGES_IN_STATUS - 1],
                (ranges[_RANGES_IN_STATUS - 1][0], ranges[-1][1]),
            ]
        code = grpc.StatusCode.DATA_LOSS
        detail = report_message(dataclasses.replace(error.report, lost_ranges=ranges))
    else:
        reason = reason_for(error)
        code = grpc.StatusCode[CODES[reason]]
        facts = {"newer": "true"} if isinstance(error, NewerFormatError) else {}
        detail = error_details_pb2.ErrorInfo(reason=reason, domain="fecstream", metadata=facts)
    message = str(error).encode()[:_MESSAGE_IN_STATUS].decode(errors="ignore")
    status = status_pb2.Status(code=code.value[0], message=message)
    status.details.add().Pack(detail)
    converted: grpc.Status = rpc_status.to_status(status)
    return converted
