"""The engine's results and errors, as the wire contract has them."""

import dataclasses
from collections.abc import Iterator

import grpc
from google.protobuf import any_pb2
from google.protobuf.message import Message
from google.rpc import error_details_pb2, status_pb2

from fecstream_codecs.errors import FecError, FormatError, PipelineError, UncorrectableError
from fecstream_codecs.pieces import Piece
from fecstream_codecs.report import Report
from fecstream_proto import bulk, fec_pb2

MAX_REPLY_DATA = 2 * 1024 * 1024
# Clients refuse trailers over 8 KiB.
_RANGES_IN_STATUS, _MESSAGE_IN_STATUS = 100, 600


class ProtocolError(FecError):
    """Messages came in an order that the contract forbids."""


class Refusal(FecError):  # noqa: N818
    """The server will not do this, and `code` says why."""

    def __init__(self, code: grpc.StatusCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


def report_message(report: Report) -> fec_pb2.Report:
    fields = report.to_dict()
    fields["status"] = f"STATUS_{report.status.upper()}"
    fields["lost_ranges"] = [{"start": start, "end": end} for start, end in report.lost_ranges]
    fields["codes"] = {code: fec_pb2.Tally(**vars(tally)) for code, tally in report.codes.items()}
    return fec_pb2.Report(**fields)


def replies(piece: Piece) -> Iterator[bytes]:
    """An EncodeResponse is a DecodeResponse with nothing but data, so these serve as either."""
    findings = piece.report if piece.report != Report(verified=False) else None
    if len(piece.data) or piece.gap or findings:
        report = report_message(findings) if findings else None
        reply = fec_pb2.DecodeResponse(gap=piece.gap, report=report)
        yield bulk.pack(reply, piece.data[:MAX_REPLY_DATA])
    for start in range(MAX_REPLY_DATA, len(piece.data), MAX_REPLY_DATA):
        yield bulk.pack(fec_pb2.DecodeResponse(), piece.data[start : start + MAX_REPLY_DATA])


def status_of(error: FecError) -> status_pb2.Status:
    detail: Message | None = None
    if isinstance(error, UncorrectableError):
        ranges = error.report.lost_ranges
        if len(ranges) > _RANGES_IN_STATUS:
            ranges = [
                *ranges[: _RANGES_IN_STATUS - 1],
                (ranges[_RANGES_IN_STATUS - 1][0], ranges[-1][1]),
            ]
        code = grpc.StatusCode.DATA_LOSS
        detail = report_message(dataclasses.replace(error.report, lost_ranges=ranges))
    elif isinstance(error, Refusal):
        code = error.code
    else:
        code = grpc.StatusCode.INVALID_ARGUMENT
        reasons = {PipelineError: "PIPELINE", FormatError: "FORMAT"}
        reason = next((v for kind, v in reasons.items() if isinstance(error, kind)), "PROTOCOL")
        detail = error_details_pb2.ErrorInfo(reason=reason, domain="fecstream")
    message = str(error).encode()[:_MESSAGE_IN_STATUS].decode(errors="ignore")
    status = status_pb2.Status(code=code.value[0], message=message)
    if detail:
        packed = any_pb2.Any()
        packed.Pack(detail)
        status.details.append(packed)
    return status
