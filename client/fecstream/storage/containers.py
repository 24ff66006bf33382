"""Verifying a stored container, and restoring it to what its encoder wrote."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace

from fecstream.engine import Decoder
from fecstream.local import run
from fecstream.storage.names import CONTAINER
from fecstream.storage.places import Place
from fecstream.storage.restorer import Restorer
from fecstream.storage.result import Abandoned, Result, outcome_of
from fecstream_codecs.buffers import Buffer
from fecstream_codecs.container.descriptor import VERSION
from fecstream_codecs.container.group import DecodedGroup
from fecstream_codecs.errors import FecError
from fecstream_codecs.storage.damage import Damage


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
    result = Result(name, "container", outcome_of(report, False), report, size, [], {name: damage})
    if descriptor := decoder.descriptor:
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
        result = examine(file.name, source.chunks(), threads)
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
