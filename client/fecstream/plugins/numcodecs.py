"""The numcodecs codec `fecstream`, which Zarr 2 arrays take as their compressor."""

from typing import Any

from numcodecs.abc import Codec
from numcodecs.compat import ensure_contiguous_ndarray, ndarray_copy

import fecstream


class FecStream(Codec):  # type: ignore[misc]
    """Each buffer becomes a container. Decoding corrects it, or raises UncorrectableError."""

    codec_id = "fecstream"

    def __init__(self, pipeline: str = "default") -> None:
        fecstream.Pipeline(pipeline)  # Refuses a wrong one now, not at the first chunk.
        self.pipeline = str(pipeline)

    def encode(self, buf: Any) -> bytes:
        return fecstream.encode(ensure_contiguous_ndarray(buf), self.pipeline)

    def decode(self, buf: Any, out: Any = None) -> Any:
        return ndarray_copy(fecstream.decode(ensure_contiguous_ndarray(buf)), out)
