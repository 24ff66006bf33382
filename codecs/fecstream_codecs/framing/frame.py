"""How a container cuts coded bytes into frames. It is written as the last stage of a pipeline."""

from dataclasses import dataclass
from typing import Any, ClassVar

from fecstream_codecs.base.syntax import Parameter, integer_in
from fecstream_codecs.framing.crc_model import CUSTOM_PARAMETERS, CrcModel, choose_model

MIN_FRAME, MAX_FRAME = 16, 1024 * 1024


@dataclass(frozen=True)
class Framing:
    name: ClassVar = "frame"
    summary: ClassVar = "The container's frames; last stage only, and added when left out"
    example: ClassVar = "rs(255,223,depth=1024) | frame(1024,crc32c)"
    parameters: ClassVar = (
        Parameter("size", integer_in(MIN_FRAME, MAX_FRAME), 4096),
        Parameter("model", str, None),
        *CUSTOM_PARAMETERS,
    )

    size: int
    model: CrcModel

    @classmethod
    def build(cls, size: int = 4096, model: str | None = None, **custom: Any) -> "Framing":
        if model is None and all(value is None for value in custom.values()):
            model = "crc32c"
        return cls(size, choose_model(model, **custom))

    def __str__(self) -> str:
        return f"frame({self.size},{self.model.name}{self.model.arguments()})"
