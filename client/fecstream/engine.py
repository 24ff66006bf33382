"""The engine's classes, for pipelines that may name matrix files."""

from typing import Any

from fecstream.matrix_files import with_matrices_inline
from fecstream_codecs import engine, pipeline


class Pipeline(pipeline.Pipeline):
    __doc__ = pipeline.Pipeline.__doc__

    def __init__(self, text: str | pipeline.Pipeline = "default") -> None:
        super().__init__(with_matrices_inline(text) if isinstance(text, str) else text)


class Encoder(engine.Encoder):
    __doc__ = engine.Encoder.__doc__

    def __init__(self, pipeline: str | pipeline.Pipeline = "default", **options: Any) -> None:
        super().__init__(Pipeline(pipeline), **options)


class Decoder(engine.Decoder):
    __doc__ = engine.Decoder.__doc__

    def __init__(self, pipeline: str | pipeline.Pipeline | None = None, **options: Any) -> None:
        super().__init__(None if pipeline is None else Pipeline(pipeline), **options)
