"""Decoding a container only to learn how it was made, and where it is damaged."""

import contextlib
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass

from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Range, Report, add_range
from fecstream_codecs.base.workers import in_order
from fecstream_codecs.formats.container.format.descriptor import Descriptor
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.group import DecodedGroup, decode_in_place
from fecstream_codecs.formats.container.reading.ledger import Ledger, group_of
from fecstream_codecs.formats.container.reading.reader import ContainerDecoder
from fecstream_codecs.formats.container.reading.stored.identity import read_descriptor
from fecstream_codecs.formats.container.reading.stored.probes import label_at
from fecstream_codecs.formats.damage import Damage
from fecstream_codecs.formats.portions import run_through
from fecstream_codecs.formats.stored import CHUNK, Readable


@dataclass(frozen=True)
class Inspection:
    report: Report
    data_size: int
    encoded_size: int
    damage: Damage
    descriptor: Descriptor | None
    padding: list[Range]
    """The parts of the input that lie outside any container."""


def inspect_stream(chunks: Iterable[Buffer], options: DecodeOptions) -> Inspection:
    """With `padded`, bytes outside containers are no damage."""
    decoder, padded = ContainerDecoder(options, live=False), options.padded
    report, damage, size, end = Report(), Damage(0), 0, 0
    padding: list[Range] = []

    def counted() -> Iterator[Buffer]:
        for chunk in chunks:
            damage.size += len(chunk)
            yield chunk

    previous = None
    for piece in run_through(decoder, counted()):
        size += piece.gap + len(piece.data)
        if piece.report:
            report.add(piece.report)
        if group := group_of(piece):
            if previous is None:
                add_range(padding, *(before := group.padding_after(end)))
                end = before[1] if padded else end
            _mark(damage, group, end)
            end = group.end
        previous = group
    encoded = damage.size
    add_range(padding, end, encoded)
    damage.add(min(end, encoded), end if padded else max(end, encoded))
    damage.size = max(end, encoded)
    return Inspection(report, size, encoded, damage, decoder.first_descriptor, padding)


def inspect_stored(source: Readable, options: DecodeOptions) -> Inspection:
    """Most containers are undamaged and regular, and then each thread can read its own groups."""
    if (layout := _opening_layout(source)) and not (descriptor := layout.descriptor).short:
        ledger, report = Ledger(layout), Report()
        with contextlib.closing(_regular_groups(source, layout, options.threads)) as groups:
            for group in groups:
                if group is None:
                    break
                for piece in ledger.enter(group):
                    report.add(piece.report or Report())
                if group.label.last and report.status == "clean":
                    size, damage = ledger.output_end, Damage(source.size)
                    return Inspection(report, size, source.size, damage, descriptor, [])
    return inspect_stream(source.chunks(), options)


def _opening_layout(source: Readable) -> Layout | None:
    try:
        descriptor = read_descriptor(source, CHUNK // 16)
        return Layout(descriptor) if descriptor else None
    except FormatError:  # The reader can tell whether that record only fills a hole.
        return None


def _regular_groups(
    source: Readable, layout: Layout, threads: int
) -> Generator[DecodedGroup | None, None, None]:
    """Full groups and then a last one that ends the file; None where it is otherwise."""
    length = layout.descriptor.group_size
    full = layout.full_size
    count = max(0, source.size - layout.records_size - 1) // full
    last = label_at(source, layout, count * full)
    if not (last and last.last and last.number == count):
        return
    if count * full + layout.group(last).size != source.size:
        return

    def decode(number: int) -> DecodedGroup | None:
        label, start = GroupLabel(number, length, False) if number < count else last, number * full
        stored = source.read(start, size := layout.group(label).size)
        groups = decode_in_place(layout, label, stored[None], start) if len(stored) == size else []
        return groups[0] if groups and groups[0].pristine else None

    yield from in_order(decode, range(count + 1), threads, layout.span)


def _mark(damage: Damage, group: DecodedGroup, expected: int) -> None:
    if group.start != expected:
        start = max(0, min(expected, group.start))
        damage.add(start, max(start + 1, group.start))
    if not group.pristine and group.placement:
        for start, end in group.placement.damaged_ranges(group.layout, group.label):
            damage.add(max(0, group.start + start), group.start + end)
