"""Verifying a stored container, and restoring it to what its encoder wrote."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace

from fecstream import files
from fecstream.storage.names import CONTAINER
from fecstream.storage.places import Place
from fecstream.storage.verdicts.result import Abandoned, Result, outcome_of
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.container.descriptor import VERSION
from fecstream_codecs.formats.container.inspection import Inspection, inspect_stored, inspect_stream
from fecstream_codecs.formats.container.restorer import Restorer


def examine(name: str, chunks: Iterable[Buffer], threads: int) -> Result:
    return _result(name, inspect_stream(chunks, threads))


def _result(name: str, found: Inspection) -> Result:
    report, size, encoded, damage, descriptor = found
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


def heal_container(
    file: Place, write: bool, force: bool, copy: Place | None, threads: int
) -> Result:
    with file.open() as source, copy.open() if copy else contextlib.nullcontext() as other:
        result = _result(source.name, inspect_stored(source, threads))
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
            files.write_pieces(out, restorer.pieces(), sparse=True)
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
