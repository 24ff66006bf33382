"""Finding a descriptor, with no idea where one is or how damaged."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.formats.container.format.descriptor import (
    HEAD_SIZE,
    MARKER,
    Head,
    are_readable,
    peek_record,
    read_heads,
)
from fecstream_codecs.formats.container.format.labels import majority
from fecstream_codecs.formats.container.reading.search.window import View
from fecstream_codecs.kernels.frames import find_marker, list_markers

# How far before a readable record its container may start, and other records may vote.
LOOKBACK = 16 * 1024 * 1024
# Of the marker's 64 bits. Noise matches once in 280,000 places.
_TOLERANCE = 14
_VOTERS = (1, 3, 7, 15, 31, 63)
# Voting is slow. After this many fruitless markers within a stretch, the next stretch is a flood,
# where only heads that can be read alone count, and many are tried at once.
_PATIENCE, _STRETCH, _BATCH = 500, 1024 * 1024, 512
_BODY_START = len(MARKER) + HEAD_SIZE


class Record(NamedTuple):
    position: int
    version: int
    body: bytes


class RecordFinder:
    """Tries each record alone, and then outvotes its errors with the records before it."""

    def __init__(self, position: int) -> None:
        self.position = position
        """Where the search goes on."""
        self._unread: deque[int] = deque(maxlen=_VOTERS[-1] - 1)
        self._fruitless: deque[int] = deque(maxlen=_PATIENCE)
        self._flood_end = 0
        self.saw_head = False

    def skip_to(self, position: int) -> None:
        if position > self.position:
            self.position = position
            self._unread.clear()

    def search(self, view: View, ended: bool) -> Record | None:
        """The next record that can be read; None if that needs more input."""
        stop = len(view.data) - _BODY_START + 1
        while self.position - view.start < stop:
            if self.position < self._flood_end and not self._wade(view, stop):
                continue
            start = self.position - view.start
            self.position = view.start + find_marker(view.data, start, stop, MARKER, _TOLERANCE)
            if self.position == view.start + stop:
                break
            plain = peek_record(rest := view.data[self.position - view.start :])
            if plain and _BODY_START + plain[0].coded_body_size <= len(rest):
                return self._found(*plain)
            floor = max(view.start, self.position - LOOKBACK)
            markers = np.array([at for at in self._unread if at >= floor] + [self.position])
            ballots = [markers[-count:] for count in _VOTERS if count <= len(markers)]
            coded = view.rows(markers + len(MARKER), HEAD_SIZE)
            heads = read_heads(np.array([majority(coded[-len(ballot) :]) for ballot in ballots]))
            self.saw_head |= bool(heads)
            skip = _BODY_START
            for head in heads:
                size = _BODY_START + head.coded_body_size
                if self.position + size > view.end:
                    if not ended:
                        return None
                elif body := _read_body(view, head, ballots):
                    return self._found(head, body)
                else:
                    # Half, since a deletion may have drawn the next record into this one.
                    skip = max(skip, size // 2)
            self._note_fruitless()
            self.position += skip
        if ended:
            self.position = view.end
        return None

    def _found(self, head: Head, body: bytes) -> Record:
        record, self.saw_head = Record(self.position, head.version, body), True
        self.skip_to(self.position + _BODY_START + head.coded_body_size)
        return record

    def _note_fruitless(self) -> None:
        self._unread.append(self.position)
        self._fruitless.append(self.position)
        if len(self._fruitless) == _PATIENCE and self.position - self._fruitless[0] < _STRETCH:
            self._flood_end = self.position + _STRETCH

    def _wade(self, view: View, stop: int) -> bool:
        """Go on through a flood. Returns whether that ended at a readable head."""
        found, stop = np.empty(_BATCH, np.int64), min(stop, self._flood_end - view.start)
        count = list_markers(view.data, self.position - view.start, stop, MARKER, _TOLERANCE, found)
        positions = view.start + found[:count]
        readable = positions[are_readable(view.rows(positions + len(MARKER), HEAD_SIZE))]
        if len(readable):
            self.position = int(readable[0])
        else:
            self.position = int(positions[-1]) + 1 if count == _BATCH else view.start + stop
        return len(readable) > 0


def _read_body(view: View, head: Head, ballots: list[NDArray[np.int64]]) -> bytes | None:
    for ballot in ballots:
        if body := head.read_body(majority(view.rows(ballot + _BODY_START, head.coded_body_size))):
            return body
    return None
