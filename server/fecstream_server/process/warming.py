"""Getting kernels ready: those of default calls before serving, and the rest behind the calls."""

import contextlib
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.engine import StreamDecoder, StreamEncoder
from fecstream_codecs.kernels import frames, groups, mending, reed_solomon, warming
from fecstream_codecs.kernels.jit import Kernel
from fecstream_server.calls.catalog import Catalog

# What default calls need, in two shares that take about as long to compile.
_DECODING = reed_solomon.decode, groups.read
_THE_OTHERS = (
    reed_solomon.encode,
    groups.draft,
    groups.seal,
    mending.mend,
    frames.is_as_written,
    frames.find_marker,
    frames.follow_markers,
    frames.gather,
    frames.split_runs,
)


def is_default_cached() -> bool:
    return all(kernel.is_cached for kernel in (*_DECODING, *_THE_OTHERS))


def warm_default(catalog: Catalog, damaged: bool) -> None:
    """With an empty cache, a second process compiles the decoding kernels meanwhile."""
    with contextlib.suppress(FecError), contextlib.ExitStack() as stack:
        pipeline, compiler = catalog.resolve("default", False)[0], None  # It may be ruled out.
        if not damaged and (missing := [k.name for k in _DECODING if not k.is_cached]):
            compiler = stack.enter_context(_compiling(*missing))
        _load(_THE_OTHERS)
        blob = bytearray(StreamEncoder(pipeline).finish(bytes(1000)))
        blob[len(blob) // 2] ^= damaged
        if compiler:
            compiler.wait()
        _load(_DECODING)
        StreamDecoder(options=DecodeOptions(salvage=True)).finish(blob)


def _load(kernels: Iterable[Kernel[..., Any]]) -> None:
    for kernel in kernels:
        kernel.compiled  # noqa: B018


@contextlib.contextmanager
def _compiling(*names: str) -> Iterator[subprocess.Popen[bytes]]:
    """In a process of its own, the compiler holds up no call and can be stopped at once."""
    command, nowhere = (sys.executable, "-P", "-m", warming.__name__, *names), subprocess.DEVNULL
    with subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere) as compiler:
        try:
            yield compiler
        finally:
            compiler.kill()


@contextlib.contextmanager
def warming_the_rest(catalog: Catalog, compiles: bool) -> Iterator[None]:
    """Only one of a server's workers `compiles`; the others find its results in the cache."""
    stopped = threading.Event()
    thread = threading.Thread(target=_warm, args=[catalog, compiles, stopped.wait], name="warming")
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


def _warm(catalog: Catalog, compiles: bool, stopped: Callable[[float], bool]) -> None:
    warm_default(catalog, damaged=True)
    kernels = warming.all_kernels()
    # If none is there by now, the cache cannot be written, and each compiles at its first use.
    if compiles and {kernel.is_cached for kernel in kernels} == {True, False}:
        with _compiling() as compiler:
            while compiler.poll() is None and not stopped(0.1):
                pass
    _load(kernel for kernel in kernels if not stopped(0) and kernel.is_cached)
