"""Finding a descriptor, with no idea where one is or how damaged."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.container.descriptor import HEAD_SIZE, MARKER, Head, read_heads
from fecstream_codecs.container.labels import majority
from fecstream_codecs.container.window import View
from fecstream_codecs.kernels.frames import find_marker

# How far before a readable record its container may start, and other records may vote.
LOOKBACK = 16 * 1024 * 1024
# Of the marker's 64 bits. Noise matches once in 280,000 places.
_TOLERANCE = 14
_VOTERS = (1, 3, 7, 15, 31, 63)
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
        self._sightings: deque[int] = deque(maxlen=_VOTERS[-1] - 1)
        self.saw_head = False

    def skip_to(self, position: int) -> None:
        if position > self.position:
            self.position = position
            self._sightings.clear()

    def search(self, view: View, ended: bool) -> Record | None:
        """The next record that can be read; None if that needs more input."""
        stop = len(view.data) - _BODY_START + 1
        while (start := self.position - view.start) < stop:
            self.position = view.start + find_marker(view.data, start, stop, MARKER, _TOLERANCE)
            if self.position == view.start + stop:
                break
            floor = max(view.start, self.position - LOOKBACK)
            sightings = np.array([at for at in self._sightings if at >= floor] + [self.position])
            ballots = [sightings[-count:] for count in _VOTERS if count <= len(sightings)]
            coded = view.rows(sightings + len(MARKER), HEAD_SIZE)
            heads = read_heads(np.array([majority(coded[-len(ballot) :]) for ballot in ballots]))
            self.saw_head |= bool(heads)
            skip = _BODY_START
            for head in heads:
                size = _BODY_START + head.coded_body_size
                if self.position + size > view.end:
                    if not ended:
                        return None
                elif body := _read_body(view, head, ballots):
                    record = Record(self.position, head.version, body)
                    self.skip_to(self.position + size)
                    return record
                else:
                    # Half, since a deletion may have drawn the next record into this one.
                    skip = max(skip, size // 2)
            self._sightings.append(self.position)
            self.position += skip
        if ended:
            self.position = view.end
        return None


def _read_body(view: View, head: Head, ballots: list[NDArray[np.int64]]) -> bytes | None:
    for ballot in ballots:
        if body := head.read_body(majority(view.rows(ballot + _BODY_START, head.coded_body_size))):
            return body
    return None
