"""A call's data, for engines that ask for their input. There may be several inputs, interleaved."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from fecstream_codecs.base.buffers import Bytes, as_bytes
from fecstream_codecs.base.report import UNKNOWN_END
from fecstream_codecs.formats.stored import CHUNK, Readable, copy_overlap
from fecstream_server.calls.call import Call
from fecstream_server.refusals import Refusal

# What Python spends on a chunk, besides its bytes.
_CHUNK_COST = 300


class Input(Readable):
    """A file that is still arriving. Until it ends, its size is taken to be the largest.

    It keeps what `chunks` has yet to give, and all from `needed_from` on.
    """

    def __init__(self, fetch: Callable[["Input"], None]) -> None:
        super().__init__(UNKNOWN_END)
        self._fetch, self._kept = fetch, deque[tuple[int, Bytes]]()
        self.needed_from: Callable[[], int] = lambda: UNKNOWN_END
        self._given = self._arrived = self.held = 0

    def add(self, data: Bytes, last: bool) -> None:
        if len(data):
            if self.size < UNKNOWN_END:
                raise Refusal("PROTOCOL", "data came for an input after its last")
            self._kept.append((self._arrived, data))
            self._arrived += len(data)
            self.held += len(data) + _CHUNK_COST
        self.size = self._arrived if last else self.size

    def forget(self) -> None:
        floor = min(self._given, self.needed_from())
        while self._kept and self._kept[0][0] + len(self._kept[0][1]) <= floor:
            self.held -= len(self._kept.popleft()[1]) + _CHUNK_COST

    def skip_rest(self) -> None:
        """`chunks` will not be asked for more."""
        self._given = UNKNOWN_END

    def final_size(self) -> int:
        self.skip_rest()
        self._wait_for(UNKNOWN_END)
        return self.size

    def _wait_for(self, end: int) -> None:
        while self._arrived < min(end, self.size):
            self._fetch(self)

    def read(self, offset: int, size: int) -> Bytes:
        self._wait_for(offset + size)
        return super().read(offset, size)

    def read_into(self, buffer: Bytes, offset: int) -> None:
        """What is forgotten reads as zeros, which is only damage to whoever decodes it."""
        self._wait_for(offset + len(buffer))
        buffer[:] = 0
        for start, data in self._kept:
            copy_overlap(data, start, buffer, offset)

    def chunks(self, start: int = 0, stop: int | None = None, size: int = CHUNK) -> Iterator[Bytes]:
        return self._as_they_come() if stop is None else super().chunks(start, stop, size)

    def _as_they_come(self) -> Iterator[Bytes]:
        try:
            while True:
                self._wait_for(self._given + 1)
                self.forget()
                new = [data for start, data in self._kept if start >= self._given]
                if not new:
                    return
                for data in new:
                    self._given += len(data)
                    yield data
        finally:
            self.skip_rest()


class Inputs:
    """`held` tells how much more the engine keeps. Read the inputs only during a turn."""

    def __init__(self, call: Call, kind: Any, count: int = 1) -> None:
        self._call, self._steps = call, call.steps(kind)
        self.each = [Input(self._fetch) for _ in range(count)]
        self.held: Callable[[], int] = lambda: 0
        self._size, self._is_finished = 0, False

    def finish(self) -> None:
        """Read on to the finish, without which the inputs may be cut short."""
        for one in self.each:
            one.skip_rest()
            one.needed_from = lambda: UNKNOWN_END
        while not self._is_finished:
            self._call.in_turn(self._fetch, self.each[0])

    def _fetch(self, awaited: Input) -> None:
        for one in self.each:
            one.forget()
        self._reserve(awaited)
        with self._call.out_of_turn():
            step, data = next(self._steps)
            self._call.bring(size := self._size + len(data))
        self._size, self._is_finished = size, step.HasField("finish")
        number, last = getattr(step, "input", 0), getattr(step, "last", False)
        if number >= len(self.each):
            raise Refusal("PROTOCOL", f"input {number} is not one of the config's {len(self.each)}")
        for one in self.each if self._is_finished else [self.each[number]]:
            one.add(as_bytes(data), last or self._is_finished)

    def _reserve(self, awaited: Input) -> None:
        ahead = sum(one.held for one in self.each if one is not awaited)
        try:
            self._call.reserve(self.held(), ahead + awaited.held)
        except Refusal as refusal:
            if not ahead:
                raise
            cause = (
                f"it holds {ahead:,} bytes of other inputs while it waits for input "
                f"{self.each.index(awaited)}, so send them in turn, mark the last data of each, "
                "and leave out one that is mostly wiped"
            )
            raise Refusal(refusal.reason, f"{refusal}; {cause}") from None

    def close(self) -> None:
        """The inputs refer to this, and would otherwise live on with their data."""
        for one in self.each:
            vars(one).clear()
        vars(self).clear()
