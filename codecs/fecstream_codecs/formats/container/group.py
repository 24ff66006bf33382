"""Decoding one group from whatever was found of its frames."""

import time
from collections import Counter
from dataclasses import dataclass

import numpy as np

from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes
from fecstream_codecs.base.report import Range, Report, Tally
from fecstream_codecs.formats.container import payload
from fecstream_codecs.formats.container.assembler import FoundGroup
from fecstream_codecs.formats.container.labels import GroupLabel
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.formats.container.placement import Placement, ReceivedGroup, place
from fecstream_codecs.formats.container.window import View
from fecstream_codecs.stages.received import Received


@dataclass(frozen=True)
class DecodedGroup:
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
    """Kept if the group is lost, for another copy to complete."""
    stored: Bytes | None = None
    """The bytes that it was decoded from, if it is pristine."""

    def sealed_payload(self) -> Bytes:
        """What the encoder was given."""
        assert self.header is not None
        data = as_bytes(self.data)
        return np.concatenate((as_bytes(self.header.sealed([data])), data))


def decode_group(layout: Layout, found_group: FoundGroup, view: View) -> DecodedGroup:
    started = time.perf_counter()
    placement = place(layout, found_group, view)
    received = placement.received(layout, found_group.label, view)
    extent = found_group.start, found_group.end
    return decode_received(layout, received, extent, placement, view.data, started)


def decode_received(
    layout: Layout,
    received: ReceivedGroup,
    extent: Range,
    placement: Placement | None = None,
    stored: Bytes | None = None,
    started: float | None = None,
) -> DecodedGroup:
    started, label = started or time.perf_counter(), received.label
    size, frame_size = payload.HEADER_SIZE + label.length, layout.descriptor.frame_size
    intact, *doubted, missing = received.census

    report, verified = None, None
    # No code makes up for having fewer bytes than the data had.
    if (intact + sum(doubted)) * frame_size >= size:
        coded, coded_size = received.bodies.reshape(-1), layout.group(label).coded_size
        for erasures in received.erasure_guesses(coded_size - size):
            decoded, report = layout.chain.decode(Received(coded, erasures)[:coded_size], size)
            if verified := payload.verify(decoded.data, label):
                break
    report = report or layout.chain.all_lost(size)
    report.frames = Counter(intact=intact, damaged=sum(doubted), missing=missing)
    outline = layout, label, *extent, time.perf_counter() - started, report
    if not verified:
        _blame_a_word(report)
        return DecodedGroup(*outline, placement=placement, received=received)
    pristine = placement is not None and placement.untouched and report.status == "clean"
    data = decoded.data[payload.HEADER_SIZE :]
    return DecodedGroup(
        *outline, pristine, *verified, data, placement, None, stored if pristine else None
    )


def _blame_a_word(report: Report) -> None:
    """If no word admits failure though the digest is wrong, at least one was miscorrected."""
    if report.codes and not report.uncorrectable_blocks:
        code, tally = list(report.codes.items())[-1]
        corrected = max(0, tally.corrected_blocks - 1)
        report.codes[code] = Tally(tally.blocks, corrected, 1, tally.corrected_symbols, 1.0)
