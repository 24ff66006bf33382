"""Which back end this process uses: the best that the processor has, or FECSTREAM_SIMD."""

import os
import platform

from numba import config
from numba.core.codegen import get_host_cpu_features

from fecstream_codecs.base.errors import FecError
from fecstream_codecs.kernels.vector.gfni import Avx512
from fecstream_codecs.kernels.vector.nibbles import Avx2, Neon
from fecstream_codecs.kernels.vector.portable import Portable


def _processor_features() -> set[str]:
    """The features that numba compiles for, which NUMBA_CPU_NAME and its kin can narrow."""
    flags = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    features = {flag[1:] for flag in flags.split(",") if flag.startswith("+")}
    if platform.machine().lower() in ("aarch64", "arm64"):
        features.add("neon")
    return features


FEATURES = _processor_features()
BACKENDS = {
    backend.name: backend for backend in (Avx512(), Avx2(), Neon("aes" in FEATURES), Portable())
}


def available() -> list[str]:
    """The back ends that this processor can run, best first."""
    return [name for name, backend in BACKENDS.items() if FEATURES.issuperset(backend.features)]


def _choose() -> Portable:
    name = os.environ.get("FECSTREAM_SIMD", "").strip().lower() or available()[0]
    if name not in available():
        problem = "this processor cannot run it" if name in BACKENDS else "no such back end"
        raise FecError(f"FECSTREAM_SIMD={name!r}: {problem}; use {' or '.join(available())}")
    return BACKENDS[name]


BACKEND = _choose()
