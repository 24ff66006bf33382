"""Where everything lies in a container, as its descriptor dictates."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, as_bytes, ceil_div
from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.base.errors import FormatError, NewerFormatError, PipelineError
from fecstream_codecs.formats.container.format.descriptor import (
    Descriptor,
    record_size,
)
from fecstream_codecs.formats.container.format.labels import (
    LABEL_SIZE,
    GroupLabel,
    group_part,
    read_group_part,
)
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE
from fecstream_codecs.framing.frame import MAX_FRAME, MIN_FRAME
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_codecs.stages.chain import Chain

MAX_GROUP = 64 * 1024 * 1024
MAX_COPIES = 31
MAX_SPAN = 4 * MAX_GROUP
_SYNC_SIZE = 8
_KEPT_GROUPS = 3


@dataclass(frozen=True)
class GroupLayout:
    """Offsets count from the group's first byte."""

    coded_size: int
    frames: NDArray[np.int64]
    records: NDArray[np.int64]
    size: int
    numbers: NDArray[np.int64]
    """Of the frames: 0, 1, 2 and so on."""


class Shape:
    """The part of a layout that does not depend on the stream's id.

    It checks a descriptor against the limits, before anything large is allocated.
    """

    def __init__(self, descriptor: Descriptor, shard_framing: str | None = None) -> None:
        self._descriptor = descriptor
        if descriptor.is_shard and shard_framing is None:
            raise FormatError("this is a shard, not a container; `join` reads a set of them")
        try:
            self.pipeline = ParsedPipeline(shard_framing or descriptor.pipeline)
        except PipelineError as error:
            raise NewerFormatError(
                f"this release cannot use the container's pipeline; a newer one may: {error}"
            ) from None
        if not (
            self.pipeline.framing
            and MIN_FRAME <= descriptor.frame_size <= MAX_FRAME
            and descriptor.interval
            and descriptor.copies in range(1, MAX_COPIES + 1, 2)
        ):
            raise FormatError("the container's descriptor is malformed")
        self.crc = self.pipeline.framing.model
        self.chain = Chain(self.pipeline.stages, full_depth=True)
        if descriptor.short:
            self.chain = self.chain.shrunk(HEADER_SIZE + min(descriptor.group_size, MAX_GROUP))
        self.header_size = descriptor.copies * (_SYNC_SIZE + LABEL_SIZE)
        self.stride = self.header_size + descriptor.frame_size + self.crc.size

        self.records_size = descriptor.copies * record_size(len(descriptor.pack()))
        self.full_size = self.group_size(descriptor.group_size, last=False)
        """That of each group but the last, unless it was flushed."""
        self.span = self.group_size(descriptor.group_size, last=True)
        """The most bytes that a group takes."""
        coded = self.chain.coded_size(HEADER_SIZE + descriptor.group_size)
        if coded > MAX_GROUP or self.span > MAX_SPAN:
            raise FormatError(
                f"a group of this container takes {self.span:,} bytes, {coded:,} of them coded "
                f"data; the limits are {MAX_SPAN:,} and {MAX_GROUP:,}"
            )
        self._groups: dict[tuple[int, bool], GroupLayout] = {}

    def frame_count(self, length: int) -> int:
        return ceil_div(self.chain.coded_size(HEADER_SIZE + length), self._descriptor.frame_size)

    def group_size(self, length: int, last: bool) -> int:
        frames = self.frame_count(length)
        places = ceil_div(frames, self._descriptor.interval) + last
        return frames * self.stride + places * self.records_size

    def group(self, label: GroupLabel) -> GroupLayout:
        """Records precede every `interval`-th frame, and follow the stream's last."""
        if (known := self._groups.get(label[1:])) is None:
            interval, size = self._descriptor.interval, self.group_size(label.length, label.last)
            index = np.arange(self.frame_count(label.length))
            frames = index * self.stride + (index // interval + 1) * self.records_size
            ends = np.append(frames[::interval], size) if label.last else frames[::interval]
            coded_size = self.chain.coded_size(HEADER_SIZE + label.length)
            known = GroupLayout(coded_size, frames, ends - self.records_size, size, index)
            # Threads share this, so it is replaced and never changed.
            self._groups = dict([*self._groups.items(), (label[1:], known)][-_KEPT_GROUPS:])
        return known


@holding_tables(8)
def shape_of(descriptor: Descriptor, shard_framing: str | None = None) -> Shape:
    """For a descriptor whose stream id is zeros."""
    return Shape(descriptor, shard_framing)


class Layout:
    """A shape, with the records and the masks of one stream."""

    def __init__(self, descriptor: Descriptor, shard_framing: str | None = None) -> None:
        self.descriptor, draft = descriptor, descriptor.for_stream(bytes(8))
        shape = shape_of(draft, shard_framing) if shard_framing else shape_of(draft)
        self.pipeline, self.chain, self.crc = shape.pipeline, shape.chain, shape.crc
        self.header_size, self.stride = shape.header_size, shape.stride
        self.records_size = shape.records_size
        self.full_size = shape.full_size
        self.span = shape.span
        self.frame_count = shape.frame_count
        self.group_size = shape.group_size
        self.group = shape.group

        self.body = descriptor.pack()
        self.records = np.frombuffer(descriptor.record().tobytes() * descriptor.copies, np.uint8)
        # Each stream has its own marker, and the rest of each frame is masked. So no other
        # container, not even one stored inside this one, shows a marker that could be taken for it.
        key = hashlib.shake_128(self.body).digest(self.stride - self.crc.size)
        self._head_mask, masks = int.from_bytes(key[: self.header_size]), as_bytes(key)
        self.marker = masks[: descriptor.copies * _SYNC_SIZE]
        self.label_mask = masks[len(self.marker) : self.header_size]
        self.body_mask = masks[self.header_size :]

    def room_size(self, label: GroupLabel) -> int:
        """That of the bodies of a group's frames, which its payload can be coded in."""
        return len(self.group(label).frames) * self.descriptor.frame_size

    def first_head(self, label: GroupLabel) -> bytes:
        """The marker and the labels of a group's first frame, as they are stored."""
        labels = int.from_bytes(group_part(label) * self.descriptor.copies)
        return (self._head_mask ^ labels).to_bytes(self.header_size)

    def read_first_head(self, stored: Bytes, number: int) -> GroupLabel | None:
        """The reverse, for the group with this number. It corrects nothing."""
        if len(head := stored.tobytes()) < self.header_size:
            return None
        plain = (self._head_mask ^ int.from_bytes(head)).to_bytes(self.header_size)
        label = read_group_part(plain[-LABEL_SIZE:])
        fits = label.number == number and label.length <= self.descriptor.group_size
        return label if fits and self.first_head(label) == head else None

    def label_pad(self, label: GroupLabel) -> Bytes:
        """What turns the copies of a frame's own part of its label into what is stored."""
        return np.frombuffer(self.first_head(label)[len(self.marker) :], np.uint8)


@holding_tables(4)
def layout_of(descriptor: Descriptor) -> Layout:
    return Layout(descriptor)
