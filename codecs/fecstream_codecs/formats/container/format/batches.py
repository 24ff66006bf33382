"""Writing and reading groups whose frames are in their places, several of one length at a time.

Where a group is one Reed-Solomon block, as in the presets, a kernel does a whole batch, and
another corrects its noise. Other groups go through their stages one by one, if they are undamaged.
"""

import threading
import time
from typing import Any, NamedTuple

import numpy as np

from fecstream_codecs.base.buffers import Bytes, Numbers, aligned, ceil_div, read_only
from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.base.output import Output
from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.codes.algebraic.reed_solomon import ReedSolomon
from fecstream_codecs.formats.container.format import payload
from fecstream_codecs.formats.container.format.labels import LABEL_SIZE, GroupLabel, frame_parts
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, GroupHeader
from fecstream_codecs.kernels import frames, groups, mending
from fecstream_codecs.kernels.gf256 import ORDER
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.kernels.xxh3 import BLOCK
from fecstream_codecs.stages.received import Received

# Enough that handing a batch to a thread costs little, and little enough to stay in the cache.
_BATCH_SIZE = 4 * 1024 * 1024
_LARGEST_LAG = 32 * 1024 * 1024  # Two such chunks and their results are alive at once.
_LARGEST_FRAME = 64 * 1024
# In bytes a second: waking a thread for one group, and copying its result from another core.
_HANDOVER_SPEED = 1e9
# A second thread made a chunk of 0.7 ms slower to decode, and one of 2.7 ms 1.5 times as fast.
_LEAST_SHARED_SECONDS = 1e-3


class _PerThread(threading.local):
    def __init__(self) -> None:
        rows = ORDER + 3  # The kernels work in whole fours of rows.
        self.workspace = groups.Workspace(
            aligned(_LARGEST_FRAME),
            aligned(ORDER * LANES),
            *aligned(2, rows, LANES),
            *aligned(2, LANES),
        )


_per_thread = _PerThread()


def groups_in_batch(size: int, count: int, threads: int, joined: bool) -> int:
    """Of `count` groups of this size. One at a time keeps each in the cache for its reader."""
    if threads == 1 and not joined:
        return 1
    return max(1, min(_BATCH_SIZE // size, ceil_div(count, threads)))


def lagging(output: Output | None, size: int, group_size: int, threads: int) -> Output | None:
    """Where the result of a chunk goes, if it pays to leave it to threads until the next call."""
    pays = threads > 1 and group_size <= size <= _LARGEST_LAG
    return output.postpone() if pays and output and output.may_lag else None


def outruns_handover(size: int, seconds: float) -> bool:
    """Whether groups are coded so quickly that fetching them singly from a thread cannot pay."""
    return seconds * _HANDOVER_SPEED < size


def repays_a_thread(seconds: float) -> bool:
    """Whether sharing so much decoding saves more than waking a thread and waiting for it cost."""
    return seconds > _LEAST_SHARED_SECONDS


def block_of(layout: Layout, label: GroupLabel) -> groups.Coding | None:
    """What the kernels need for groups like this one, if they can code them."""
    if label.length < groups.SHORTEST or layout.descriptor.frame_size % (2 * LANES):
        return None
    return _block(layout, label.length, label.last)


@holding_tables(64)  # The shards of a set take turns.
def _block(layout: Layout, length: int, last: bool) -> groups.Coding | None:
    frame_size, (stage, *others) = layout.descriptor.frame_size, layout.chain.stages or (None,)
    if others or not isinstance(stage, ReedSolomon) or layout.header_size != groups.HEAD_SIZE:
        return None
    if stage.depth % frame_size or frame_size > _LARGEST_FRAME or not layout.crc.is_plain:
        return None
    if HEADER_SIZE + length > stage.block:
        return None
    group, code = layout.group(GroupLabel(0, length, last)), stage.byte_code
    bodies = group.frames + layout.header_size
    grid = bodies.reshape(-1, stage.depth // frame_size)
    symbols = np.full((grid.shape[1], ORDER), -1)
    symbols[:, : len(grid)] = grid[::-1].T
    message_symbols = symbols.copy()
    message_symbols[:, : code.r] = -1
    heads = np.zeros((len(bodies), LANES), np.uint8)
    heads[:, -LABEL_SIZE:] = frame_parts(len(bodies))
    mask = aligned(frame_size)
    mask[:] = layout.body_mask
    crc = layout.crc
    fields: list[Any] = [
        bodies,
        symbols,
        message_symbols,
        heads,
        mask,
        layout.records,
        group.records,
    ]
    fields += [code.r, *code.kernel_tables(len(grid))]
    fields += [crc.size, crc.start_at(LANES - groups.HEAD_SIZE), *crc.kernel_tables]
    return groups.Coding._make(read_only(f) if isinstance(f, np.ndarray) else f for f in fields)


def _group_heads(layout: Layout, first: GroupLabel, count: int) -> Bytes:
    number, length, last = first
    heads = b""
    for i in range(count):
        heads += layout.first_head(GroupLabel(number + i, length, last)).rjust(LANES, b"\0")
    return np.ndarray((count, LANES), np.uint8, heads)


def _sum_rows(length: int) -> int:
    return (HEADER_SIZE + length) // BLOCK + 1


class Draft:
    """Each row of `data` as a group in its row of `out`, but for the chain of digests."""

    def __init__(
        self, layout: Layout, block: groups.Coding, first: GroupLabel, data: Bytes, out: Bytes
    ) -> None:
        started = time.perf_counter()
        self._block, self._first, self._data, self.out = block, first, data, out
        self._heads = _group_heads(layout, first, len(data))
        self._sums = np.empty((len(data), _sum_rows(first.length), LANES), np.uint8)
        groups.draft(block, self._heads, data, _per_thread.workspace, self._sums, out)
        self.seconds = (time.perf_counter() - started) / len(data)
        """For each group."""

    def seal(self, offset: int, previous: bytes) -> bytes:
        """Finish the groups, the first of which follows this digest. Returns that of the last."""
        (number, length, last), count = self._first, len(self._data)
        headers = bytearray()
        for i in range(count):
            header = GroupHeader(number + i, offset + i * length, length, last, previous)
            headers += header.unsealed().ljust(LANES, b"\0")
        rows: Bytes = np.ndarray((count, LANES), np.uint8, headers)
        work = _per_thread.workspace
        groups.seal(self._block, self._heads, self._data, work, self._sums, rows, self.out)
        return bytes(headers[-LANES:][:16])


class Mended(NamedTuple):
    """What it took to correct a worn group."""

    noisy: Bytes
    """For each frame, whether its CRC fails. No other frame was changed."""
    wrong_bits: Numbers
    """For each frame, in its head and its body."""
    wrong_head_bytes: int
    words: int
    symbols: int
    most_errors: list[int]
    """In any word of each strip."""


class Verified(NamedTuple):
    """A group that matches its digest. The report is that of an undamaged one."""

    header: GroupHeader
    digest: bytes
    data: Bytes
    report: Report
    mended: Mended | None = None
    """None if it is exactly what its encoder wrote."""


def read_batch(
    layout: Layout, first: GroupLabel, stored: Bytes, tolerance: groups.Tolerance, out: Bytes | None
) -> list[Verified]:
    """The groups in the rows of `stored`, up to the first that is more than worn.

    Their data may be written to `out`.
    """
    number, length, last = first
    if (block := block_of(layout, first)) is None:
        verified = []
        for i, row in enumerate(stored):
            if (
                group := _read_by_stages(layout, GroupLabel(number + i, length, last), row)
            ) is None:
                break
            verified.append(group)
        return verified
    out = np.empty(len(stored) * length, np.uint8) if out is None else out
    out = out.reshape(-1, length)
    heads, work = _group_heads(layout, first, len(stored)), _per_thread.workspace
    sums = np.empty((_sum_rows(length), LANES), np.uint8)
    headers = np.empty((len(stored), HEADER_SIZE), np.uint8)
    verified, words = [], len(block.symbols) * len(block.mask)
    wear = _room_for_wear(block, len(stored), words // LANES)
    count = groups.read(block, heads, stored, tolerance, wear, work, sums, headers, out)
    mended: list[Mended | None] = [None] * count
    if any(flaws := wear.flaws[:count].tolist()):
        (stage,) = layout.chain.stages
        assert isinstance(stage, ReedSolomon)
        counts = np.zeros((count, mending.MOST_ERRORS + len(block.symbols)), np.int64)
        corrector, rows = stage.byte_code.corrector(), out[:count]
        count = mending.mend(block, *corrector, tolerance, wear, work, sums, counts, headers, rows)
        for i, (changed, symbols, *most) in enumerate(counts[:count].tolist()):
            seen = wear.noisy[i], wear.wrong_bits[i], int(wear.wrong_head_bytes[i])
            mended[i] = Mended(*seen, changed, symbols, most) if flaws[i] else None
    for i in range(count):
        header = GroupHeader.unpack(sealed := headers[i].tobytes())
        if (header.number, header.length, header.last) != (number + i, length, last):
            break
        report = _intact(Report(codes={ReedSolomon.name: Tally(words)}), len(block.bodies))
        verified.append(Verified(header, sealed[:16], out[i], report, mended[i]))
    return verified


def _room_for_wear(block: groups.Coding, count: int, tiles: int) -> groups.Wear:
    return groups.Wear(
        np.empty(count, np.int64),
        np.empty((count, len(block.bodies)), np.uint8),
        np.empty((count, len(block.bodies)), np.int64),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty((count, tiles), np.int64),
        np.empty((count, tiles * block.r, LANES), np.uint8),
    )


def _read_by_stages(layout: Layout, label: GroupLabel, stored: Bytes) -> Verified | None:
    group = layout.group(label)
    if not is_untouched(layout, label, stored):
        return None
    bodies = np.empty((len(group.frames), layout.descriptor.frame_size), np.uint8)
    frames.gather(
        stored, -layout.header_size, group.frames, layout.body_mask, bodies, group.numbers
    )
    coded = Received(bodies.reshape(-1)[: group.coded_size])
    decoded, report = layout.chain.decode(coded, HEADER_SIZE + label.length)
    is_mended = any(t.corrected_blocks or t.uncorrectable_blocks for t in report.codes.values())
    if is_mended or not (verified := payload.verify(decoded.data, label)):
        return None
    return Verified(*verified, decoded.data[HEADER_SIZE:], _intact(report, len(bodies)))


def _intact(report: Report, count: int) -> Report:
    report.frames["intact"] = count
    return report


def is_untouched(layout: Layout, label: GroupLabel, stored: Bytes) -> bool:
    """Whether the records, and each frame's head and CRC, are as an encoder would write them."""
    group = layout.group(label)
    count, checked = len(group.frames), layout.stride - layout.crc.size
    filled = group.coded_size - (count - 1) * layout.descriptor.frame_size
    return frames.is_as_written(
        layout.marker,
        frame_parts(count),
        layout.label_pad(label),
        layout.body_mask[filled:],
        layout.crc.checksums(stored, group.frames, checked),
        checked,
        group.frames,
        layout.records,
        group.records,
        stored,
    )
