"""A stream's requests, kept until a checkpoint shows that no replica will need them again."""

import itertools
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from fecstream.interface import Chunk
from fecstream.remote import wire
from fecstream_codecs.base.handoff import Handoff
from fecstream_proto import bulk

# Roughly what keeping one costs, besides its bytes.
_ENTRY_SIZE = 200


class _Entry(NamedTuple):
    start: int
    end: int
    """Where its data lies in the input. A flush has none."""
    request: bytes


class Outbox:
    """gRPC reads each call's requests on a new thread, and a dead call's thread may linger."""

    def __init__(self, kind: Any, chunks: Iterable[Chunk | wire.InputPart], limit: int) -> None:
        self._kind, self._limit = kind, limit
        self._input = (request for chunk in chunks for request in wire.requests(kind, chunk))
        self._may_wait = not isinstance(chunks, list | tuple)
        self._source: Handoff[tuple[int, bytes]] | None = None
        self._pulling = threading.Lock()  # Held while waiting for the caller's iterator.
        self._exhausted = self._closed = False
        self.raised: BaseException | None = None
        """What the caller's iterator raised, which gRPC would swallow."""

        self._lock = threading.Lock()
        self._unsent: deque[_Entry] = deque()
        self._sent: deque[_Entry] = deque()
        self._sent_size = self._kept_from = self._end = 0
        self._attempt = 0

    def acknowledge(self, offset: int) -> None:
        with self._lock:
            while offset and self._sent and self._sent[0].end <= offset:
                self._sent_size -= len(self._sent.popleft().request) + _ENTRY_SIZE

    def close(self) -> None:
        """Take no more from the caller's iterator."""
        self._closed = True
        if self._source:
            self._source.close()

    def requests(self, opening: Any, offset: int) -> Iterator[bytes] | None:
        """For a new call, with the input from `offset` on. None if that is no longer kept."""
        with self._lock:
            if offset < self._kept_from:
                return None
            self._attempt += 1
            self._unsent.extendleft(reversed(self._sent))
            self._sent, self._sent_size = deque(), 0
            while self._unsent and self._unsent[0].start < offset:
                _, end, request = self._unsent.popleft()
                if end > offset:
                    rest = bulk.pack(self._kind(), memoryview(request)[offset - end :])
                    self._unsent.appendleft(_Entry(offset, end, rest))
            return self._requests(opening, self._attempt)

    def _requests(self, opening: Any, attempt: int) -> Iterator[bytes]:
        yield bulk.pack(opening)
        while True:
            if not self._unsent:
                self._pull(attempt)
            with self._lock:
                if attempt != self._attempt or self._closed:
                    return
                if self._exhausted and not self._unsent:
                    break
                request = self._next_unsent() if self._unsent else bulk.pack(self._kind(data=b""))
            yield request
        if self.raised is None:
            yield bulk.pack(self._kind(finish={}))

    def _next_unsent(self) -> bytes:
        if self._sent_size > self._limit:
            self._kept_from = self._unsent[0].start
            self._sent, self._sent_size = deque(), 0
        self._sent.append(entry := self._unsent.popleft())
        self._sent_size += len(entry.request) + _ENTRY_SIZE
        return entry.request

    def _pull(self, attempt: int) -> None:
        """Wait a moment for more input."""
        with self._pulling:
            if self._unsent or self._exhausted or attempt != self._attempt:
                return
            try:
                requests = self._more_input()
            except BaseException as error:
                self.raised, requests = error, None
            with self._lock:
                self._exhausted = requests is None
                for size, request in requests or ():
                    self._unsent.append(_Entry(self._end, self._end + size, request))
                    self._end += size

    def _more_input(self) -> list[tuple[int, bytes]] | None:
        """None at the end. A source that may keep us waiting runs on a thread of its own."""
        if not self._may_wait:
            return list(itertools.islice(self._input, 1)) or None
        self._source = self._source or Handoff(self._input, 0, lambda _: 1)
        if self._closed:  # It may have been closed before there was a source to close.
            self._source.close()
        return self._source.take(wire.QUIET)
