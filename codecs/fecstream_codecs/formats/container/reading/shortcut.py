"""Reading on while each group is undamaged or only worn, and lies just after the one before.

Nothing has to be searched for then, so groups go in batches from the caller's chunk to their place
in the output. At the first group that is otherwise the shortcut stops, and gives back all that it
has not used.
"""

import bisect
import functools
import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from fecstream_codecs.base.buffers import EMPTY, Bytes, as_bytes
from fecstream_codecs.base.output import Output, Spares
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.format.batches import (
    block_of,
    groups_in_batch,
    lagging,
    outruns_handover,
    repays_a_thread,
)
from fecstream_codecs.formats.container.format.labels import MOST_WRONG_BYTES, GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.group import DecodedGroup, decode_in_place
from fecstream_codecs.formats.container.reading.ledger import NextGroup
from fecstream_codecs.formats.container.reading.search.members import LONGEST_HOLE
from fecstream_codecs.formats.container.reading.search.scanner import tolerance


class LastFrame(NamedTuple):
    """Where a reader that searches can take over."""

    label: GroupLabel
    group_start: int
    start: int
    stored: Bytes
    """From the frame's start to the end of its group."""


class Shortcut:
    """The group that `expected` describes starts at `position`.

    At position 0 the container may only fill a hole in another. So no group is given out until
    they span more than a hole can, or a chunk ends among them, as on a live stream.
    """

    def __init__(
        self,
        layout: Layout,
        position: int,
        expected: NextGroup,
        workers: OrderedWorkers[list[DecodedGroup]],
    ) -> None:
        self.layout, self._workers, self._spares = layout, workers, Spares(workers.threads)
        self._expected, self._is_proven = expected, position > 0
        self._number, self._position = expected.number, position  # Of the next group to start on.
        self._running: deque[Bytes] = deque()
        self._withheld: list[DecodedGroup] = []
        self._promised = 0  # The data of both.
        self._room, self.held = EMPTY, 0  # For a group that spans chunks.
        self._label: GroupLabel | None = None  # That group's.
        self._short_end: int | None = None  # Of the chunk's latest group that is flushed or last.
        self._is_over = self._is_quick = False
        self._is_worn = False  # If so, a single group is still in the cache for its corrections.
        self._seconds = math.inf  # What a group takes. One that was held up hardly raises it.
        self.unread: list[Bytes] = []
        """Empty until it stops. Then the rest of the input so far, from `last_frame` on."""
        self.last_frame: LastFrame | None = None
        """That of the last group given out."""

    @property
    def container_end(self) -> int | None:
        """If its last group has been given out."""
        return self._position if self.last_frame and self.last_frame.label.last else None

    def feed(self, data: Bytes, output: Output | None) -> Iterator[DecodedGroup]:
        size, threads = self.layout.descriptor.group_size, self._workers.threads
        self._short_end, may_lag = None, self._is_quick and self._is_proven
        if may_lag and (later := lagging(output, len(data), size, threads)):
            owed, self._promised = self._promised, 0
            with self._workers.ahead() as batches:
                data = yield from self._start_groups(data, later, waits=True)
            self._promised += owed
            if self._short_end == self._position and not self.held:  # A flush awaits its output.
                batches = self._workers.drain()
        else:
            # Other threads that go on need a copy of the input, and room of their own.
            waits = threads == 1 or not self._is_proven or len(data) >= 2 * self.layout.full_size
            waits |= output is not None and self._is_quick
            waits |= not len(data)  # The input has paused.
            data = yield from self._start_groups(data, output if waits else None, waits)
            batches = self._workers.drain() if waits or self._short_end else self._workers.done()
        yield from self._accept(batches)
        if len(data) or self.unread or not self._is_in_step():
            yield from self.stop(data)
        else:
            yield from self._release()

    def _start_groups(
        self, data: Bytes, output: Output | None, waits: bool
    ) -> Generator[DecodedGroup, None, Bytes]:
        """Returns what is left, where it can go no further."""
        full = self.layout.full_size
        if output and not output.is_sized and self.held + len(data) >= full:
            output.expect(self._promised + self._data_in(data))
        count = (self.held + len(data)) // full
        pays_to_share = self._workers.is_ahead or repays_a_thread(count * self._seconds)
        is_alone = count <= 1 or not pays_to_share
        threads = 1 if is_alone else self._workers.threads
        most = groups_in_batch(full, count - bool(self.held), threads, bool(output))
        while len(data) and not (self.unread or self._is_over):
            label = None if self.held else self._label_at(data, 0, self._number)
            if label and self._size(label) <= len(data) and (waits or self._size(label) != full):
                stored = self._whole_groups(data, label, 1 if self._is_worn else most)
                data, waits = data[stored.size :], True
                here = is_alone and (count > 1 or len(data) < stored.shape[1])
                yield from self._start(label, stored, output, here)
            elif taken := self._hold(data):
                data = data[taken:]
                if (label := self._label) and self.held == self._size(label):
                    stored = self._room[None, : self.held]
                    self._room, self.held, self._label = EMPTY, 0, None
                    yield from self._start(label, stored, output, here=waits and is_alone)
                    del stored  # So that its room can be used again.
            else:
                break
        return data

    def stop(self, rest: Bytes = EMPTY) -> Iterator[DecodedGroup]:
        """`rest` is input that it was not given."""
        yield from self._accept(self._workers.drain())
        withheld = [group.stored for group in self._withheld if group.stored is not None]
        self.unread = [*withheld, *self.unread, self._room[: self.held], rest]

    def _size(self, label: GroupLabel) -> int:
        return self.layout.group(label).size

    def _label_at(self, data: Bytes, start: int, number: int) -> GroupLabel | None:
        """If the group with this number starts there. Only a full one's head may have noise."""
        layout, start = self.layout, start + self.layout.records_size
        head = data[start : start + layout.header_size]
        if (label := layout.read_first_head(head, number)) or len(head) < layout.header_size:
            return label
        full = GroupLabel(number, layout.descriptor.group_size, False)
        return full if _distance(head, layout.first_head(full)) <= MOST_WRONG_BYTES else None

    def _data_in(self, chunk: Bytes) -> int:
        """How much the groups hold that end in this chunk, if all but the last are full."""
        layout, size = self.layout, self.held + len(chunk)
        count = size // layout.full_size
        # For a small chunk, looking costs more than a wrong guess at the end of the stream does.
        for full_groups in (count - 1, count) if count > 2 or not self._is_proven else ():
            start = full_groups * layout.full_size - self.held
            label = self._label_at(chunk, start, self._number + full_groups) if start >= 0 else None
            if label and (label.last or full_groups == count):
                ends_here = start + self._size(label) <= len(chunk)
                return full_groups * layout.descriptor.group_size + ends_here * label.length
        return count * layout.descriptor.group_size

    def _whole_groups(self, data: Bytes, first: GroupLabel, most: int) -> Bytes:
        """A row for each group that `data` starts with, while they have the same length."""
        size, count = self._size(first), 1
        if most > 1 and not first.last and block_of(self.layout, first):
            for count in range(1, min(most, len(data) // size) + 1):
                number = first.number + count
                if self._label_at(data, count * size, number) != (number, first.length, False):
                    break
        return data[: count * size].reshape(count, size)

    def _hold(self, data: Bytes) -> int:
        """Keep what the next group lacks. Returns how much that took, or 0 if it is not there."""
        head_end = self.layout.records_size + self.layout.header_size
        if not len(self._room):
            self._room = self._spares.take(self.layout.span)
        wanted = self._size(self._label) if self._label else head_end
        part = data[: wanted - self.held]
        self._room[self.held : self.held + len(part)] = part
        if self._label is None and self.held + len(part) == head_end:
            self._label = self._label_at(self._room, 0, self._number)
            if self._label is None:
                return 0
        self.held += len(part)
        return len(part)

    def _start(
        self, first: GroupLabel, stored: Bytes, output: Output | None, here: bool
    ) -> Iterator[DecodedGroup]:
        size = len(stored) * first.length
        room = output.place(self._promised, size) if output else None
        if room is None and block_of(self.layout, first):
            room = self._spares.take(size)
        job = functools.partial(decode_in_place, self.layout, first, stored, self._position, room)
        self._running.append(stored)
        self._number, self._position = self._number + len(stored), self._position + stored.size
        self._promised, self._is_over = self._promised + size, first.last
        if stored.shape[1] != self.layout.full_size:
            self._short_end = self._position
        return self._accept(self._workers.submit(job, stored.size, here))

    def _accept(self, batches: Iterable[list[DecodedGroup]]) -> Iterator[DecodedGroup]:
        for batch in batches:
            stored, count = self._running.popleft(), 0
            for group in () if self.unread else batch:
                header = group.header
                if not header or (header.number, header.offset, header.previous) != self._expected:
                    break
                self._expected = NextGroup(
                    header.number + 1, header.offset + header.length, group.digest
                )
                self._withheld.append(group)
                self._is_proven |= group.end - self.layout.span > LONGEST_HOLE
                count += 1
            if count < len(stored):
                self.unread.append(stored[count:].reshape(-1))
            else:
                self._is_quick |= outruns_handover(stored.shape[1], batch[0].seconds)
                self._seconds = min(batch[0].seconds, 1.25 * self._seconds)
                self._is_worn = not batch[-1].pristine
            if self._is_proven:
                yield from self._release()

    def _is_in_step(self) -> bool:
        """Whether the last marker that should have come by now is there.

        If not, the group that is held may never end, and must not keep later ones waiting.
        """
        if self._label is None:
            return True
        starts, marker = self.layout.group(self._label).frames, self.layout.marker
        start = starts[bisect.bisect(starts.data, self.held - len(marker)) - 1]
        found = self._room[start : start + len(marker)]
        return _distance(found, marker.tobytes()) <= tolerance(self.layout)

    def _release(self) -> Iterator[DecodedGroup]:
        groups, self._withheld = self._withheld, []
        if not groups:
            return
        last = groups[-1]
        assert last.stored is not None
        start = int(self.layout.group(last.label).frames[-1])
        # numpy would let go of the interpreter lock to copy or search, and wait to get it back.
        frame = as_bytes(last.stored[start:].tobytes())
        self.last_frame = LastFrame(last.label, last.start, last.start + start, frame)
        self._is_proven = True
        for group in groups:
            self._promised -= group.label.length
            yield group


def _distance(found: Bytes, expected: bytes) -> int:
    return (int.from_bytes(found.tobytes()) ^ int.from_bytes(expected)).bit_count()
