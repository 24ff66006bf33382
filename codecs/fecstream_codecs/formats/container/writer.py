"""Encoding: data into groups, groups into frames."""

import functools
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fecstream_codecs.base.buffers import Bytes, aligned, padded
from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.base.errors import CheckpointError
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.bookmarks import WriterMark, unpack_writer
from fecstream_codecs.formats.container.descriptor import Descriptor
from fecstream_codecs.formats.container.geometry import Geometry, geometry
from fecstream_codecs.formats.container.labels import GroupLabel, frame_parts
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.formats.container.payload import HEADER_SIZE, NO_DIGEST, GroupHeader
from fecstream_codecs.formats.pieces import Checkpoint, Piece
from fecstream_codecs.kernels.frames import scatter, write_frames
from fecstream_codecs.pipeline.parser import Pipeline


class ContainerEncoder:
    _filled: int

    def __init__(self, pipeline: Pipeline, threads: int, checkpoints: bool = False) -> None:
        self._geometry = geometry(pipeline)
        self._capacity = HEADER_SIZE + self._geometry.group_size
        self._room_size = max(self._capacity, self._geometry.chain.coded_size(self._capacity))
        self._workers = OrderedWorkers[Piece](threads)
        self._checkpoints = checkpoints
        self._layout: Layout | None = None
        self._number, self._offset, self._digest = 0, 0, NO_DIGEST
        self._start_group()

    def resume(self, token: bytes) -> None:
        mark = unpack_writer(token)
        descriptor = replace(_draft(self._geometry, None), stream_id=mark.stream_id)
        if descriptor.pack() != mark.body:
            raise CheckpointError("the checkpoint is from a stream with another pipeline")
        self._layout = Layout(descriptor)
        self._number, self._offset, self._digest = mark.number, mark.offset, mark.digest

    def feed(self, data: Bytes) -> Iterator[Piece]:
        if not len(data):  # The input has paused.
            yield from self._workers.drain()
        while len(data):
            # A full group waits for one byte more, which shows that it is not the last.
            if self._filled == self._capacity:
                yield from self._end_group(last=False)
            part = data[: self._capacity - self._filled]
            self._room[self._filled : self._filled + len(part)] = part
            self._filled, data = self._filled + len(part), data[len(part) :]
        yield from self._workers.done()

    def flush(self) -> Iterator[Piece]:
        if self._filled > HEADER_SIZE:
            yield from self._end_group(last=False)
        yield from self._workers.drain()

    def finish(self) -> Iterator[Piece]:
        yield from self._end_group(last=True)
        yield from self._workers.drain()

    def _start_group(self) -> None:
        self._room = aligned(self._room_size)
        self._filled = HEADER_SIZE

    def _end_group(self, last: bool) -> Iterator[Piece]:
        room, length = self._room, self._filled - HEADER_SIZE
        header = GroupHeader(self._number, self._offset, length, last, self._digest)
        self._digest = header.seal(room[: self._filled])
        self._number, self._offset = self._number + 1, self._offset + length
        if self._layout is None:
            short = last and length < self._geometry.group_size
            draft = _draft(self._geometry, length if short else None)
            self._layout = Layout(replace(draft, stream_id=self._digest[:8]))
        if not last:
            self._start_group()
        label = GroupLabel(header.number, length, last)
        job = functools.partial(write_group, self._layout, label, room)
        if self._checkpoints and not last:
            descriptor, progress = self._layout.descriptor, (self._number, self._offset)
            mark = WriterMark(descriptor.stream_id, *progress, self._digest, descriptor.pack())
            yield replace(job(), checkpoint=Checkpoint(self._offset, mark.pack()))
        else:
            yield from self._workers.submit(job, self._layout.span)


@holding_tables(32)
def _draft(shape: Geometry, short_size: int | None) -> Descriptor:
    """Working this out is a quarter of the time that a small message takes."""
    return shape.describe(bytes(8), short_size)


def write_group(layout: Layout, label: GroupLabel, room: Bytes) -> Piece:
    """`room` starts with the group's payload. Anything after that may be overwritten."""
    started = time.perf_counter()
    group, frame_size = layout.group(label), layout.descriptor.frame_size
    count = len(group.frames)
    out = np.empty(group.size, np.uint8)

    coded = layout.chain.encode_in_place(room, HEADER_SIZE + label.length)
    write_frames(
        layout.marker,
        frame_parts(count),
        layout.label_pad(label),
        padded(coded, count * frame_size).reshape(count, frame_size),
        layout.body_mask,
        group.frames,
        layout.records,
        group.records,
        out,
    )
    checked = layout.header_size + frame_size
    scatter(layout.crc.checksums(out, group.frames, checked), out[checked:], group.frames)
    return Piece(out, seconds=time.perf_counter() - started)
