"""A frame's label says where the frame belongs. It has a code of its own."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.codes.algebraic.rs256 import rs256
from fecstream_codecs.kernels.frames import split_runs

# Three bytes of frame number, five of group number, and four of twice its length plus "last".
_MESSAGE, _PARITY = 12, 8
LABEL_SIZE = _MESSAGE + _PARITY
# One error short of the code's power, so that noise passes for a label twice in a billion tries.
MOST_WRONG_BYTES = _PARITY // 2 - 1


class GroupLabel(NamedTuple):
    """What all the frames of a group say about it."""

    number: int
    length: int
    last: bool


class Run(NamedTuple):
    """Frames of one group, in rising order, that all put the group in the same place."""

    label: GroupLabel
    frames: NDArray[np.int64]
    positions: NDArray[np.int64]
    start: int
    end: int
    """Where they say that the group lies."""

    @property
    def first(self) -> int:
        return int(self.positions[0])

    @property
    def last(self) -> int:
        return int(self.positions[-1])

    def split(self, position: float) -> tuple["Run", "Run"]:
        """The frames that start up to this position, and the rest."""
        count = int(self.positions.searchsorted(position, "right"))
        early, late = (
            Run(self.label, self.frames[part], self.positions[part], self.start, self.end)
            for part in (slice(count), slice(count, None))
        )
        return early, late


@functools.lru_cache(maxsize=16)
def group_part(group: GroupLabel) -> bytes:
    """The code is linear, so a label is this XOR its row of `frame_parts`."""
    fields = (group.number << 24 | (2 * group.length + group.last) << 64).to_bytes(
        _MESSAGE, "little"
    )
    part = 0
    for place, byte in enumerate(fields):
        if byte:
            part ^= _byte_part(place, byte)
    return part.to_bytes(LABEL_SIZE)


def read_group_part(label: bytes) -> GroupLabel:
    fields = int.from_bytes(label[:_MESSAGE], "little")
    return GroupLabel(fields >> 24 & 2**40 - 1, fields >> 65, bool(fields >> 64 & 1))


@functools.cache
def _byte_part(place: int, byte: int) -> int:
    message = np.zeros(_MESSAGE, np.uint8)
    message[place] = byte
    return int.from_bytes(_encode(message).tobytes())


@functools.lru_cache(maxsize=4)
def frame_parts(count: int) -> Bytes:
    fields = np.zeros((count, _MESSAGE // 4), "<u4")
    fields[:, 0] = np.arange(count)
    return _encode(fields.view(np.uint8))


def _encode(messages: Bytes) -> Bytes:
    coded = np.empty((messages.size // _MESSAGE, LABEL_SIZE, 1), np.uint8)
    rs256(_PARITY).encode(messages.reshape(-1, _MESSAGE, 1), coded)
    return coded[:, :, 0]


def read_labels(
    coded: Bytes, positions: NDArray[np.int64]
) -> Iterator[tuple[GroupLabel, NDArray[np.int64], NDArray[np.int64]]]:
    """Decode the label in each row, and leave out those that cannot be read.

    Yields a group's label with the numbers and positions of its frames, for as long as they rise.
    """
    messages = np.empty((len(coded), _MESSAGE, 1), np.uint8)
    if outcome := rs256(_PARITY).decode(coded[:, :, None], None, messages):
        readable = outcome.cost[:, 0] <= 2 * MOST_WRONG_BYTES
        messages, positions = messages[readable], positions[readable]
    frames, ends = np.empty((2, len(messages)), np.int64)
    start = 0
    for end in ends[: split_runs(messages[:, :, 0], frames, ends)].tolist():
        yield read_group_part(messages[start].tobytes()), frames[start:end], positions[start:end]
        start = end


def majority(copies: Bytes) -> Bytes:
    """The bitwise vote along the axis before the last, which has an odd length."""
    count = copies.shape[-2]
    if count == 1:
        return copies[..., 0, :]
    ones = np.unpackbits(copies, axis=-1).sum(axis=-2, dtype=np.uint8)
    return np.packbits(ones > count // 2, axis=-1)
