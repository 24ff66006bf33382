"""A container that is being written, which gets its end only if all went well."""

import contextlib
import functools
import io
import opcode
import sys
import traceback
from collections.abc import Callable
from types import TracebackType
from typing import Any, Self

from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.base.guard import Guard, guarded, has_lasting_cause, interrupted
from fecstream_codecs.base.report import Report
from fecstream_codecs.engine import StreamEncoder

Send = Callable[[Buffer], object]

_LEAVING_FAILED_BLOCK = opcode.opmap["WITH_EXCEPT_START"]


class Writer(io.BufferedIOBase):
    """`flush` does not end a group, as that would cost a full set of parity each time.

    `stack` holds the output, which it keeps only if it is left without an error.
    """

    mode = "wb"
    _position = _writes_seen = 0

    def __new__(cls, *arguments: Any) -> Self:
        # A signal can raise as `write` is entered, before any Python could note it, and a text
        # wrapper then drops the text that it held. An empty cache counts this file's calls in C.
        counting = type(cls.__name__, (cls,), {"write": functools.lru_cache(0)(cls.write)})
        return super().__new__(counting)

    def __init__(self, encoder: StreamEncoder, send: Send, stack: contextlib.ExitStack) -> None:
        self._encoder, self._send, self.stack = encoder, send, stack
        self._guard, self._is_given_up = Guard(forkable=False), False
        self._earlier_error = sys.exception()
        self.report = Report()
        """Empty, as an encoding stream's is."""

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    @guarded
    def write(self, buffer: Any) -> int:
        if self.closed:
            raise ValueError("write to closed file")
        try:
            data = as_bytes(buffer)
        except TypeError:
            self._writes_seen += 1
            raise
        self._guard.begin()
        self._writes_seen += 1
        for portion in self._encoder.feed_portions(data):
            self._send(portion.data)
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        error = sys.exception()
        if error and error is not self._earlier_error and _is_leaving_block(error):
            self._give_up(error)
        elif not self._is_given_up:
            try:
                self._seal()
            except BaseException as failure:
                self._give_up(failure)
                # Whoever tries again after a signal must not conclude that the file is there.
                self._guard.fail(failure)
                self._is_given_up = has_lasting_cause(failure)
                raise

    @guarded
    def _seal(self) -> None:
        if not self.closed:
            self._guard.begin()
            if self.write.cache_info().misses != self._writes_seen:  # type: ignore[attr-defined]
                raise interrupted()
            for portion in self._encoder.finish_portions():
                self._send(portion.data)
            self.stack.close()
            super().close()

    def _give_up(self, error: BaseException) -> None:
        super().close()
        self._is_given_up = True
        self.stack.__exit__(type(error), error, error.__traceback__)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._give_up(error) if error else self.close()

    def __del__(self) -> None:
        if self._position:  # Otherwise `open` may have been interrupted, and nobody ever had it.
            super().__del__()


def _is_leaving_block(error: BaseException) -> bool:
    """Whether a `with` block is being left by this error, as opposed to its being handled.

    Text wrappers and fsspec end such a block by calling `close`, and do not pass the error on.
    """
    return any(
        frame.f_code.co_code[frame.f_lasti] == _LEAVING_FAILED_BLOCK
        for frame, _ in traceback.walk_tb(error.__traceback__)
    )
