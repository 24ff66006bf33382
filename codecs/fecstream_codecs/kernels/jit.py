"""How Python functions become kernels: one signature each, compiled or loaded at first use."""

import functools
import logging
import threading
from collections.abc import Callable
from typing import Annotated, Any, Generic, ParamSpec, TypeVar, cast, get_args, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.kernels import cache

if numba.config.DISABLE_JIT:
    raise FecError("NUMBA_DISABLE_JIT is set, but fecstream's kernels only run compiled; unset it")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A kernel's annotations are its signature. Only the Out kinds may be written to.
Flat = Annotated[Bytes, types.Array(types.uint8, 1, "C", readonly=True)]
FlatOut = Annotated[Bytes, types.Array(types.uint8, 1, "C")]
Rows = Annotated[Bytes, types.Array(types.uint8, 2, "A", readonly=True)]
RowsOut = Annotated[Bytes, types.Array(types.uint8, 2, "A")]
Cube = Annotated[Bytes, types.Array(types.uint8, 3, "A", readonly=True)]
CubeOut = Annotated[Bytes, types.Array(types.uint8, 3, "A")]
Table = Annotated[Bytes, types.Array(types.uint8, 2, "C", readonly=True)]
TableOut = Annotated[Bytes, types.Array(types.uint8, 2, "C")]
Scratch = Annotated[Bytes, types.Array(types.uint8, 3, "C")]
Words = Annotated[NDArray[np.uint64], types.Array(types.uint64, 2, "C", readonly=True)]
Positions = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C", readonly=True)]
PositionsOut = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C")]
Integers = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C", readonly=True)]
IntegersOut = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C")]
Integers3 = Annotated[NDArray[np.int64], types.Array(types.int64, 3, "C", readonly=True)]
Counts = Annotated[NDArray[np.int32], types.Array(types.int32, 1, "C", readonly=True)]
CountsOut = Annotated[NDArray[np.int32], types.Array(types.int32, 1, "C")]
Elements = Annotated[NDArray[np.uint16], types.Array(types.uint16, 1, "C", readonly=True)]
Int32s2 = Annotated[NDArray[np.int32], types.Array(types.int32, 2, "C", readonly=True)]
SignedRows = Annotated[NDArray[np.int8], types.Array(types.int8, 2, "A", readonly=True)]
SignedOut2 = Annotated[NDArray[np.int8], types.Array(types.int8, 2, "C")]
Floats2 = Annotated[NDArray[np.float32], types.Array(types.float32, 2, "C", readonly=True)]
FloatsOut = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C")]
FloatsOut2 = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C")]
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

# Kernels never allocate, so they can do without numba's reference counting.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_log = logging.getLogger("fecstream")
_announced = threading.Event()


def helper(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A function that only kernels call, inlined into them."""
    compiled = numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
    return cast(Callable[Arguments, Result], compiled)


def _numba_type(annotation: Any) -> Any:
    if hasattr(annotation, "_fields"):  # A NamedTuple, whose arrays must be just as annotated.
        fields = get_type_hints(annotation, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(field) for field in fields], annotation)
    return _SCALARS.get(annotation) or get_args(annotation)[1]


def _signature(function: Callable[..., Any]) -> tuple[Any, ...]:
    return tuple(
        _numba_type(annotation)
        for parameter, annotation in function.__annotations__.items()
        if parameter != "return"
    )


def subroutine(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A helper too large to inline: compiled once, for the types that it is annotated with."""
    dispatcher = numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)
    infer = dispatcher.get_call_template

    def compile_as_annotated(*call: Any) -> Any:
        if not dispatcher.overloads:
            dispatcher.compile(_signature(function))
            dispatcher.disable_compile()
        return infer(*call)

    dispatcher.get_call_template = compile_as_annotated
    return cast(Callable[Arguments, Result], dispatcher)


class Kernel(Generic[Arguments, Result]):
    """A function that Python calls, and that runs without the interpreter lock."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self.signature = _signature(function)
        self.dispatcher = numba.njit(function, **_OPTIONS)

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        result: Result = self.compiled(*args, **kwargs)
        return result

    @property
    def is_cached(self) -> bool:
        return cache.holds(self.name, self.dispatcher.targetctx)

    @functools.cached_property
    def compiled(self) -> Any:
        dispatcher = self.dispatcher
        with global_compiler_lock:
            if dispatcher.overloads:  # Another thread came first.
                return dispatcher
            if cached := cache.load(self.name, dispatcher.targetctx):
                dispatcher.add_overload(cached)
            else:
                if not _announced.is_set():
                    _announced.set()
                    _log.info("compiling kernels for this processor; later runs reuse them")
                dispatcher.compile(self.signature)
                cache.save(self.name, dispatcher.targetctx, dispatcher.overloads[self.signature])
            dispatcher.disable_compile()
        return dispatcher


kernel = Kernel
