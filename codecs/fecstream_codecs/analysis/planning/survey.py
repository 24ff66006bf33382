"""Measuring the damage that a channel has done to containers.

A group that decodes is encoded again, which shows exactly which bits had changed. Of a lost group
only the frames' markers and labels are known, and they serve as a sample.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.analysis.planning.estimation import ChannelTotals, Estimate
from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, round_up
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.container.format.labels import frame_parts
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.group import DecodedGroup
from fecstream_codecs.formats.container.reading.placement import Doubt, place
from fecstream_codecs.formats.container.reading.reader import ContainerDecoder
from fecstream_codecs.formats.container.reading.search.assembler import FoundGroup
from fecstream_codecs.formats.container.reading.search.window import View
from fecstream_codecs.formats.container.writing.writer import write_group
from fecstream_codecs.formats.portions import run_through

# A cell lies in a hole if more of its bits are wrong than noise at 0.2 would ever make.
_CELL, _HOLE_SHARE = 32, 0.35
_DEVIATIONS = 5
# A label can claim any number, and places must stay within 64 bits.
_LONGEST_GAP = 2**32


class ChannelSurvey:
    """Of one stream, whose groups it must see in order. `record` gets the totals of each."""

    def __init__(self, record: Callable[[ChannelTotals], None]) -> None:
        self._record, self._damage = record, ChannelTotals()
        self._place = 0  # In the stream as it was written.
        self._holed_up_to = self._slipped_up_to = 0
        self._frames = 0  # Since `_slipped_up_to`.
        self._number, self._shift, self._has_slipped = -1, 0, False
        self._last_hole: tuple[int, int] | None = None

    def observe(self, decoded: DecodedGroup, group: FoundGroup, view: View) -> None:
        if decoded.label != group.label:
            return
        self._damage = damage = ChannelTotals()
        layout, label = decoded.layout, decoded.label
        if label.number <= self._number:  # Another container begins.
            self._number = -1
        if absent := label.number - self._number - 1:
            full = layout.full_size
            size = min(absent * full, _LONGEST_GAP)
            self._add_hole(self._place, self._place + size, 2 * layout.stride)
            damage.size, self._place = size, self._place + size
        damage.groups += absent + 1
        damage.lost_groups += absent + (decoded.header is None)
        offsets = layout.group(label).frames
        steady = self._find_slips(layout, group, offsets, fresh=self._number < 0 or absent > 0)
        if not decoded.pristine:
            placement = place(layout, group, view)
            known = layout.header_size + (layout.descriptor.frame_size if decoded.header else 0)
            present = (placement.doubts != Doubt.MISSING) & view.holds(placement.positions, known)
            changes = view.rows(placement.positions[present], known) ^ _as_sent(decoded, present)
            self._compare(layout, changes, offsets[present], steady[present])
        else:
            damage.compared_bytes += layout.group(label).size
        damage.size += layout.group(label).size
        self._place += layout.group(label).size
        self._frames += len(offsets)
        if self._last_hole:
            damage.holed_size, self._holed_up_to = self._place - self._holed_up_to, self._place
        if self._has_slipped:
            damage.slipped_size = self._place - self._slipped_up_to
            self._slipped_up_to = self._place
            damage.slipped_frames, self._frames = self._frames, 0
        self._number = label.number
        self._record(damage)

    def _find_slips(
        self, layout: Layout, group: FoundGroup, offsets: NDArray[np.int64], fresh: bool
    ) -> NDArray[np.bool_]:
        """Returns which frames lie between two labels that are the right distance apart."""
        damage, shift = self._damage, group.start - self._place
        in_place = group.regular and not group.unseen and (fresh or shift == self._shift)
        if in_place and not self._has_slipped:  # As most groups are.
            self._shift = shift
            return np.ones(len(offsets), np.bool_)
        frames, first = np.unique(group.frames, return_index=True)
        shifts = group.positions[first] - offsets[frames] - self._place
        jumps = np.diff(shifts, prepend=shifts[0] if fresh else self._shift)
        self._shift = int(shifts[-1])
        damage.slips += int(np.count_nonzero(jumps))
        damage.largest_slip = min(max(damage.largest_slip, int(abs(jumps).max())), 1024 * 1024)
        self._has_slipped |= damage.slips > 0
        # What follows the last label may have slipped, if anything else has.
        moved = np.append(jumps != 0, self._has_slipped)
        return np.asarray(~moved[np.searchsorted(frames, np.arange(len(offsets)), "right")])

    def _compare(
        self, layout: Layout, changes: Bytes, offsets: NDArray[np.int64], steady: NDArray[np.bool_]
    ) -> None:
        damage, known = self._damage, changes.shape[1]
        changes, offsets = changes[steady], offsets[steady]
        cells = np.pad(changes, ((0, 0), (0, round_up(known, _CELL) - known))).reshape(-1, _CELL)
        starts = np.arange(0, known, _CELL)
        sizes = np.tile(np.minimum(_CELL, known - starts), len(changes))
        places = (self._place + offsets[:, None] + starts).reshape(-1)
        bits = np.bitwise_count(cells.view(np.uint64)).sum(axis=1)
        holed = bits > _HOLE_SHARE * 8 * np.maximum(sizes, _CELL * 3 // 4)
        # A hole may reach as far as the next cell that is known to be clear.
        margin = _CELL + layout.stride - known
        edges = np.flatnonzero(np.diff(holed, prepend=False, append=False)).reshape(-1, 2)
        for first, last in (places[edges - (0, 1)]).tolist():
            self._add_hole(first - margin, last + _CELL + margin, layout.records_size + _CELL)
        clear = np.convolve(np.pad(holed, 1), np.ones(3), "valid") == 0 if len(holed) else holed
        damage.compared_bytes += int(sizes[clear].sum())
        damage.wrong_bytes += int(np.count_nonzero(cells[clear]))
        damage.wrong_bits += int(bits[clear].sum())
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


def _as_sent(group: DecodedGroup, chosen: NDArray[np.bool_]) -> Bytes:
    """A row for each chosen frame: its marker and labels, and its body unless the group is lost."""
    layout, label = group.layout, group.label
    if group.header is None:
        labels = np.tile(frame_parts(len(chosen))[chosen], layout.descriptor.copies)
        markers = np.tile(layout.marker, (len(labels), 1))
        return np.hstack((markers, labels ^ layout.label_pad(label)))
    written = View(as_bytes(write_group(layout, label, group.sealed_payload()).data), 0)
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
