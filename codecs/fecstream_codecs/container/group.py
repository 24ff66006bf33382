"""Decoding one group from whatever was found of its frames."""

import time
from collections import Counter
from dataclasses import dataclass

from fecstream_codecs.buffers import Buffer
from fecstream_codecs.container import payload
from fecstream_codecs.container.assembler import Sightings
from fecstream_codecs.container.labels import GroupLabel
from fecstream_codecs.container.layout import Layout
from fecstream_codecs.container.placement import place
from fecstream_codecs.container.window import View
from fecstream_codecs.received import Received
from fecstream_codecs.report import Report, Tally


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


def decode_group(layout: Layout, sightings: Sightings, view: View) -> DecodedGroup:
    started, label = time.perf_counter(), sightings.label
    size, frame_size = payload.HEADER_SIZE + label.length, layout.descriptor.frame_size
    placement = place(layout, sightings, view)
    intact, *doubted, missing = placement.census

    report, verified = None, None
    # No code makes up for having fewer bytes than the data had.
    if (intact + sum(doubted)) * frame_size >= size:
        coded, coded_size = placement.bodies(layout, view), layout.group(label).coded_size
        for erasures in placement.erasure_guesses(frame_size, coded_size - size):
            decoded, report = layout.chain.decode(Received(coded, erasures)[:coded_size], size)
            if verified := payload.verify(decoded.data, label):
                break
    report = report or layout.chain.all_lost(size)
    report.frames = Counter(intact=intact, damaged=sum(doubted), missing=missing)
    seconds = time.perf_counter() - started
    outline = layout, label, sightings.start, sightings.end, seconds, report
    if not verified:
        _blame_a_word(report)
        return DecodedGroup(*outline)
    pristine = placement.untouched and report.status == "clean"
    return DecodedGroup(*outline, pristine, *verified, decoded.data[payload.HEADER_SIZE :])


def _blame_a_word(report: Report) -> None:
    """If no word admits failure though the digest is wrong, at least one was miscorrected."""
    if report.codes and not report.uncorrectable_blocks:
        code, tally = list(report.codes.items())[-1]
        corrected = max(0, tally.corrected_blocks - 1)
        report.codes[code] = Tally(tally.blocks, corrected, 1, tally.corrected_symbols, 1.0)
