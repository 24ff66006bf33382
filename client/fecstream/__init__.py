"""Error correction for data in flight and at rest.

>>> import fecstream
>>> blob = bytearray(fecstream.encode(b"precious" * 1000))
>>> blob[5000:5500] = bytes(500)
>>> fecstream.decode(blob) == b"precious" * 1000
True
"""

import importlib
from typing import TYPE_CHECKING, Any

from fecstream.plugins import compression
from fecstream_codecs import __version__

if TYPE_CHECKING:
    from fecstream.block_code import Code
    from fecstream.choosing import analyze, plan, simulate
    from fecstream.in_process import crc, decode, encode, encoded_size, frames, recover
    from fecstream.incremental import Decoder, Encoder, Pipeline
    from fecstream.interface import FLUSH, Recovered
    from fecstream.remote.aio import AsyncClient
    from fecstream.remote.client import Client
    from fecstream.remote.wire import ServerError
    from fecstream.storage.api import join, protect, repair, scrub, split, verify
    from fecstream.storage.opening import open
    from fecstream.storage.verdicts.result import Result
    from fecstream.storage.verdicts.summary import Scrub
    from fecstream_codecs.base.errors import (
        FecError,
        FormatError,
        OutputSizeError,
        PipelineError,
        UncorrectableError,
    )
    from fecstream_codecs.base.report import Report
    from fecstream_codecs.formats.packets.api import PacketDecoder, PacketEncoder
    from fecstream_codecs.formats.receiver.frames import Frame

__all__ = [
    "FLUSH",
    "AsyncClient",
    "Client",
    "Code",
    "Decoder",
    "Encoder",
    "FecError",
    "FormatError",
    "Frame",
    "OutputSizeError",
    "PacketDecoder",
    "PacketEncoder",
    "Pipeline",
    "PipelineError",
    "Recovered",
    "Report",
    "Result",
    "Scrub",
    "ServerError",
    "UncorrectableError",
    "__version__",
    "analyze",
    "crc",
    "decode",
    "encode",
    "encoded_size",
    "frames",
    "join",
    "open",
    "plan",
    "protect",
    "recover",
    "repair",
    "scrub",
    "simulate",
    "split",
    "verify",
]

# Names load at first use, so that a remote client never imports numba, nor a local one gRPC.
_HOMES = {
    "fecstream.choosing": ("analyze", "plan", "simulate"),
    "fecstream.block_code": ("Code",),
    "fecstream.incremental": ("Decoder", "Encoder", "Pipeline"),
    "fecstream.interface": ("FLUSH", "Recovered"),
    "fecstream.in_process": ("crc", "decode", "encode", "encoded_size", "frames", "recover"),
    "fecstream.remote.aio": ("AsyncClient",),
    "fecstream.remote.client": ("Client",),
    "fecstream.remote.wire": ("ServerError",),
    "fecstream.storage.api": ("join", "protect", "repair", "scrub", "split", "verify"),
    "fecstream.storage.opening": ("open",),
    "fecstream.storage.verdicts.result": ("Result",),
    "fecstream.storage.verdicts.summary": ("Scrub",),
    "fecstream_codecs.base.errors": (
        "FecError",
        "FormatError",
        "OutputSizeError",
        "PipelineError",
        "UncorrectableError",
    ),
    "fecstream_codecs.base.report": ("Report",),
    "fecstream_codecs.formats.packets.api": ("PacketDecoder", "PacketEncoder"),
    "fecstream_codecs.formats.receiver.frames": ("Frame",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(module), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


compression.register()
