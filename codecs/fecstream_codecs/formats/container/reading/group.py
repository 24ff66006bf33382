"""Decoding one group from whatever was found of its frames."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes
from fecstream_codecs.base.report import Range, Report, Tally
from fecstream_codecs.formats.container.format import payload
from fecstream_codecs.formats.container.format.batches import Mended, block_of, read_batch
from fecstream_codecs.formats.container.format.descriptor import Descriptor, peek_record
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout, layout_of
from fecstream_codecs.formats.container.reading import siblings, worn
from fecstream_codecs.formats.container.reading.placement import (
    Doubt,
    Placement,
    ReceivedGroup,
    Sightings,
    fills,
    place,
)
from fecstream_codecs.formats.container.reading.search.assembler import FoundGroup
from fecstream_codecs.formats.container.reading.search.window import View
from fecstream_codecs.formats.container.reading.witnesses import Dispute, dispute_of
from fecstream_codecs.stages.received import Received

# Bursts that are frequent enough to hit just a digest tear more of so many frames than this.
_MANY_FRAMES, _MOST_TORN, _MOST_WRONG_BITS = 32, 4, 4
_FEWEST_CHANGES = 8  # A frame of another version takes more corrections than this.


class UnverifiedHeader(NamedTuple):
    digest: bytes
    previous: bytes
    is_sure: bool
    """Otherwise a burst may have hit just these."""


@dataclass
class DecodedGroup:
    """One reading of a group. Whether its data is good is for the gate to say."""

    layout: Layout
    label: GroupLabel
    start: int
    end: int
    """Where the group lay in the input."""
    seconds: float
    report: Report
    pristine: bool = False
    """Whether every byte, metadata too, is as the encoder wrote it."""
    header: payload.GroupHeader | None = None
    """None unless the digest matched."""
    digest: bytes = b""
    data: Buffer = b""
    placement: Placement | None = None
    received: ReceivedGroup | None = None
    sightings: tuple[Sightings, ...] = ()
    """Both are kept if the group is lost or in dispute, for another copy to complete."""
    stored: Bytes | None = None
    """The bytes that it was decoded from, if it is pristine or only worn."""
    mended: Mended | None = None
    """If it is only worn."""
    alternatives: tuple["DecodedGroup", ...] = ()
    """Other data that the same frames may stand for, each with a good digest."""
    adjoins: bool = False
    """Whether some frame puts it just after the group or container before."""
    dispute: Dispute | None = None
    """If some of its frames are another version's."""

    def lead(self, boundary: int | None) -> int:
        return self.dispute.lead(boundary) if self.dispute else 1

    @property
    def unverified_header(self) -> UnverifiedHeader | None:
        """That of a lost group, if the code leaves it in plain sight."""
        if (received := self.received) is None or received.bodies.shape[1] < payload.HEADER_SIZE:
            return None
        is_calm = len(received.doubts) >= _MANY_FRAMES and received.census[Doubt.TORN] <= _MOST_TORN
        is_sure = received.doubts[0] <= (Doubt.NOISY if is_calm else Doubt.INTACT)
        sealed = received.bodies[0].tobytes()[: payload.HEADER_SIZE]
        header = payload.GroupHeader.unpack(sealed)
        fields = zip((header.number, header.length, header.last), self.label, strict=True)
        wrong_bits = sum((found ^ wanted).bit_count() for found, wanted in fields)
        if wrong_bits > _MOST_WRONG_BITS or received.doubts[0] > Doubt.NOISY:
            return None
        return UnverifiedHeader(sealed[:16], header.previous, is_sure)

    def padding_after(self, end: int) -> Range:
        """The bytes between `end` and its container, if it is the first that was found of that."""
        full = self.layout.full_size
        return end, end if self.adjoins else max(end, self.start - self.label.number * full)

    def disowned(self) -> "DecodedGroup":
        """The same group, lost."""
        if self.dispute:
            _blame_a_word(self.report)
        return replace(self, header=None, digest=b"", data=b"", alternatives=(), dispute=None)

    def sealed_payload(self) -> Bytes:
        """What the encoder was given."""
        assert self.header is not None
        data = as_bytes(self.data)
        return np.concatenate((as_bytes(self.header.sealed([data])), data))


def decode_in_place(
    layout: Layout, first: GroupLabel, stored: Bytes, start: int, out: Bytes | None = None
) -> list[DecodedGroup]:
    """The rows of `stored`, for as long as each is a group that is pristine or only worn.

    The first lies at `start`. Their data may be written to `out`.
    """
    started, size, groups = time.perf_counter(), stored.shape[1], []
    verified = read_batch(layout, first, stored, worn.tolerance_of(layout), out)
    seconds = (time.perf_counter() - started) / len(stored)
    for i, (header, digest, data, report, mended) in enumerate(verified):
        label, at = GroupLabel(header.number, header.length, header.last), start + i * size
        found = worn.findings(layout, label, at, mended) if mended else (report, None)
        if found is None:
            break
        outline = layout, label, at, at + size, seconds, found[0], mended is None
        read = header, digest, data, found[1]
        groups.append(DecodedGroup(*outline, *read, stored=stored[i], mended=mended, adjoins=True))
    return groups


def decode_short(
    data: Bytes, admit: Callable[[Descriptor], None] | None = None
) -> DecodedGroup | None:
    """The only group of an undamaged short container that `data` starts with."""
    if (record := peek_record(data)) is None:
        return None
    if not (descriptor := Descriptor.unpack(record[0].version, record[1])).short:
        return None
    if admit:
        admit(descriptor)
    layout, label = layout_of(descriptor), GroupLabel(0, descriptor.group_size, True)
    if len(data) >= layout.span:
        for group in decode_in_place(layout, label, data[None, : layout.span], 0):
            if group.pristine and group.header == (0, 0, label.length, True, payload.NO_DIGEST):
                return group
    return None


def decode_group(layout: Layout, found_group: FoundGroup, view: View) -> DecodedGroup:
    started, label = time.perf_counter(), found_group.label
    is_regular = fills(found_group, view) and not found_group.variants
    if is_tried := is_regular and block_of(layout, label) is not None:
        for group in decode_in_place(layout, label, view.data[None], view.start):
            group.adjoins = found_group.adjoins
            return group
    attempts, sightings = [], []
    for variant in (found_group, *found_group.variants):
        part = view.clipped(variant.floor, variant.end) if found_group.variants else view
        placement = place(layout, variant, part, known_damaged=is_tried)
        received = placement.received(layout, variant.label, part)
        attempts.append(_attempt(layout, received, _extent(layout, variant, view), placement))
        if label.number:  # The first group's digest made the marker, so it has one version.
            sightings.append(placement.sightings(layout, received, part, variant.follows))
    group = _with_rivals(attempts, tuple(sightings))
    if group.pristine:
        group.stored = view.clipped(group.start, group.end).data
    group.seconds, group.adjoins = time.perf_counter() - started, found_group.adjoins
    return group


def decode_received(layout: Layout, received: ReceivedGroup, extent: Range) -> DecodedGroup:
    """From frames that were gathered elsewhere."""
    positions = extent[0] + layout.group(received.label).frames
    sightings = (Sightings.of(received, positions),) if received.label.number else ()
    return _with_rivals([_attempt(layout, received, extent, None)], sightings)


def _extent(layout: Layout, group: FoundGroup, view: View) -> Range:
    """Where its frames disagree, the records at the two ends of a container tell."""
    if group.regular:
        return group.start, group.end

    def has_records(position: int) -> bool:
        found = view.clipped(position, position + layout.records_size)
        expected = layout.records[found.start - position :][: len(found.data)]
        return 2 * int(np.count_nonzero(found.data == expected)) > layout.records_size

    size, starts = layout.group(group.label).size, group.starts
    start = group.start if group.adjoins else min(filter(has_records, starts), default=starts[0])
    if not group.label.last:
        return start, group.runs[-1].end
    ends = [at + size for at in starts if has_records(at + size - layout.records_size)]
    in_place = max(run.last for run in group.runs if run.start == group.likeliest_start)
    ends = [end for end in ends if end > in_place]  # Others only fill a hole.
    latest = group.runs[-1]  # If a slip has pushed it past the likeliest end, it still belongs.
    end = max(group.likeliest_start + size, latest.last + layout.stride + layout.records_size)
    return start, max(ends, default=min(end, latest.end))


def _attempt(
    layout: Layout,
    received: ReceivedGroup,
    extent: Range,
    placement: Placement | None,
    guesses: Iterable[Bytes | None] | None = None,
) -> DecodedGroup:
    label = received.label
    parity = layout.group(label).coded_size - payload.HEADER_SIZE - label.length
    report, verified = _correct(layout, received, guesses or received.erasure_guesses(parity))
    pristine = placement is not None and placement.untouched and report.status == "clean"
    outline = layout, label, *extent, 0.0, report
    if verified is None:
        return DecodedGroup(*outline, placement=placement, received=received)
    return DecodedGroup(*outline, pristine, *verified, placement, received)


def _with_rivals(attempts: list[DecodedGroup], sightings: tuple[Sightings, ...]) -> DecodedGroup:
    """The first attempt that matches its digest, with every other version that does."""
    readings: dict[bytes, DecodedGroup] = {}

    def note(group: DecodedGroup) -> None:
        if group.header and group.digest not in readings:
            readings[group.digest] = group
            if (
                len(readings) > 1
                or len(sightings) > 1
                or (sightings and _may_be_disputed(group, sightings[0]))
            ):
                group.dispute = dispute_of(
                    group.layout, group.label, group.sealed_payload(), sightings
                )

    for attempt in attempts:
        note(attempt)
    for attempt, found in zip(attempts, sightings, strict=False):
        if attempt.header is None or attempt.dispute:
            for rival in _rivals(attempt, found):
                note(rival)
    first, *others = readings.values() or attempts[:1]
    if first.header and not first.dispute:
        first.received = None
    else:
        first.sightings, first.alternatives = sightings, tuple(others)
    return first


def _may_be_disputed(group: DecodedGroup, found: Sightings) -> bool:
    """Coding all of it again would add a third to the time that a damaged group takes."""
    total, used_all = group.report.total, len(found.frames) == group.report.frames.total()
    if used_all and not total.uncorrectable_blocks and total.corrected_symbols < _FEWEST_CHANGES:
        return False
    return not siblings.is_all_ours(group.layout, found, group.digest, as_bytes(group.data))


def _rivals(group: DecodedGroup, found: Sightings) -> Iterator[DecodedGroup]:
    """More attempts at the same frames, which each take some good ones for a hole's filling."""
    layout, received, extent = group.layout, group.received, (group.start, group.end)
    assert received is not None
    if group.dispute and len(support := group.dispute.support.positions):
        yield _attempt(layout, found.outside(support.min(), support.max()), extent, group.placement)
    for runs in siblings.hidden_holes(layout, received):
        yield _attempt(layout, received, extent, group.placement, _erasing(runs, received))


def _erasing(runs: list[slice], received: ReceivedGroup) -> Iterator[Bytes]:
    for run in runs:
        erasures = np.zeros(received.bodies.size, np.uint8)
        erasures[run] = 0xFF
        yield erasures


def _correct(
    layout: Layout, received: ReceivedGroup, guesses: Iterable[Bytes | None]
) -> tuple[Report, tuple[payload.GroupHeader, bytes, Bytes] | None]:
    """Try each guess at the erasures. If a digest matches, gives the header, it and the data."""
    label, (intact, *doubted, missing) = received.label, received.census
    size, coded_size = payload.HEADER_SIZE + label.length, layout.group(label).coded_size
    report, result = None, None
    # No code makes up for having fewer bytes than the data had.
    if (intact + sum(doubted)) * layout.descriptor.frame_size >= size:
        coded = received.bodies.reshape(-1)
        for erasures in guesses:
            decoded, report = layout.chain.decode(Received(coded, erasures)[:coded_size], size)
            if verified := payload.verify(decoded.data, label):
                result = *verified, decoded.data[payload.HEADER_SIZE :]
                break
    report = report or layout.chain.all_lost(size)
    report.frames = Counter(intact=intact, damaged=sum(doubted), missing=missing)
    if result is None:
        _blame_a_word(report)
    return report, result


def _blame_a_word(report: Report) -> None:
    """If no word admits failure though the digest is wrong, at least one was miscorrected."""
    if report.codes and not report.uncorrectable_blocks:
        code, tally = list(report.codes.items())[-1]
        corrected = max(0, tally.corrected_blocks - 1)
        report.codes[code] = Tally(tally.blocks, corrected, 1, tally.corrected_symbols, 1.0)
