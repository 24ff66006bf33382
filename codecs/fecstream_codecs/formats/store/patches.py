"""A piece, told as its difference from other bytes where that is shorter."""

import zlib

import numpy as np

from fecstream_codecs.base.buffers import Bytes, as_bytes, padded
from fecstream_codecs.formats.store.records import inflate, malformed

_WHOLE, _DIFFERENCE = b"\0", b"\1"


def whole(piece: Bytes) -> bytes:
    return _WHOLE + piece.data


def make_patch(piece: Bytes, base: Bytes) -> bytes:
    difference = piece ^ padded(base[: len(piece)], len(piece)) if len(base) else piece
    if 2 * np.count_nonzero(difference) > len(piece):
        return whole(piece)
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return _DIFFERENCE + packer.compress(difference.data) + packer.flush()


def needs_base(patch: bytes) -> bool:
    return patch[:1] == _DIFFERENCE


def apply_patch(patch: bytes, base: Bytes, size: int) -> Bytes:
    if needs_base(patch):
        return np.bitwise_xor(as_bytes(inflate(patch[1:], size)), padded(base[:size], size))
    if patch[:1] != _WHOLE or len(patch) != 1 + size:
        raise malformed("patch")
    return as_bytes(patch)[1:]
