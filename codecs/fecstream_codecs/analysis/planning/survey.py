"""Measuring the damage that a channel has done to containers.

A group that decodes is encoded again, which shows exactly which bits had changed, unless the
decoder has counted them and they are too few to be a hole. Of a lost group only the frames' markers
and labels are known, and they serve as a sample.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, SupportsInt

import numpy as np

from fecstream_codecs.analysis.planning.estimation import ChannelTotals, Estimate
from fecstream_codecs.base.buffers import Buffer, Bytes, Mask, Numbers, as_bytes, round_up
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.container.format.labels import frame_parts
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.group import DecodedGroup
from fecstream_codecs.formats.container.reading.placement import Doubt, place
from fecstream_codecs.formats.container.reading.reader import ContainerDecoder
from fecstream_codecs.formats.container.reading.search.assembler import FoundGroup
from fecstream_codecs.formats.container.reading.search.window import View
from fecstream_codecs.formats.container.writing.writer import write_alone
from fecstream_codecs.formats.portions import run_through

# A cell lies in a hole if more of its bits are wrong than noise at 0.2 would ever make.
_CELL, _HOLE_SHARE = 32, 0.35
_SMALLEST_CELL = 24  # A frame's last may be shorter, and is judged as if it had so many bytes.
_DEVIATIONS = 5
# A label can claim any number, and places must stay within 64 bits.
_LONGEST_GAP = 2**32


class ChannelSurvey:
    """Of one stream, whose groups it must see in order. `record` gets the totals of each.

    If the stream is taken up `midway`, the groups before the first that it sees are not a hole.
    """

    def __init__(self, record: Callable[[ChannelTotals], None], midway: bool = False) -> None:
        self._record, self._damage, self._is_midway = record, ChannelTotals(), midway
        self._place = 0  # In the stream as it was written.
        self._holed_up_to = self._slipped_up_to = 0
        self._frames = 0  # Since `_slipped_up_to`.
        self._number, self._shift, self._has_slipped = -1, 0, False
        self._last_hole: tuple[int, int] | None = None

    def observe(self, decoded: DecodedGroup, group: FoundGroup | None, view: View) -> None:
        if group and decoded.label != group.label:
            return
        self._damage = damage = ChannelTotals()
        layout, label = decoded.layout, decoded.label
        if label.number <= self._number:  # Another container begins.
            self._number = -1
        absent = 0 if self._is_midway else label.number - self._number - 1
        self._is_midway = False
        if absent:
            full = layout.full_size
            size = min(absent * full, _LONGEST_GAP)
            self._add_hole(self._place, self._place + size, 2 * layout.stride)
            damage.size, self._place = size, self._place + size
        damage.groups += absent + 1
        damage.lost_groups += absent + (decoded.header is None)
        shape, mended = layout.group(label), decoded.mended
        slipped = self._find_slips(decoded, group, fresh=self._number < 0 or absent > 0)
        if decoded.pristine:
            damage.compared_bytes = shape.size
        elif mended and slipped is None and not _is_hole(mended.wrong_bits.max(), _SMALLEST_CELL):
            compared = len(shape.frames) * (layout.stride - layout.crc.size)
            self._count(compared, mended.symbols + mended.wrong_head_bytes, mended.wrong_bits.sum())
        else:
            self._compare(decoded, group, view, slipped)
        damage.size += shape.size
        self._place += shape.size
        self._frames += len(shape.frames)
        if self._last_hole:
            damage.holed_size, self._holed_up_to = self._place - self._holed_up_to, self._place
        if self._has_slipped:
            damage.slipped_size = self._place - self._slipped_up_to
            self._slipped_up_to = self._place
            damage.slipped_frames, self._frames = self._frames, 0
        self._number = label.number
        self._record(damage)

    def _find_slips(
        self, decoded: DecodedGroup, group: FoundGroup | None, fresh: bool
    ) -> Mask | None:
        """Returns which frames, if any, do not lie between labels the right distance apart."""
        damage, shift = self._damage, (group or decoded).start - self._place
        is_whole = group is None or (group.regular and not group.unseen)
        if is_whole and (fresh or shift == self._shift) and not self._has_slipped:  # As most are.
            self._shift = shift
            return None
        group = group or FoundGroup.whole(decoded.layout, decoded.label, decoded.start)
        offsets = decoded.layout.group(group.label).frames
        frames, first = np.unique(group.frames, return_index=True)
        shifts = group.positions[first] - offsets[frames] - self._place
        jumps = np.diff(shifts, prepend=shifts[0] if fresh else self._shift)
        self._shift = int(shifts[-1])
        damage.slips += int(np.count_nonzero(jumps))
        damage.largest_slip = min(max(damage.largest_slip, int(abs(jumps).max())), 1024 * 1024)
        self._has_slipped |= damage.slips > 0
        # What follows the last label may have slipped, if anything else has.
        moved = np.append(jumps != 0, self._has_slipped)
        return np.asarray(moved[np.searchsorted(frames, np.arange(len(offsets)), "right")])

    def _compare(
        self, decoded: DecodedGroup, group: FoundGroup | None, view: View, slipped: Mask | None
    ) -> None:
        layout = decoded.layout
        placement = place(layout, group, view) if group else decoded.placement
        assert placement is not None
        known = layout.header_size + (layout.descriptor.frame_size if decoded.header else 0)
        chosen = (placement.doubts != Doubt.MISSING) & view.holds(placement.positions, known)
        if slipped is not None:
            chosen &= ~slipped
        changes = view.rows(placement.positions[chosen], known)
        changes ^= _as_sent(decoded, chosen)
        # Cells are looked at only in the frames that have changes, and in their neighbours.
        near = _widened(changes.max(axis=1) > 0)
        self._damage.compared_bytes += known * int(np.count_nonzero(~near))
        self._find_holes(layout, changes[near], layout.group(decoded.label).frames[chosen][near])

    def _find_holes(self, layout: Layout, changes: Bytes, offsets: Numbers) -> None:
        """And count what is wrong outside them."""
        known = changes.shape[1]
        cells = np.pad(changes, ((0, 0), (0, round_up(known, _CELL) - known))).reshape(-1, _CELL)
        starts = np.arange(0, known, _CELL)
        sizes = np.tile(np.minimum(_CELL, known - starts), len(changes))
        places = (self._place + offsets[:, None] + starts).reshape(-1)
        bits = np.bitwise_count(cells.view(np.uint64)).sum(axis=1)
        holed = _is_hole(bits, np.maximum(sizes, _SMALLEST_CELL))
        # A hole may reach as far as the next cell that is known to be clear.
        margin = _CELL + layout.stride - known
        edges = np.flatnonzero(np.diff(holed, prepend=False, append=False)).reshape(-1, 2)
        for first, last in (places[edges - (0, 1)]).tolist():
            self._add_hole(first - margin, last + _CELL + margin, layout.records_size + _CELL)
        clear = ~_widened(holed)
        self._count(sizes[clear].sum(), np.count_nonzero(cells[clear]), bits[clear].sum())

    def _count(self, compared: SupportsInt, wrong: SupportsInt, bits: SupportsInt) -> None:
        damage = self._damage
        damage.compared_bytes += int(compared)
        damage.wrong_bytes += int(wrong)
        damage.wrong_bits += int(bits)
        # Among many groups some are bad by chance, so this allows for five standard deviations.
        # Bits that go wrong together count once.
        if damage.wrong_bytes > _DEVIATIONS**2:
            sure = 1 - _DEVIATIONS / math.sqrt(damage.wrong_bytes)
            damage.bit_error_rate = sure * damage.wrong_bits / (8 * damage.compared_bytes)

    def _add_hole(self, start: int, end: int, join_within: int) -> None:
        damage, last = self._damage, self._last_hole
        if last and start - last[1] <= join_within:
            start, added = last[0], end - last[1]
        else:
            damage.holes, added = damage.holes + 1, end - start
            if last:
                damage.hole_frequency = max(damage.hole_frequency, 1 / max(1, start - last[0]))
        damage.hole_bytes += max(0, added)
        damage.longest_hole, self._last_hole = max(damage.longest_hole, end - start), (start, end)


def _is_hole(wrong_bits: Any, size: Any) -> Any:
    return wrong_bits > _HOLE_SHARE * 8 * size


def _widened(marks: Mask) -> Mask:
    """With the neighbours of each mark."""
    wide = marks.copy()
    wide[1:] |= marks[:-1]
    wide[:-1] |= marks[1:]
    return wide


def _as_sent(group: DecodedGroup, chosen: Mask) -> Bytes:
    """A row for each chosen frame: its marker and labels, and its body unless the group is lost."""
    layout, label = group.layout, group.label
    if group.header is None:
        labels = np.tile(frame_parts(len(chosen))[chosen], layout.descriptor.copies)
        markers = np.tile(layout.marker, (len(labels), 1))
        return np.hstack((markers, labels ^ layout.label_pad(label)))
    written = View(write_alone(layout, group.header, as_bytes(group.data)), 0)
    return written.rows(layout.group(label).frames[chosen], layout.stride - layout.crc.size)


def from_container(chunks: Iterable[Buffer]) -> Estimate:
    totals = ChannelTotals()
    decoder = ContainerDecoder(live=False, observe=ChannelSurvey(totals.add).observe)
    truncated = [p.report.truncated for p in run_through(decoder, chunks) if p.report]
    if not totals.groups:
        raise FecError("no frame of the container can be read, so nothing can be estimated")
    estimate = totals.estimate()
    if any(truncated):
        estimate.evidence.append("the container is cut short, which no pipeline prevents")
    return estimate
