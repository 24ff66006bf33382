"""Encoding: data into groups, groups into frames."""

import functools
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator

import numpy as np

from fecstream_codecs.base.buffers import EMPTY, Bytes, aligned, as_bytes
from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.errors import CheckpointError
from fecstream_codecs.base.output import Output, Spares
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.format.batches import (
    Draft,
    block_of,
    groups_in_batch,
    lagging,
    outruns_handover,
)
from fecstream_codecs.formats.container.format.bookmarks import WriterMark, unpack_writer
from fecstream_codecs.formats.container.format.descriptor import Descriptor
from fecstream_codecs.formats.container.format.labels import GroupLabel, frame_parts
from fecstream_codecs.formats.container.format.layout import Layout, Shape, shape_of
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, NO_DIGEST, GroupHeader
from fecstream_codecs.formats.container.writing.geometry import Geometry, geometry
from fecstream_codecs.formats.portions import Checkpoint, Portion
from fecstream_codecs.kernels.frames import scatter, write_frames
from fecstream_codecs.pipeline.parser import ParsedPipeline


class ContainerEncoder:
    output: Output | None = None
    """Where the portions of the present call are going, if they are being joined."""

    def __init__(self, pipeline: ParsedPipeline, threads: int, checkpoints: bool = False) -> None:
        self._geometry = geometry(pipeline)
        self._geometry.chain.check_decodes_alone()
        self._workers: OrderedWorkers[Draft | Portion] = OrderedWorkers(threads)
        self._spares = Spares(self._workers.threads)
        self._checkpoints, self._is_finished = checkpoints, False
        self._layout: Layout | None = None
        self._number, self._offset = 0, 0  # Of the next group to start on.
        self._digest = NO_DIGEST  # The latest that is known.
        self._drafts: deque[int] = deque()  # The offset of each that is not yet sealed.
        self._is_quick = False
        self._promised = 0  # The size of the groups that are under way.
        self._room, self._held = EMPTY, 0  # For a group that spans chunks, behind its header.

    @functools.cached_property
    def _full_shape(self) -> Shape:
        """That of a stream that is not short."""
        return shape_of(_draft(self._geometry, None))

    @property
    def contents(self) -> Contents:
        """Once it has finished."""
        assert self._layout is not None
        return Contents(self._layout.descriptor.pipeline, self._offset, self._digest)

    def resume(self, token: bytes) -> None:
        mark = unpack_writer(token)
        descriptor = _draft(self._geometry, None).for_stream(mark.stream_id)
        if descriptor.pack() != mark.body:
            raise CheckpointError("the checkpoint is from a stream with another pipeline")
        self._layout = Layout(descriptor)
        self._number, self._offset, self._digest = mark.number, mark.offset, mark.digest

    def feed(self, data: Bytes) -> Iterator[Portion]:
        size, threads = self._geometry.group_size, self._workers.threads
        if self._is_quick and (later := lagging(self.output, len(data), size, threads)):
            owed, self._promised = self._promised, 0
            with self._workers.ahead() as earlier:
                self._hold((yield from self._write_full_groups(data, later, waits=True)))
            self._promised += owed
            yield from self._portions(earlier)
            return
        # Other threads that go on after this call need a copy of the input, and room of their own.
        waits = threads == 1 or len(data) > 2 * size or not len(data)
        waits |= self.output is not None and self._is_quick
        output = self.output if waits else None
        self._hold((yield from self._write_full_groups(data, output, waits)))
        yield from self._portions(self._workers.drain() if waits else self._workers.done())

    def flush(self) -> Iterator[Portion]:
        if self._held:
            yield from self._write_held(self.output, here=True)
        yield from self._portions(self._workers.drain())

    def finish(self, data: Bytes = EMPTY) -> Iterator[Portion]:
        """`data` is the last chunk."""
        rest = yield from self._write_full_groups(data, self.output, waits=True, ending=True)
        if self._held:
            self._hold(rest)
            yield from self._write_held(self.output, here=True, last=True)
        else:
            yield from self._write(rest[None], self.output, here=True, last=True)
        yield from self._portions(self._workers.drain())

    def _write_full_groups(
        self, data: Bytes, output: Output | None, waits: bool, ending: bool = False
    ) -> Generator[Portion, None, Bytes]:
        """Returns the rest. A full group waits for one byte more, to show that it is not last."""
        size = self._geometry.group_size
        if not (count := max(0, self._held + len(data) - 1) // size):
            return data
        shape = self._full_shape
        if output and not output.is_sized:
            last = shape.group_size(self._held + len(data) - count * size, True) if ending else 0
            output.expect(self._promised + count * shape.full_size + last)
        whole, is_alone = count - bool(self._held), waits and count == 1
        most = groups_in_batch(shape.full_size, whole, self._workers.threads, bool(output))
        while count:
            if self._held or not waits:
                part, data, count = data[: size - self._held], data[size - self._held :], count - 1
                self._hold(part)
                yield from self._write_held(output, here=is_alone)
            else:
                rows = data[: min(most, count) * size].reshape(-1, size)
                data, count = data[rows.size :], count - len(rows)
                yield from self._write(rows, output, here=is_alone and not ending)
        return data

    def _hold(self, data: Bytes) -> None:
        if len(data):
            if not self._held:
                self._room = self._spares.take(self._full_shape.span)
            start = HEADER_SIZE + self._held
            self._room[start : start + len(data)] = data
            self._held += len(data)

    def _write_held(
        self, output: Output | None, here: bool, last: bool = False
    ) -> Iterator[Portion]:
        room, end = self._room, HEADER_SIZE + self._held
        self._room, self._held = EMPTY, 0
        return self._write(room[None, HEADER_SIZE:end], output, here, last, room)

    def _write(
        self,
        rows: Bytes,
        output: Output | None,
        here: bool,
        last: bool = False,
        room: Bytes | None = None,
    ) -> Iterator[Portion]:
        """A group for each row. If there is one, it may lie behind its header's place in `room`."""
        label, sealed = GroupLabel(self._number, rows.shape[1], last), None
        if self._layout is None:
            sealed = GroupHeader(0, 0, label.length, last, NO_DIGEST).sealed(rows[:1])
            short = last and label.length < self._geometry.group_size
            draft = _draft(self._geometry, label.length if short else None)
            self._layout = Layout(draft.for_stream(sealed[:8]))
        layout, self._is_finished = self._layout, last
        size = layout.group(label).size
        if block := block_of(layout, label):
            out = self._place(output, len(rows) * size).reshape(-1, size)
            self._drafts.append(self._offset)
            draft_job = functools.partial(Draft, layout, block, label, rows, out)
            yield from self._start(draft_job, rows, out, here)
            return
        if self._drafts:
            yield from self._portions(self._workers.drain())
        for i, data in enumerate(rows):
            label = GroupLabel(self._number, len(data), last)
            header = GroupHeader(self._number, self._offset, len(data), last, self._digest)
            if room is None:
                room = self._spares.take(layout.room_size(label))
                room[HEADER_SIZE : HEADER_SIZE + len(data)] = data
            room[:HEADER_SIZE] = as_bytes(sealed := sealed or header.sealed([data]))
            self._digest, out = sealed[:16], self._place(output, size)
            job = functools.partial(write_group, layout, label, room, out)
            room = sealed = None
            yield from self._start(job, data[None], out, here and i == len(rows) - 1)

    def _place(self, output: Output | None, size: int) -> Bytes:
        room = output.place(self._promised, size) if output else None
        return self._spares.take(size) if room is None else room

    def _start(
        self, job: Callable[[], Draft | Portion], rows: Bytes, out: Bytes, here: bool
    ) -> Iterator[Portion]:
        self._number, self._offset = self._number + len(rows), self._offset + rows.size
        self._promised += out.size
        return self._portions(self._workers.submit(job, out.size, here))

    def _portions(self, results: Iterable[Draft | Portion]) -> Iterator[Portion]:
        for result in results:
            if isinstance(result, Draft):
                self._digest = result.seal(self._drafts.popleft(), self._digest)
                self._is_quick |= outruns_handover(result.out.shape[1], result.seconds)
                out, seconds = result.out, result.seconds
                portions = [Portion(out[i], seconds=seconds) for i in range(len(out))]
            else:
                portions = [result]
            for portion in portions:
                self._promised -= len(portion.data)
                if self._checkpoints and not self._is_finished:
                    portion.checkpoint = self._checkpoint()
                yield portion

    def _checkpoint(self) -> Checkpoint:
        """With checkpoints, groups are written one at a time."""
        assert self._layout is not None
        stream_id, body = self._layout.descriptor.stream_id, self._layout.body
        mark = WriterMark(stream_id, self._number, self._offset, self._digest, body)
        return Checkpoint(self._offset, mark.pack())


@holding_tables(32)
def _draft(shape: Geometry, short_size: int | None) -> Descriptor:
    """Working this out is a quarter of the time that a small message takes."""
    shape.chain.check_decodes_alone()
    return shape.describe(bytes(8), short_size)


def encoded_size(pipeline: ParsedPipeline, size: int) -> int:
    """The size of the container of so much data, if it is never flushed."""
    plan = geometry(pipeline)
    shape = shape_of(_draft(plan, size if size < plan.group_size else None))
    count = max(0, size - 1) // plan.group_size
    return count * shape.full_size + shape.group_size(size - count * plan.group_size, last=True)


def write_short(pipeline: ParsedPipeline, data: Bytes) -> tuple[bytes, Contents] | None:
    """The container of less than a group, for which starting an encoder would double the time."""
    plan = geometry(pipeline)
    if len(data) >= plan.group_size:
        return None
    header = GroupHeader(0, 0, len(data), True, NO_DIGEST).sealed([data])
    layout = Layout(_draft(plan, len(data)).for_stream(header[:8]))
    label = GroupLabel(0, len(data), True)
    room = np.empty(layout.room_size(label), np.uint8)
    room.data[:HEADER_SIZE], room[HEADER_SIZE : HEADER_SIZE + len(data)] = header, data
    contents = Contents(layout.descriptor.pipeline, len(data), header[:16])
    return bytes(write_group(layout, label, room).data), contents


def write_unlinked(layout: Layout, label: GroupLabel, data: Bytes) -> Bytes:
    """A group that names no digest of the one before, so that any thread can write it."""
    offset = label.number * layout.descriptor.group_size
    return write_alone(layout, GroupHeader(label.number, offset, *label[1:], NO_DIGEST), data)


def write_alone(layout: Layout, header: GroupHeader, data: Bytes) -> Bytes:
    """One group, as the encoder of its stream would write it."""
    label = GroupLabel(header.number, header.length, header.last)
    out = aligned(layout.group(label).size)
    if block := block_of(layout, label):
        Draft(layout, block, label, data[None], out[None]).seal(header.offset, header.previous)
    else:
        write_group(layout, label, np.concatenate((as_bytes(header.sealed([data])), data)), out)
    return out


def write_group(
    layout: Layout, label: GroupLabel, room: Bytes, out: Bytes | None = None
) -> Portion:
    """`room` starts with the group's payload. Anything after that may be overwritten."""
    started = time.perf_counter()
    group, frame_size = layout.group(label), layout.descriptor.frame_size
    count = len(group.frames)
    out = np.empty(group.size, np.uint8) if out is None else out

    coded = layout.chain.encode_in_place(room, HEADER_SIZE + label.length, count * frame_size)
    write_frames(
        layout.marker,
        frame_parts(count),
        layout.label_pad(label),
        coded.reshape(count, frame_size),
        layout.body_mask,
        group.frames,
        layout.records,
        group.records,
        out,
    )
    checked = layout.header_size + frame_size
    scatter(layout.crc.checksums(out, group.frames, checked), out[checked:], group.frames)
    return Portion(out, seconds=time.perf_counter() - started)
