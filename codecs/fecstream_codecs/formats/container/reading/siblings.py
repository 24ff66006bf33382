"""Finding a hole that was filled from a sibling: a stream with the same first group.

A sibling has the same marker, so its frames have good labels and good CRCs, and nothing marks them
as erasures. But a hole is one run of rows in a Reed-Solomon block. So a few words are decoded with
each such run erased in turn, and one parity symbol left over to show which runs explain them.
"""

from collections.abc import Iterator

import numpy as np

from fecstream_codecs.base.buffers import Bytes, as_bytes, ceil_div
from fecstream_codecs.codes.algebraic.reed_solomon import ReedSolomon
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE
from fecstream_codecs.formats.container.reading.placement import ReceivedGroup, Sightings
from fecstream_codecs.stages.received import Received

_PROBES = 32
_MOST_TRIES = 40
MOST_WRONG_IN_DIGEST = 3
"""Of a frame's 16 bytes in the words that hold the digest. A sibling's has nearly all wrong."""


def longest_hole(layout: Layout, label: GroupLabel) -> int:
    """In frames. A row of parity is left to find the hole by."""
    parity, row = layout.group(label).coded_size - HEADER_SIZE - label.length, 1
    if code := _only_block(layout, label):
        parity, row = (code.n - code.k) * code.depth, code.depth
    return (parity - row) // layout.descriptor.frame_size


def is_all_ours(layout: Layout, found: Sightings, digest: bytes, data: Bytes) -> bool:
    """A quick proof that no frame is a sibling's, for a group whose rows are whole frames.

    Only the words that hold the digest are coded again, since those differ in every version.
    """
    code, width = _only_block(layout, found.label), len(digest)
    if code is None or code.depth % layout.descriptor.frame_size or code.depth < HEADER_SIZE:
        return False
    frames_in_row = code.depth // layout.descriptor.frame_size
    words = np.zeros((layout.frame_count(found.label.length) // frames_in_row, width), np.uint8)
    places = np.arange(code.depth - HEADER_SIZE, len(data), code.depth)[:, None] + np.arange(width)
    words[0] = as_bytes(digest)
    words[1 : 1 + len(places)] = data.take(places, mode="clip") * (places < len(data))
    code.byte_code.add_parity(words[None])
    shown = found.labelled & (found.frames % frames_in_row == 0)
    wrong = found.bodies[shown, :width] != words[found.frames[shown] // frames_in_row]
    return bool(wrong.sum(axis=1).max(initial=0) <= MOST_WRONG_IN_DIGEST)


def hidden_holes(layout: Layout, received: ReceivedGroup) -> Iterator[list[slice]]:
    """For each explanation of the errors, the runs of coded bytes that it may be right to erase."""
    code, doubted = _only_block(layout, received.label), np.flatnonzero(received.doubts)
    if code is None or (len(doubted) and np.ptp(doubted) >= longest_hole(layout, received.label)):
        return  # A run's erasures leave no parity for damage outside it.
    parity, depth, width = code.n - code.k, code.depth, layout.descriptor.frame_size
    coded = received.bodies.reshape(-1)[: layout.group(received.label).coded_size]
    rows = coded.reshape(-1, depth)
    expected = code.encode(rows[:-parity].reshape(-1)).reshape(-1, depth)
    wrong = np.flatnonzero((expected[-parity:] != rows[-parity:]).any(axis=0))
    if not len(wrong):
        return
    # Words that share their frames meet the hole in the same rows.
    column = int(wrong[0]) // width * width
    wrong = wrong[wrong < column + width]
    starts = _explaining_runs(code, rows[:, wrong[:: ceil_div(len(wrong), _PROBES)]])[:_MOST_TRIES]
    after = min(depth, column + width)
    for run in np.split(starts, np.flatnonzero(np.diff(starts) > 1) + 1):
        yield [
            slice(max(0, (row - 1) * depth + after), (row + parity - 1) * depth + column)
            for row in run.tolist()
        ]


def _explaining_runs(code: ReedSolomon, words: Bytes) -> np.ndarray:
    """Each row from which erasing all but one parity's worth lets all these columns decode."""
    (length, count), parity = words.shape, code.n - code.k
    distances = np.arange(length) - np.arange(length - parity + 2)[:, None]
    erased = ((distances >= 0) & (distances < parity - 1)) * np.uint8(0xFF)
    copies = np.tile(words.reshape(-1), (len(erased), 1))
    messages = np.empty((len(erased), (length - parity) * count), np.uint8)
    decoded, _ = ReedSolomon(code.values | {"depth": count}).decode_blocks(
        Received(copies, np.repeat(erased, count, axis=1)), messages
    )
    failed = np.zeros_like(messages) if decoded.erasures is None else decoded.erasures
    return np.flatnonzero(~failed.any(axis=1))


def _only_block(layout: Layout, label: GroupLabel) -> ReedSolomon | None:
    """The pipeline's code, if a group is one block of it, as in each preset that promises holes."""
    match layout.chain.stages:
        case (ReedSolomon() as code,) if HEADER_SIZE + label.length <= code.block:
            return code
    return None
