"""Results that are built where they will stay, and arrays that are used again."""

import contextlib
import ctypes
import functools
import io
import weakref
from collections.abc import Iterable

import numpy as np

from fecstream_codecs.base import system
from fecstream_codecs.base.buffers import EMPTY, Buffer, Bytes, aligned, as_bytes
from fecstream_codecs.base.errors import OutputSizeError

_HUGE = 8 * 1024 * 1024
# Below this, copying parts into place costs less than preparing the place.
_WORTH_PLACING = 64 * 1024
_SPARE_BYTES_A_THREAD = 16 * 1024 * 1024

# `bytes(size)` would first fill the memory with zeros.
_unwritten_bytes = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyBytes_FromStringAndSize", ctypes.pythonapi)
)


@functools.cache
def _let_results_alternate() -> None:
    """glibc gives the system whatever is free beyond twice the largest block that it has freed.

    With two results alive in turn, it would do so at most calls, and then pay for the page faults.
    """
    _unwritten_bytes(None, 3 * _HUGE)


class Output:
    """One `bytes` that is made of parts. A coder can write a part in its `place` and save a copy.

    `guess` is about how long it will be.
    """

    may_lag = False
    """Whether the input cannot change, so that threads may go on reading it after the call."""
    later: "Output | None" = None
    """If they do, where they write. That is the next call's output."""

    def __init__(self, guess: int = 0) -> None:
        self._guess, self._size = guess, 0
        self._file, self._room = io.BytesIO(), EMPTY

    @property
    def is_sized(self) -> bool:
        """Whether it is too late for `expect`."""
        return bool(len(self._room)) or self._size > _HUGE

    def expect(self, size: int) -> None:
        """Make room for so much more. An exact size spares the allocator from trimming it."""
        self._guess = 0
        if self.is_sized or size < _WORTH_PLACING:
            return
        earlier = self._file.getvalue()
        self._file = io.BytesIO(_unwritten_bytes(None, self._size + size))
        self._room = np.frombuffer(self._file.getbuffer(), np.uint8)
        if size >= _HUGE:  # Page faults cost more than coding does.
            system.prefer_huge_pages(self._room.ctypes.data, len(self._room))
        self._room[: self._size] = as_bytes(earlier)

    def postpone(self) -> "Output":
        _let_results_alternate()
        self.later = Output()
        return self.later

    def place(self, after: int, size: int) -> Bytes | None:
        """Where the part will lie that comes `after` so many more bytes, if there is room."""
        room = self._room[self._size + after : self._size + after + size]
        return room if len(room) == size else None

    def add(self, part: Buffer) -> None:
        if self._guess >= _HUGE:
            self.expect(self._guess)
        data, start = as_bytes(part), self._size
        if start + len(data) <= len(self._room):
            # numpy copies nothing if it is in its place, and otherwise lets other threads run.
            self._room[start : start + len(data)] = data
        else:
            self._outgrow()
            self._file.write(data.data)
        self._size += len(data)

    def gather(self, parts: Iterable[Buffer]) -> bytes | memoryview:
        """Add the parts, and give the whole."""
        for part in parts:
            self.add(part)
        part = b""  # It may be a view of the room, which cannot shrink while there are any.
        return self.so_far()

    def so_far(self) -> bytes:
        self._outgrow()
        return self._file.getvalue()

    def _outgrow(self) -> None:
        """From now on the parts go to the file, which can change its size."""
        if not (room_size := len(self._room)):
            return
        self._room = EMPTY
        try:
            self._file.truncate(min(self._size, room_size))
        except BufferError:  # Someone still has a view of it.
            self._file = io.BytesIO(self._file.getbuffer()[: self._size].tobytes())
        self._file.seek(self._size)


class CallersOutput(Output):
    """Output in the caller's buffer, which must not overlap `source`."""

    def __init__(self, out: Buffer, source: Buffer) -> None:
        super().__init__()
        self._room = self._buffer = _writable(out)
        if np.may_share_memory(self._room, as_bytes(source)):
            raise ValueError("out overlaps the input")

    def gather(self, parts: Iterable[Buffer]) -> bytes | memoryview:
        for part in parts:
            self.add(part)
        if self._size > len(self._buffer):
            raise OutputSizeError(len(self._buffer), self._file.getvalue())
        return self._buffer[: self._size].data

    @property
    def is_sized(self) -> bool:
        return True

    def _outgrow(self) -> None:
        if len(self._room):
            self._file.write(self._room[: self._size].data)
            self._room = EMPTY


def _writable(out: Buffer) -> Bytes:
    view = None
    with contextlib.suppress(TypeError, ValueError):
        view = memoryview(out)  # type: ignore[arg-type]
    if view is None or view.readonly or not view.c_contiguous or "O" in view.format:
        raise TypeError("out must be a writable buffer in one piece, such as a bytearray")
    return as_bytes(out)


def output_for(out: Buffer | None, source: Buffer = b"", guess: int = 0) -> Output:
    return Output(guess) if out is None else CallersOutput(out, source)


def joined(parts: Iterable[Buffer], guess: int = 0) -> bytes:
    """Like b"".join, but copies each part while it is in the cache, and lets it go."""
    return bytes(Output(guess).gather(parts))


class Spares:
    """Arrays whose memory is used again once nothing refers to them.

    A C library may hand each freed MiB back to the system, and pay a page fault for every 4 KiB.
    """

    def __init__(self, threads: int) -> None:
        self._most = 0 if threads == 1 else min(threads, 8) * _SPARE_BYTES_A_THREAD
        self._lent: list[tuple[Bytes, weakref.ref[Bytes]]] = []

    def take(self, size: int) -> Bytes:
        """An uninitialised array. A large one starts on a cache line."""
        if size < _WORTH_PLACING:
            return np.empty(size, np.uint8)
        for index in range(len(self._lent) - 1, -1, -1):  # The latest is likeliest to be cached.
            memory, loan = self._lent[index]
            if loan() is None and size <= len(memory) <= 2 * size:
                del self._lent[index]
                break
        else:
            memory = aligned(size)
        # Views of an array over a memoryview refer to that array, and so keep it alive.
        array = np.frombuffer(memory.data, np.uint8, size)
        self._lent.append((memory, weakref.ref(array)))
        while len(self._lent) > 3 and sum(len(kept) for kept, _ in self._lent) > self._most:
            del self._lent[0]
        return array
