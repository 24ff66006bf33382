"""Why a call can fail, and the status for each reason. fec.proto lists the same."""

from fecstream_codecs.base.contents import GeometryError, MovedError, RangeError
from fecstream_codecs.base.errors import (
    CheckpointError,
    FecError,
    FormatError,
    LimitError,
    PipelineError,
)

CODES = {
    "PIPELINE": "INVALID_ARGUMENT",
    "FORMAT": "INVALID_ARGUMENT",
    "SHARDS": "INVALID_ARGUMENT",
    "GEOMETRY": "INVALID_ARGUMENT",
    "PROTOCOL": "INVALID_ARGUMENT",
    "TOKEN": "UNAUTHENTICATED",
    "RESTRICTED": "PERMISSION_DENIED",
    "LIMIT": "RESOURCE_EXHAUSTED",
    "BUSY": "RESOURCE_EXHAUSTED",
    "REQUEST_SIZE": "RESOURCE_EXHAUSTED",
    "CHECKPOINT": "FAILED_PRECONDITION",
    "REPLY_SIZE": "OUT_OF_RANGE",
    "RANGE": "OUT_OF_RANGE",
    "MOVED": "OUT_OF_RANGE",
    "IDLE": "DEADLINE_EXCEEDED",
    "STARTING": "UNAVAILABLE",
    "DRAINING": "UNAVAILABLE",
    "INTERNAL": "INTERNAL",
}
_ENGINE_REASONS = {
    PipelineError: "PIPELINE",
    FormatError: "FORMAT",
    LimitError: "LIMIT",
    CheckpointError: "CHECKPOINT",
    GeometryError: "GEOMETRY",
    RangeError: "RANGE",
    MovedError: "MOVED",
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
