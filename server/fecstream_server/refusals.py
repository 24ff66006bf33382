"""Why a call can fail, and the status for each reason. fec.proto lists the same."""

import grpc

from fecstream_codecs.base.errors import (
    CheckpointError,
    FecError,
    FormatError,
    LimitError,
    PipelineError,
)

CODES = {
    "PIPELINE": grpc.StatusCode.INVALID_ARGUMENT,
    "FORMAT": grpc.StatusCode.INVALID_ARGUMENT,
    "PROTOCOL": grpc.StatusCode.INVALID_ARGUMENT,
    "TOKEN": grpc.StatusCode.UNAUTHENTICATED,
    "RESTRICTED": grpc.StatusCode.PERMISSION_DENIED,
    "LIMIT": grpc.StatusCode.RESOURCE_EXHAUSTED,
    "BUSY": grpc.StatusCode.RESOURCE_EXHAUSTED,
    "CHECKPOINT": grpc.StatusCode.FAILED_PRECONDITION,
    "REPLY_SIZE": grpc.StatusCode.OUT_OF_RANGE,
    "IDLE": grpc.StatusCode.DEADLINE_EXCEEDED,
    "STARTING": grpc.StatusCode.UNAVAILABLE,
    "DRAINING": grpc.StatusCode.UNAVAILABLE,
    "INTERNAL": grpc.StatusCode.INTERNAL,
}
_ENGINE_REASONS = {
    PipelineError: "PIPELINE",
    FormatError: "FORMAT",
    LimitError: "LIMIT",
    CheckpointError: "CHECKPOINT",
}


class Refusal(FecError):  # noqa: N818
    """The server will not do this. `reason` is a key of CODES."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def reason_for(error: FecError) -> str:
    if isinstance(error, Refusal):
        return error.reason
    return next((v for kind, v in _ENGINE_REASONS.items() if isinstance(error, kind)), "PROTOCOL")
