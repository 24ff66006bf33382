"""Between Python values and the wire contract, for both clients."""

import functools
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import grpc
from google.rpc import error_details_pb2, status_pb2

from fecstream.interface import FLUSH, Chunk, PipelineLike
from fecstream.matrix_files import with_matrices_inline
from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.base.contents import GeometryError, RangeError
from fecstream_codecs.base.errors import (
    FecError,
    FormatError,
    NewerFormatError,
    PipelineError,
    UncorrectableError,
    check_soft,
    printable,
)
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Caveat, Report, Tally
from fecstream_codecs.formats.receiver.frames import Frame
from fecstream_codecs.pipeline.listing import CodeEntry, Listing, PresetEntry
from fecstream_proto import bulk, fec_pb2, fec_pb2_grpc

DEFAULT_ADDRESS = "127.0.0.1:50051"
UNARY_LIMIT = 256 * 1024
QUIET = 0.25
"""A stream whose source is quiet sends an empty request this often, so that it is not idle."""
_REQUEST_DATA = 1024 * 1024
_ENGINE_ERRORS = {
    "PIPELINE": PipelineError,
    "FORMAT": FormatError,
    "SHARDS": FormatError,
    "RANGE": RangeError,
    "GEOMETRY": GeometryError,
}
# What a proxy or a dying server makes of a broken call.
_BROKEN = grpc.StatusCode.INTERNAL, grpc.StatusCode.UNKNOWN, grpc.StatusCode.CANCELLED


class ServerError(FecError):
    """The server could not be reached, or refused the call. `code` is the gRPC status.

    `reason` is one of those in fec.proto, or empty if the status did not come from the service.

    >>> with fecstream.Client("127.0.0.1:50051") as client:
    ...     try:
    ...         client.encode(b"data", "default".ljust(100_000))  # Past max_pipeline_length.
    ...     except fecstream.ServerError as error:
    ...         print(error.code.name, error.reason)
    RESOURCE_EXHAUSTED LIMIT
    """

    def __init__(self, message: str, code: grpc.StatusCode, reason: str = "") -> None:
        super().__init__(message, code, reason)
        self.code, self.reason = code, reason

    def __str__(self) -> str:
        return str(self.args[0])


def encode_config(pipeline: PipelineLike, raw: bool) -> fec_pb2.EncodeConfig:
    return fec_pb2.EncodeConfig(pipeline=pipeline_text(pipeline), raw=raw)


def decode_config(pipeline: "PipelineLike | None", options: DecodeOptions) -> fec_pb2.DecodeConfig:
    check_soft(soft := options.soft, options.raw)
    text = "" if pipeline is None else pipeline_text(pipeline)
    return fec_pb2.DecodeConfig(
        pipeline=text,
        raw=options.raw,
        salvage=options.salvage,
        padded=options.padded,
        soft=soft and f"SOFT_FORMAT_{soft.upper()}",
    )


def pipeline_text(pipeline: PipelineLike) -> str:
    # On the wire an empty pipeline means the default; here it is a mistake, as it is locally.
    return with_matrices_inline(pipeline).encode(errors="backslashreplace").decode() or " "


class Stub(fec_pb2_grpc.FecServiceStub):
    """Its streams take serialised requests, and give Parcels."""

    def __init__(self, channel: Any) -> None:
        super().__init__(channel)  # type: ignore[no-untyped-call]
        for method in "Encode", "Decode", "Repair", "Split", "Join":
            unpack = functools.partial(bulk.unpack, getattr(fec_pb2, f"{method}Response"))
            path = f"/fecstream.v1.FecService/{method}"
            setattr(self, method, channel.stream_stream(path, response_deserializer=unpack))
        self.Verify = channel.stream_stream("/fecstream.v1.FecService/Verify", None, _findings)


def _findings(reply: bytes) -> bulk.Parcel:
    return bulk.Parcel(fec_pb2.VerifyResponse.FromString(reply), memoryview(b""))


class InputPart(NamedTuple):
    """A chunk of one of several inputs."""

    number: int
    data: Buffer
    last: bool


def requests(kind: Any, chunk: Chunk | InputPart) -> Iterator[tuple[int, bytes]]:
    """Requests that suit any server, each with the size of its data."""
    if chunk is FLUSH:
        if "flush" in kind.DESCRIPTOR.fields_by_name:
            yield 0, bulk.pack(kind(flush={}))
        return
    if isinstance(chunk, InputPart):
        head = kind(input=chunk.number, last=chunk.last, data=None if len(chunk.data) else b"")
        yield len(chunk.data), bulk.pack(head, chunk.data)
        return
    data = as_bytes(chunk)
    for start in range(0, len(data), _REQUEST_DATA):
        part = data[start : start + _REQUEST_DATA]
        yield len(part), bulk.pack(kind(), part)


def shared_report(message: fec_pb2.Report) -> Report:
    """Undamaged groups all have the same report, so the result is shared: do not change it."""
    return report(message) if message.lost_ranges else _parsed(message.SerializeToString())


@functools.lru_cache(64)
def _parsed(serialised: bytes) -> Report:
    return report(fec_pb2.Report.FromString(serialised))


def own_report(message: fec_pb2.Report) -> Report:
    """The same as `report`, but quicker where many are alike."""
    (own := Report()).add(shared_report(message))
    return own


def report(message: fec_pb2.Report) -> Report:
    fields = "blocks", "corrected_blocks", "uncorrectable_blocks", "corrected_symbols", "load"
    return Report(
        verified=message.verified,
        codes={
            code: Tally(*(getattr(tally, field) for field in fields))
            for code, tally in message.codes.items()
        },
        frames=Counter(message.frames),
        groups=Counter(message.groups),
        lost_ranges=[(lost.start, lost.end) for lost in message.lost_ranges],
        truncated=message.truncated,
        skipped_bytes=message.skipped_bytes,
        load=1 - message.margin,
        messages=Counter(message.messages),
        packets=Counter(message.packets),
        unit=message.unit or "bytes",
        reception=Counter(message.reception),
        joins=message.joins,
        caveats=tuple(Caveat(caveat.kind, caveat.offset) for caveat in message.caveats),
    )


def frame(message: fec_pb2.Frame) -> Frame:
    status: Any = fec_pb2.Status.Name(message.status).removeprefix("STATUS_").lower()
    found = Frame(message.data, message.offset, status, message.corrected_symbols)
    found.checked = message.checked
    found.salvaged, found.erasures = message.salvaged, message.erasures
    return found


def listing(reply: fec_pb2.ListCodesResponse) -> Listing:
    return Listing(
        [CodeEntry(code.name, code.usage, code.summary, code.example) for code in reply.codes],
        [PresetEntry(preset.name, preset.pipeline, preset.summary) for preset in reply.presets],
    )


def _detail(failure: Any, kind: Any) -> Any:
    trailers = dict(tuple(failure.trailing_metadata() or ()))
    details = status_pb2.Status.FromString(trailers.get("grpc-status-details-bin", b"")).details
    found = kind()
    return found if any(detail.Unpack(found) for detail in details) else None


def reason(failure: Any) -> str:
    """One of those in fec.proto, or empty if the status did not come from the service."""
    info = _detail(failure, error_details_pb2.ErrorInfo)
    return str(info.reason) if info else ""


def _is_newer(failure: Any) -> bool:
    return "newer" in _detail(failure, error_details_pb2.ErrorInfo).metadata


def is_transient(failure: Any) -> bool:
    """Whether another replica, or a later try, may succeed."""
    if failure.code() in _BROKEN:
        return not reason(failure)
    return failure.code() == grpc.StatusCode.UNAVAILABLE or reason(failure) == "BUSY"


def translate(failure: Any, address: str, total: Report | None = None) -> FecError:
    """The error that the local engine would have raised, or else a ServerError."""
    code, why = failure.code(), reason(failure)
    message = "\n".join(map(printable, (failure.details() or "").split("\n")))
    if findings := _detail(failure, fec_pb2.Report):
        # The stream's replies had room for every lost range, which a status has not.
        return UncorrectableError(total if total and total.lost else report(findings))
    if kind := _ENGINE_ERRORS.get(why):
        return (NewerFormatError if _is_newer(failure) else kind)(message)
    if code == grpc.StatusCode.DEADLINE_EXCEEDED and not why:
        return ServerError(f"the call to {printable(address)} passed its deadline", code)
    if code == grpc.StatusCode.UNAVAILABLE:
        return ServerError(f"cannot reach a server at {printable(address)}: {message}", code, why)
    problem = f"the server at {printable(address)} said {code.name}: {message}"
    return ServerError(problem, code, why)
