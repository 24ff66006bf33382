"""The numcodecs codec `fecstream`, which Zarr 2 arrays take as their compressor."""

from typing import Any

from numcodecs.abc import Codec
from numcodecs.compat import ensure_contiguous_ndarray, ndarray_copy

import fecstream
from fecstream.plugins.settings import self_contained


class FecStream(Codec):  # type: ignore[misc]
    """Each buffer becomes a container. Decoding corrects it, or raises UncorrectableError."""

    codec_id = "fecstream"

    def __init__(self, pipeline: str = "default") -> None:
        self.pipeline = self_contained(pipeline)

    def encode(self, buf: Any) -> bytes:
        return fecstream.encode(ensure_contiguous_ndarray(buf), self.pipeline)

    def decode(self, buf: Any, out: Any = None) -> Any:
        return ndarray_copy(fecstream.decode(ensure_contiguous_ndarray(buf)), out)
