"""The Zarr 3 codec `fecstream`. Put it last, after any compressor."""

import asyncio
from dataclasses import dataclass
from typing import Any, Self

from zarr.abc.codec import BytesBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer

import fecstream
from fecstream.plugins.settings import self_contained


@dataclass(frozen=True)
class FecStreamCodec(BytesBytesCodec):  # type: ignore[misc]
    """Each chunk becomes a container. Reading corrects it, or raises UncorrectableError."""

    pipeline: str = "default"
    is_fixed_size = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "pipeline", self_contained(self.pipeline))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        return {"name": "fecstream", "configuration": {"pipeline": str(self.pipeline)}}

    async def _encode_single(self, chunk: Buffer, spec: ArraySpec) -> Buffer:
        blob = await asyncio.to_thread(fecstream.encode, chunk.as_numpy_array(), self.pipeline)
        return spec.prototype.buffer.from_bytes(blob)

    async def _decode_single(self, chunk: Buffer, spec: ArraySpec) -> Buffer:
        data = await asyncio.to_thread(fecstream.decode, chunk.as_numpy_array())
        return spec.prototype.buffer.from_bytes(data)

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("Zarr asks this only of codecs with a fixed size")
