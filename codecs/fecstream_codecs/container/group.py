"""Decoding one group from whatever was found of its frames."""

import enum
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.buffers import Buffer, Bytes, aligned
from fecstream_codecs.container import payload
from fecstream_codecs.container.assembler import Sightings
from fecstream_codecs.container.labels import GroupLabel
from fecstream_codecs.container.layout import Layout
from fecstream_codecs.container.scanner import tolerance
from fecstream_codecs.container.window import View
from fecstream_codecs.kernels.frames import gather
from fecstream_codecs.received import Received
from fecstream_codecs.report import Report, Tally


class Doubt(enum.IntEnum):
    """How little a frame deserves to be believed. Decoding erases from some level upwards."""

    INTACT = 0
    NOISY = 1  # Its CRC fails, but its marker and the next are where they should be.
    TORN = 2  # One of the two is not: a hole or a slip begins or ends here.
    BURIED = 3  # Neither is.
    MISSING = 4  # The input has no place for it.


@dataclass(frozen=True)
class DecodedGroup:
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
    positions, doubts = _place_frames(layout, sightings, view)
    census = np.bincount(doubts, minlength=len(Doubt)).tolist()
    intact, missing = census[Doubt.INTACT], census[Doubt.MISSING]

    size = payload.HEADER_SIZE + label.length
    report, verified = None, None
    # No code makes up for having fewer bytes than the data had.
    if (len(doubts) - missing) * layout.descriptor.frame_size >= size:
        coded = _read_bodies(layout, view, positions, doubts)[: layout.group(label).coded_size]
        for erasures in _erasure_guesses(doubts, census, layout.descriptor.frame_size, coded, size):
            decoded, report = layout.chain.decode(Received(coded, erasures), size)
            if verified := payload.verify(decoded.data, label):
                break
    report = report or layout.chain.all_lost(size)
    report.frames = Counter(intact=intact, damaged=len(doubts) - intact - missing, missing=missing)
    outline = label, sightings.start, sightings.end, time.perf_counter() - started, report
    if not verified:
        _blame_a_word(report)
        return DecodedGroup(*outline)
    pristine = (
        intact == len(doubts) and report.status == "clean" and _in_place(layout, sightings, view)
    )
    return DecodedGroup(*outline, pristine, *verified, decoded.data[payload.HEADER_SIZE :])


def _erasure_guesses(
    doubts: NDArray[np.int64], census: list[int], frame_size: int, coded: Bytes, size: int
) -> Iterator[Bytes | None]:
    """Erase every doubted frame if the parity can bear that, then fewer, then only the missing.

    An erasure costs a word half of what an error does, but most of a noisy frame is right.
    """
    for level in Doubt.NOISY, Doubt.TORN, Doubt.BURIED:
        if census[level] and (sum(census[level:]) - 1) * frame_size < len(coded) - size:
            yield np.repeat((doubts >= level) * np.uint8(0xFF), frame_size)[: len(coded)]
    missing = (doubts == Doubt.MISSING) * np.uint8(0xFF)
    yield np.repeat(missing, frame_size)[: len(coded)] if census[Doubt.MISSING] else None


def _place_frames(
    layout: Layout, sightings: Sightings, view: View
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The likeliest position of each frame, and its Doubt."""
    offsets = layout.group(sightings.label).frames
    frames, positions = sightings.frames, sightings.positions
    labelled = len(frames)
    if not sightings.seen.all():
        # A frame with no readable label may be in step with the frame before it or the one after.
        order = np.argsort(frames, kind="stable")
        origins, unseen = (positions - offsets[frames])[order], np.flatnonzero(~sightings.seen)
        after = np.searchsorted(frames[order], unseen)
        guesses = [origins[side.clip(0, len(order) - 1)] for side in (after - 1, after)]
        guessed = np.concatenate([origin + offsets[unseen] for origin in guesses])
        # Where a labelled frame starts, no other can.
        free = ~np.isin(guessed, positions)
        frames = np.concatenate((frames, np.tile(unseen, 2)[free]))
        positions = np.concatenate((positions, guessed[free]))

    doubts = _judge(layout, offsets, frames, positions, view, labelled)
    # Of a frame's candidates the least doubted is written last, and stays.
    order = np.argsort(-doubts, kind="stable")
    placed = np.zeros((2, len(offsets)), np.int64)
    placed[1] = Doubt.MISSING
    placed[:, frames[order]] = positions[order], doubts[order]
    return placed[0], placed[1]


def _judge(
    layout: Layout,
    offsets: NDArray[np.int64],
    frames: NDArray[np.int64],
    positions: NDArray[np.int64],
    view: View,
    labelled: int,
) -> NDArray[np.int64]:
    """The Doubt of each candidate. Only the first `labelled` showed that they are that frame."""
    doubts = np.full(len(frames), Doubt.MISSING, np.int64)
    checked = layout.stride - layout.crc.size
    whole = np.flatnonzero(view.holds(positions[:labelled], layout.stride))
    computed = layout.crc.checksums(view.data, positions[whole] - view.start, checked)
    stored = view.rows(positions[whole] + checked, layout.crc.size)
    doubts[whole[(computed == stored).all(axis=1)]] = Doubt.INTACT

    rest = (doubts != Doubt.INTACT) & view.holds(
        positions + layout.header_size, checked - layout.header_size
    )
    if rest.any():
        frames, positions = frames[rest], positions[rest]
        is_last = frames == len(offsets) - 1
        steps = offsets[np.where(is_last, frames, frames + 1)] - offsets[frames]
        absent = [~_has_marker(layout, view, at) for at in (positions, positions + steps)]
        doubts[rest] = Doubt.NOISY + absent[0].astype(np.int64) + absent[1]
    return doubts


def _has_marker(layout: Layout, view: View, positions: NDArray[np.int64]) -> NDArray[np.bool_]:
    found = view.holds(positions, len(layout.marker))
    distances = np.bitwise_count(view.rows(positions[found], layout.marker)).sum(axis=1)
    found[found] = distances <= tolerance(layout)
    return found


def _read_bodies(
    layout: Layout, view: View, positions: NDArray[np.int64], doubts: NDArray[np.int64]
) -> Bytes:
    bodies = aligned(len(doubts), layout.descriptor.frame_size)
    present = np.flatnonzero(doubts < Doubt.MISSING)
    starts = positions[present] + layout.header_size - view.start
    gather(view.data, starts, layout.body_mask, bodies, present)
    bodies[doubts == Doubt.MISSING] = 0
    return bodies.reshape(-1)


def _in_place(layout: Layout, sightings: Sightings, view: View) -> bool:
    """Whether the frames came once each and in order, with whole records between them."""
    group, positions = layout.group(sightings.label), sightings.positions
    origin = positions[0] - group.frames[0]
    if not np.array_equal(sightings.frames, np.arange(len(group.frames))):
        return False
    return bool(
        (positions == origin + group.frames).all()
        and view.holds(origin + group.records, layout.records_size).all()
        and not view.rows(origin + group.records, layout.records).any()
    )


def _blame_a_word(report: Report) -> None:
    """If no word admits failure though the digest is wrong, at least one was miscorrected."""
    if report.codes and not report.uncorrectable_blocks:
        code, tally = list(report.codes.items())[-1]
        corrected = max(0, tally.corrected_blocks - 1)
        report.codes[code] = Tally(tally.blocks, corrected, 1, tally.corrected_symbols, 1.0)
