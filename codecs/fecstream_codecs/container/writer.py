"""Encoding: data into groups, groups into frames."""

import functools
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fecstream_codecs.buffers import Bytes, padded
from fecstream_codecs.container.bookmarks import WriterMark, unpack_writer
from fecstream_codecs.container.descriptor import Descriptor
from fecstream_codecs.container.geometry import Geometry, geometry
from fecstream_codecs.container.labels import GroupLabel, frame_parts, group_part
from fecstream_codecs.container.layout import Layout
from fecstream_codecs.container.payload import HEADER_SIZE, NO_DIGEST, GroupHeader
from fecstream_codecs.errors import CheckpointError
from fecstream_codecs.kernels.frames import scatter, stamp
from fecstream_codecs.pieces import Checkpoint, Piece
from fecstream_codecs.pipeline import Pipeline
from fecstream_codecs.workers import OrderedWorkers


class ContainerEncoder:
    _filled: int

    def __init__(self, pipeline: Pipeline, threads: int, checkpoints: bool = False) -> None:
        self._geometry = geometry(pipeline)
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
        while len(data):
            # A full group waits for one byte more, which shows that it is not the last.
            if self._filled == len(self._payload):
                yield from self._end_group(last=False)
            part = data[: len(self._payload) - self._filled]
            self._payload[self._filled : self._filled + len(part)] = part
            self._filled, data = self._filled + len(part), data[len(part) :]

    def flush(self) -> Iterator[Piece]:
        if self._filled > HEADER_SIZE:
            yield from self._end_group(last=False)
        yield from self._workers.drain()

    def finish(self) -> Iterator[Piece]:
        yield from self._end_group(last=True)
        yield from self._workers.drain()

    def _start_group(self) -> None:
        self._payload = np.empty(HEADER_SIZE + self._geometry.group_size, np.uint8)
        self._filled = HEADER_SIZE

    def _end_group(self, last: bool) -> Iterator[Piece]:
        payload, length = self._payload[: self._filled], self._filled - HEADER_SIZE
        header = GroupHeader(self._number, self._offset, length, last, self._digest)
        self._digest = header.seal(payload)
        self._number, self._offset = self._number + 1, self._offset + length
        if self._layout is None:
            short = last and length < self._geometry.group_size
            draft = _draft(self._geometry, length if short else None)
            self._layout = Layout(replace(draft, stream_id=self._digest[:8]))
        if not last:
            self._start_group()
        label = GroupLabel(header.number, length, last)
        job = functools.partial(write_group, self._layout, label, payload)
        if self._checkpoints and not last:
            descriptor, progress = self._layout.descriptor, (self._number, self._offset)
            mark = WriterMark(descriptor.stream_id, *progress, self._digest, descriptor.pack())
            yield replace(job(), checkpoint=Checkpoint(self._offset, mark.pack()))
        else:
            yield from self._workers.submit(job, self._layout.span)


@functools.lru_cache(maxsize=32)
def _draft(shape: Geometry, short_size: int | None) -> Descriptor:
    """Working this out is a quarter of the time that a small message takes."""
    return shape.describe(bytes(8), short_size)


def write_group(layout: Layout, label: GroupLabel, payload: Bytes) -> Piece:
    started = time.perf_counter()
    group, frame_size = layout.group(label), layout.descriptor.frame_size
    count = len(group.frames)
    out = np.empty(group.size, np.uint8)

    copies = layout.descriptor.copies
    labels = frame_parts(count) if copies == 1 else np.tile(frame_parts(count), copies)
    shared = (layout.label_mask.reshape(copies, -1) ^ group_part(label)).reshape(-1)
    scatter(labels, shared, out, group.frames + len(layout.marker))
    stamp(layout.marker, out, group.frames)
    stamp(layout.records, out, group.records)
    bodies = padded(layout.chain.encode(payload), count * frame_size).reshape(count, frame_size)
    scatter(bodies, layout.body_mask, out, group.frames + layout.header_size)
    checked = layout.header_size + frame_size
    checksums = layout.crc.checksums(out, group.frames, checked)
    scatter(checksums, np.zeros(layout.crc.size, np.uint8), out, group.frames + checked)
    return Piece(out, seconds=time.perf_counter() - started)
