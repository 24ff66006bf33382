"""A frame's label says where the frame belongs. It has a code of its own."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.buffers import Bytes
from fecstream_codecs.codes.rs256 import FAILED, rs256

_MESSAGE, _PARITY = 12, 8
LABEL_SIZE = _MESSAGE + _PARITY
# One error short of the code's power, so that noise passes for a label twice in a billion tries.
_MOST_ERRORS = 3
_FIELDS = np.dtype([("place", "<u8"), ("extent", "<u4")])
_INDEX_BITS = 24


class GroupLabel(NamedTuple):
    """What all the frames of a group say about it."""

    number: int
    length: int
    last: bool


class Labels(NamedTuple):
    """The fields of many labels; they mean nothing where `readable` is false."""

    readable: NDArray[np.bool_]
    number: NDArray[np.int64]
    frame: NDArray[np.int64]
    length: NDArray[np.int64]
    last: NDArray[np.int64]


def write_labels(group: GroupLabel, count: int) -> Bytes:
    fields = np.empty(count, _FIELDS)
    fields["place"] = np.arange(count, dtype=np.uint64) + np.uint64(group.number << _INDEX_BITS)
    fields["extent"] = group.length << 1 | group.last
    coded = np.empty((count, LABEL_SIZE, 1), np.uint8)
    rs256(_PARITY).encode(fields.view(np.uint8).reshape(count, _MESSAGE, 1), coded)
    return coded[:, :, 0]


def read_labels(coded: Bytes) -> Labels:
    messages = np.empty((len(coded), _MESSAGE, 1), np.uint8)
    changed, cost = rs256(_PARITY).decode(coded[:, :, None], None, messages)
    fields = messages.reshape(-1).view(_FIELDS)
    place, extent = fields["place"], fields["extent"].astype(np.int64)
    return Labels(
        readable=(cost[:, 0] != FAILED) & (changed[:, 0] <= _MOST_ERRORS),
        number=(place >> _INDEX_BITS).astype(np.int64),
        frame=(place & (1 << _INDEX_BITS) - 1).astype(np.int64),
        length=extent >> 1,
        last=extent & 1,
    )


def majority(copies: Bytes) -> Bytes:
    """The bitwise vote along the axis before the last, which has an odd length."""
    count = copies.shape[-2]
    if count == 1:
        return copies[..., 0, :]
    ones = np.unpackbits(copies, axis=-1).sum(axis=-2, dtype=np.uint8)
    return np.packbits(ones > count // 2, axis=-1)
