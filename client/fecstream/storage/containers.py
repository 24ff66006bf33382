"""Verifying a stored container, and restoring it to what its encoder wrote."""

import contextlib
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace

from fecstream import files
from fecstream.local import run
from fecstream.storage.groups import label_at
from fecstream.storage.identity import read_descriptor
from fecstream.storage.names import CONTAINER
from fecstream.storage.places import Place
from fecstream.storage.restorer import Restorer
from fecstream.storage.result import Abandoned, Result, outcome_of
from fecstream.storage.sources import Source
from fecstream_codecs.buffers import Buffer
from fecstream_codecs.container.descriptor import VERSION, Descriptor
from fecstream_codecs.container.group import DecodedGroup
from fecstream_codecs.container.labels import GroupLabel
from fecstream_codecs.container.layout import Layout
from fecstream_codecs.container.ledger import Ledger
from fecstream_codecs.container.pristine import decode_pristine
from fecstream_codecs.engine import Decoder
from fecstream_codecs.errors import FecError
from fecstream_codecs.report import Report
from fecstream_codecs.storage.damage import Damage
from fecstream_codecs.workers import in_order


def examine(name: str, chunks: Iterable[Buffer], threads: int) -> Result:
    """Decode everything, and keep only the findings."""
    decoder, damage, size, end = Decoder(salvage=True, threads=threads), Damage(0), 0, 0

    def counted() -> Iterator[Buffer]:
        for chunk in chunks:
            damage.size += len(chunk)
            yield chunk

    for piece in run(decoder, counted()):
        size += piece.gap + len(piece.data)
        if group := piece.group:
            _mark(damage, group, end)
            end = group.end
    report, encoded = decoder.report, damage.size
    damage.add(min(end, encoded), max(end, encoded))
    damage.size = max(end, encoded)
    return _result(name, report, size, encoded, damage, decoder.descriptor)


def examine_stored(source: Source, threads: int) -> Result:
    """Most containers are undamaged and regular, and then each thread can read its own groups."""
    if (descriptor := read_descriptor(source, files.CHUNK // 16)) and not descriptor.short:
        layout = Layout(descriptor)
        ledger, report = Ledger(layout, 0, 0), Report()
        with contextlib.closing(_regular_groups(source, layout, threads)) as groups:
            for group in groups:
                if group is None:
                    break
                report.add(ledger.enter(group).report or Report())
                if group.label.last and report.status == "clean":
                    size, damage = ledger.output_end, Damage(source.size)
                    return _result(source.name, report, size, source.size, damage, descriptor)
    return examine(source.name, source.chunks(), threads)


def _regular_groups(
    source: Source, layout: Layout, threads: int
) -> Generator[DecodedGroup | None, None, None]:
    """Full groups and then a last one that ends the file; None where it is otherwise."""
    length = layout.descriptor.group_size
    full = layout.group_size(length, last=False)
    count = max(0, source.size - layout.records_size - 1) // full
    last = label_at(source, layout, count * full)
    if not (last and last.last and last.number == count):
        return
    if count * full + layout.group(last).size != source.size:
        return

    def decode(number: int) -> DecodedGroup | None:
        label, start = GroupLabel(number, length, False) if number < count else last, number * full
        return decode_pristine(layout, label, source.read(start, layout.group(label).size), start)

    yield from in_order(decode, range(count + 1), threads, layout.span)


def _result(
    name: str,
    report: Report,
    size: int,
    encoded: int,
    damage: Damage,
    descriptor: Descriptor | None,
) -> Result:
    result = Result(name, "container", outcome_of(report, False), report, size, [], {name: damage})
    if descriptor:
        result.facts = {
            "format_version": VERSION,
            "pipeline": descriptor.pipeline.replace("|", " | "),
            "stream_id": descriptor.stream_id.hex(),
            "group_bytes": descriptor.group_size,
            "frame_bytes": descriptor.frame_size,
        }
    overhead = encoded / size - 1 if size and not report.truncated else None
    result.facts |= {"encoded_bytes": encoded, "overhead": overhead}
    return result


def _mark(damage: Damage, group: DecodedGroup, expected: int) -> None:
    if group.start != expected:
        start = max(0, min(expected, group.start))
        damage.add(start, max(start + 1, group.start))
    if not group.pristine and group.placement:
        for start, end in group.placement.damaged_ranges(group.layout, group.label):
            damage.add(max(0, group.start + start), group.start + end)


def heal_container(
    file: Place, write: bool, force: bool, copy: Place | None, threads: int
) -> Result:
    with file.open() as source, copy.open() if copy else contextlib.nullcontext() as other:
        result = examine_stored(source, threads)
        assert result.report is not None
        if source.unreadable:
            result.notes.append(f"{len(source.unreadable):,} sectors could not be read")
        if not write or result.outcome == "clean" or (result.outcome == "lost" and not other):
            return result
        if result.report.skipped_bytes and not (force or file.name.endswith(CONTAINER)):
            raise FecError(
                f"{result.report.skipped_bytes:,} of its bytes lie outside any container, and "
                f"its name does not end in {CONTAINER}; -f drops them"
            )
        restorer = Restorer(source, other, threads)
        with contextlib.suppress(Abandoned), file.rewrite(source) as out:
            restorer.write(out)
            if restorer.report.lost or (result.report.lost and not restorer.borrowed):
                result.outcome = "lost"
                raise Abandoned
            result.outcome = "repaired"
        if restorer.borrowed or restorer.report.lost:
            after, result.size = restorer.report, restorer.size
            result.report = replace(result.report, verified=after.verified, groups=after.groups)
            result.report.lost_ranges, result.report.truncated = after.lost_ranges, after.truncated
        if other:
            result.notes.append(f"the copy made up for {restorer.borrowed:,} groups")
            result.facts["bytes_from_copy"] = other.bytes_read
        return result
