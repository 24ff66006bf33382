"""Error correction for data in flight and at rest.

>>> import fecstream
>>> blob = bytearray(fecstream.encode(b"precious" * 1000))
>>> blob[5000:5500] = bytes(500)
>>> fecstream.decode(blob) == b"precious" * 1000
True
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from fecstream.plugins import compression
from fecstream_codecs import __version__ as __version__

if TYPE_CHECKING:
    from fecstream.block_code import Code as Code
    from fecstream.choosing import analyze as analyze, plan as plan, simulate as simulate
    from fecstream.collecting import collector as collector
    from fecstream.combining import combine as combine
    from fecstream.in_process import (
        crc as crc,
        decode as decode,
        encode as encode,
        encoded_size as encoded_size,
        frames as frames,
        recover as recover,
    )
    from fecstream.incremental import Decoder as Decoder, Encoder as Encoder, Pipeline as Pipeline
    from fecstream.interface import FLUSH as FLUSH, Recovered as Recovered
    from fecstream.remote.aio import AsyncClient as AsyncClient
    from fecstream.remote.client import Client as Client
    from fecstream.remote.wire import ServerError as ServerError
    from fecstream.storage.api import (
        history as history,
        join as join,
        maintain as maintain,
        protect as protect,
        repair as repair,
        scrub as scrub,
        split as split,
        verify as verify,
    )
    from fecstream.storage.opening import open as open
    from fecstream.storage.verdicts.history import HistoryStep as HistoryStep
    from fecstream.storage.verdicts.night import Night as Night
    from fecstream.storage.verdicts.result import Result as Result
    from fecstream.storage.verdicts.summary import Scrub as Scrub
    from fecstream_codecs.base.errors import (
        FecError as FecError,
        FormatError as FormatError,
        OutputSizeError as OutputSizeError,
        PipelineError as PipelineError,
        UncorrectableError as UncorrectableError,
    )
    from fecstream_codecs.base.report import Report as Report
    from fecstream_codecs.formats.packets.api import (
        PacketDecoder as PacketDecoder,
        PacketEncoder as PacketEncoder,
    )
    from fecstream_codecs.formats.receiver.frames import Frame as Frame

# Names load at first use, so that a remote client never imports numba, nor a local one gRPC.
_HOMES = {
    "fecstream.choosing": ("analyze", "plan", "simulate"),
    "fecstream.block_code": ("Code",),
    "fecstream.collecting": ("collector",),
    "fecstream.combining": ("combine",),
    "fecstream.incremental": ("Decoder", "Encoder", "Pipeline"),
    "fecstream.interface": ("FLUSH", "Recovered"),
    "fecstream.in_process": ("crc", "decode", "encode", "encoded_size", "frames", "recover"),
    "fecstream.remote.aio": ("AsyncClient",),
    "fecstream.remote.client": ("Client",),
    "fecstream.remote.wire": ("ServerError",),
    "fecstream.storage.api": (
        "history",
        "join",
        "maintain",
        "protect",
        "repair",
        "scrub",
        "split",
        "verify",
    ),
    "fecstream.storage.opening": ("open",),
    "fecstream.storage.verdicts.history": ("HistoryStep",),
    "fecstream.storage.verdicts.night": ("Night",),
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
__all__ = sorted(["__version__", *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(module), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


# Pickles from earlier releases look for the public names in these modules.
for _former in "code", "codec", "engine", "local":
    sys.modules[f"{__name__}.{_former}"] = sys.modules[__name__]

compression.register()
