"""Input that comes in its own time, through a pipe or a device.

Among the chunks that these functions pass on, an empty one says that the input has paused, so that
groups which other threads have finished come out.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator

from fecstream import files
from fecstream.cli.interruption import Interruption
from fecstream.interface import FLUSH, Chunk, Codec
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.handoff import Handoff

_PAUSE, _QUIET = 0.002, 0.1
# Less than this in so many seconds would keep a group waiting for a long time.
_TRICKLE, _TRICKLE_SECONDS = 256 * 1024, 2.0


def flushed_after(
    chunks: Iterable[Buffer], seconds: float, interruption: Interruption | None = None
) -> Iterator[Chunk]:
    """No byte waits longer than `seconds`. An interruption flushes too, but seals nothing."""
    deadline = math.inf
    with _read_ahead(chunks) as source:
        wait = _QUIET
        while (batch := source.take(max(0, min(wait, deadline - time.monotonic())))) is not None:
            if batch and deadline == math.inf:
                deadline = time.monotonic() + seconds
            yield from batch or [b""]
            if interruption and interruption.noted.is_set():
                yield from source.take(_PAUSE) or ()
                break
            if time.monotonic() >= deadline:
                deadline = math.inf
                yield FLUSH
            wait = _PAUSE if batch else _QUIET
    yield FLUSH
    # Ctrl-C also ends the program that feeds us, and that must not pass for the end of its data.
    if interruption and interruption.noted.wait(_QUIET):
        raise SystemExit(interruption.status)


def unflushed(chunks: Iterable[Buffer], on_trickle: Callable[[], None]) -> Iterator[Chunk]:
    """`on_trickle` is called once, if the input is so slow that it would like to be flushed."""
    since, size, told = math.inf, 0, False
    for chunk in _with_pauses(chunks):
        yield chunk
        size += len(chunk)
        if size >= _TRICKLE:
            since, size = math.inf, 0
        elif size:
            since = min(since, time.monotonic())
        if not told and time.monotonic() - since > _TRICKLE_SECONDS:
            told = True
            on_trickle()


def flushed_when_quiet(chunks: Iterable[Buffer], on_wait: Callable[[], None]) -> Iterator[Chunk]:
    """For a decoder, which may be waiting for a frame that will never come.

    `on_wait` is called if the input is slow to begin.
    """
    pauses = 2
    for number, chunk in enumerate(_with_pauses(chunks)):
        if not (number or len(chunk)):
            on_wait()
        pauses = 0 if len(chunk) else pauses + 1
        yield FLUSH if pauses == 2 else chunk


def warm_up(codec: Codec, pipeline: str, decoding: bool) -> None:
    """Load the kernels now, so that the first line does not wait for them."""
    blob = codec.encode_stream([b"\n", FLUSH], pipeline).read()
    if decoding:
        codec.decode(blob)


def _with_pauses(chunks: Iterable[Buffer]) -> Iterator[Buffer]:
    """An empty chunk comes as soon as the input pauses, and then at intervals."""
    with _read_ahead(chunks) as source:
        wait = _QUIET
        while (batch := source.take(wait)) is not None:
            yield from batch or [b""]
            wait = _PAUSE if batch else _QUIET


def _read_ahead(chunks: Iterable[Buffer]) -> contextlib.closing[Handoff[Buffer]]:
    return contextlib.closing(Handoff(chunks, files.CHUNK, len))
