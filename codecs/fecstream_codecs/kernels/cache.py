"""Compiled kernels on disk.

numba's own cache watches only the file that defines a function, and raises when an entry is cut
short or nothing is writable. This one is keyed on every kernel source, and any trouble is a miss.
"""

import contextlib
import functools
import os
import pickle
import sys
import tempfile
from pathlib import Path
from typing import Any

import llvmlite
import numba
import xxhash
from numba.core import compiler, serialize
from numba.core.runtime import rtsys

from fecstream_codecs.kernels.vector import BACKEND

_DIGEST_SIZE = 16
# The settings of numba that change the code that it makes. Each has a NUMBA_ variable.
_SETTINGS = (
    "BOUNDSCHECK",
    "OPT",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "USING_SVML",
    "DEBUGINFO_DEFAULT",
    "EXTEND_VARIABLE_LIFETIMES",
)


def directory() -> Path:
    if chosen := os.environ.get("FECSTREAM_CACHE_DIR"):
        return Path(chosen)
    shared = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return (Path(shared) if shared else Path.home() / ".cache") / "fecstream"


@functools.cache
def _fingerprint(codegen: Any) -> str:
    """A digest of everything that the machine code depends on."""
    toolchain = numba.__version__, llvmlite.__version__, sys.version, codegen.magic_tuple()
    settings = [getattr(numba.config, name) for name in _SETTINGS]
    digest = xxhash.xxh3_64(repr((toolchain, settings)).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return f"{BACKEND.name}-{digest.hexdigest()}"


def _entry(name: str, context: Any) -> Path:
    return directory() / _fingerprint(context.codegen()) / name


def holds(name: str, context: Any) -> bool:
    with contextlib.suppress(OSError, RuntimeError):
        return _entry(name, context).is_file()
    return False


def load(name: str, context: Any) -> Any | None:
    """The compile result saved under `name`, if there is a whole one."""
    try:
        stored = _entry(name, context).read_bytes()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home directory.
        return None
    digest, payload = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    if digest != xxhash.xxh3_128_digest(payload):
        return None
    rtsys.initialize(context)
    return compiler.CompileResult._rebuild(context, *pickle.loads(payload))


def save(name: str, context: Any, result: Any) -> None:
    payload = serialize.dumps(result._reduce())
    with contextlib.suppress(OSError, RuntimeError):
        entry = _entry(name, context)
        entry.parent.mkdir(parents=True, exist_ok=True)
        # Renaming lets several processes fill the cache at once.
        with tempfile.TemporaryDirectory(dir=entry.parent) as scratch:
            draft = Path(scratch, name)
            draft.write_bytes(xxhash.xxh3_128_digest(payload) + payload)
            draft.replace(entry)
