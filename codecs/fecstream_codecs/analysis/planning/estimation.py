"""Estimating a channel from a damaged container.

A group that decodes is encoded again, which shows exactly which bits had changed. Of a lost group
only the frames' markers and labels are known, and they serve as a sample.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.analysis.probability import any_of, wilson_interval
from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, padded, round_up
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.container.assembler import FoundGroup
from fecstream_codecs.formats.container.group import DecodedGroup
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.formats.container.payload import HEADER_SIZE
from fecstream_codecs.formats.container.placement import Doubt, place
from fecstream_codecs.formats.container.reader import ContainerDecoder
from fecstream_codecs.formats.container.window import View
from fecstream_codecs.formats.container.writer import write_group

# A cell lies in a hole if more of its bits are wrong than noise at 0.2 would ever make.
_CELL, _HOLE_SHARE = 32, 0.35
_FEWEST_ERASED = 20


class Estimate(NamedTuple):
    channel: str
    evidence: list[str]


@dataclass
class Damage:
    """Places count the bytes that were written."""

    size: int = 0
    groups: int = 0
    lost_groups: int = 0
    compared_bytes: int = 0
    wrong_bytes: int = 0
    wrong_bits: int = 0
    """All three leave out holes and slipped frames."""
    holes: list[tuple[int, int]] = field(default_factory=list)
    slips: int = 0
    largest_slip: int = 0
    frames: int = 0

    def add_hole(self, start: int, end: int, join_within: int) -> None:
        if self.holes and start - self.holes[-1][1] <= join_within:
            start = self.holes.pop()[0]
        self.holes.append((start, end))

    def estimate(self) -> Estimate:
        """Rates are at the top of their 95% intervals, so that a small sample errs to safety."""
        parts = filter(None, (self._noise(), self._bursts(), self._slipping()))
        effects, evidence = zip(*parts, strict=True)
        seen = f"{self.size:,} bytes in {self.groups:,} groups"
        if self.lost_groups:
            seen += f", {self.lost_groups:,} of them lost and judged only by their frames' labels"
        return Estimate(" | ".join(effects), [seen, *evidence])

    def _noise(self) -> tuple[str, str]:
        size = max(1, self.compared_bytes)
        seen = f"{self.wrong_bits:,} wrong bits in {self.wrong_bytes:,} of {size:,} bytes compared"
        expected = size * any_of(8, self.wrong_bits / size / 8)
        if self.wrong_bytes >= _FEWEST_ERASED and self.wrong_bytes < 0.7 * expected:
            return f"erasure({wilson_interval(self.wrong_bytes, size).high:.3g})", seen
        return f"bsc({min(0.5, wilson_interval(self.wrong_bits, 8 * size).high):.3g})", seen

    def _bursts(self) -> tuple[str, str] | None:
        if not self.holes:
            return None
        starts, ends = np.array(self.holes).T
        count, longest = len(starts), int((ends - starts).max())
        seen = f"{count:,} {'holes' if count > 1 else 'hole'}, of up to {longest:,} bytes"
        every = int(np.diff(starts).min(initial=self.size))
        if 2 * every * count >= self.size:
            return f"burst({longest},every={max(longest, every)})", seen
        # They keep no rhythm.
        spoilt = int((ends - starts).sum())
        enter = wilson_interval(count, 8 * max(count, self.size - spoilt)).high
        return f"gilbert({enter:.3g},{count / (8 * spoilt):.3g})", seen

    def _slipping(self) -> tuple[str, str] | None:
        if not self.slips:
            return None
        # Slips in the same frame show as one.
        share = min(0.99, wilson_interval(self.slips, max(self.slips, self.frames)).high)
        p = min(-math.log1p(-share) * self.frames / self.size, 0.99 / self.largest_slip)
        seen = f"{self.slips:,} slips, of up to {self.largest_slip:,} bytes"
        return f"slip({p:.3g},{self.largest_slip})", seen


class _Surveyor(ContainerDecoder):
    def __init__(self) -> None:
        super().__init__(threads=1, live=False)
        self.damage = Damage()
        self._number, self._shift = -1, 0

    def decode(self, layout: Layout, group: FoundGroup, view: View) -> DecodedGroup:
        decoded = super().decode(layout, group, view)
        if decoded.label == group.label:
            self._survey(decoded, group, view)
        return decoded

    def _survey(self, decoded: DecodedGroup, group: FoundGroup, view: View) -> None:
        damage, layout, label = self.damage, decoded.layout, decoded.label
        if label.number <= self._number:  # Another container begins.
            self._number = -1
        if absent := label.number - self._number - 1:
            size = absent * layout.group_size(layout.descriptor.group_size, last=False)
            damage.add_hole(damage.size, damage.size + size, 2 * layout.stride)
            damage.size += size
        damage.groups += absent + 1
        damage.lost_groups += absent + (decoded.header is None)
        offsets, placement = layout.group(label).frames, place(layout, group, view)
        steady = self._find_slips(layout, group, offsets, fresh=self._number < 0 or absent > 0)
        if not decoded.pristine:
            present = placement.doubts != Doubt.MISSING
            known = layout.header_size + (layout.descriptor.frame_size if decoded.header else 0)
            sent = View(_written_again(decoded), 0).rows(offsets[present], known)
            changes = view.rows(placement.positions[present], known) ^ sent
            self._compare(layout, changes, offsets[present], steady[present])
        else:
            damage.compared_bytes += layout.group(label).size
        damage.size += layout.group(label).size
        damage.frames += len(offsets)
        self._number = label.number

    def _find_slips(
        self, layout: Layout, group: FoundGroup, offsets: NDArray[np.int64], fresh: bool
    ) -> NDArray[np.bool_]:
        """Returns which frames lie between two labels that are the right distance apart."""
        damage = self.damage
        frames, first = np.unique(group.frames, return_index=True)
        shifts = group.positions[first] - offsets[frames] - damage.size
        jumps = np.diff(shifts, prepend=shifts[0] if fresh else self._shift)
        self._shift = int(shifts[-1])
        damage.slips += int(np.count_nonzero(jumps))
        damage.largest_slip = min(max(damage.largest_slip, int(abs(jumps).max())), 1024 * 1024)
        # What follows the last label may have slipped, if anything else has.
        moved = np.append(jumps != 0, damage.slips > 0)
        return np.asarray(~moved[np.searchsorted(frames, np.arange(len(offsets)), "right")])

    def _compare(
        self, layout: Layout, changes: Bytes, offsets: NDArray[np.int64], steady: NDArray[np.bool_]
    ) -> None:
        damage, known = self.damage, changes.shape[1]
        changes, offsets = changes[steady], offsets[steady]
        cells = np.pad(changes, ((0, 0), (0, round_up(known, _CELL) - known))).reshape(-1, _CELL)
        starts = np.arange(0, known, _CELL)
        sizes = np.tile(np.minimum(_CELL, known - starts), len(changes))
        places = (damage.size + offsets[:, None] + starts).reshape(-1)
        bits = np.bitwise_count(cells.view(np.uint64)).sum(axis=1)
        holed = bits > _HOLE_SHARE * 8 * np.maximum(sizes, _CELL * 3 // 4)
        # A hole may reach as far as the next cell that is known to be clear.
        margin = _CELL + layout.stride - known
        edges = np.flatnonzero(np.diff(holed, prepend=False, append=False)).reshape(-1, 2)
        for first, last in (places[edges - (0, 1)]).tolist():
            damage.add_hole(first - margin, last + _CELL + margin, layout.records_size + _CELL)
        clear = np.convolve(np.pad(holed, 1), np.ones(3), "valid") == 0 if len(holed) else holed
        damage.compared_bytes += int(sizes[clear].sum())
        damage.wrong_bytes += int(np.count_nonzero(cells[clear]))
        damage.wrong_bits += int(bits[clear].sum())


def _written_again(group: DecodedGroup) -> Bytes:
    """With zeros for the data of a lost group."""
    payload = np.zeros(HEADER_SIZE + group.label.length, np.uint8)
    if group.header:
        payload[HEADER_SIZE:] = padded(as_bytes(group.data), group.label.length)
        group.header.seal(payload)
    return as_bytes(write_group(group.layout, group.label, payload).data)


def from_container(chunks: Iterable[Buffer]) -> Estimate:
    surveyor = _Surveyor()
    for chunk in chunks:
        for _ in surveyor.feed(as_bytes(chunk)):
            pass
    truncated = [piece.report and piece.report.truncated for piece in surveyor.finish()]
    if not surveyor.damage.groups:
        raise FecError("no frame of the container can be read, so nothing can be estimated")
    estimate = surveyor.damage.estimate()
    if any(truncated):
        estimate.evidence.append("the container is cut short, which no pipeline prevents")
    return estimate
