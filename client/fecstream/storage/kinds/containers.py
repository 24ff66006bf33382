"""Verifying a stored container, and restoring it to what its encoder wrote."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace

from fecstream import files
from fecstream.storage import progress, rules
from fecstream.storage.kinds import outputs, zarr_shards
from fecstream.storage.names import CONTAINER
from fecstream.storage.places import Place
from fecstream.storage.places.sources import FileWriter, Source
from fecstream.storage.rules import Intent
from fecstream.storage.verdicts.result import Abandoned, Result, outcome_of
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Range
from fecstream_codecs.base.wording import counted
from fecstream_codecs.formats.container.api import (
    VERSION,
    Inspection,
    Restorer,
    begins_with_record,
    closing_descriptor,
    inspect_stored,
    inspect_stream,
)


def examine(name: str, chunks: Iterable[Buffer], options: DecodeOptions) -> Result:
    return _result(name, inspect_stream(chunks, options))


def _result(name: str, found: Inspection) -> Result:
    report, size, encoded = found.report, found.data_size, found.encoded_size
    result = Result(
        name, "container", outcome_of(report, False), report, size, [], {name: found.damage}
    )
    result.notable = bool(report.caveats)  # A repair leaves no sign of them.
    if descriptor := found.descriptor:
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
    file: Place,
    intent: Intent,
    copy: Place | None,
    threads: int,
    named: bool = True,
    is_vouched_for: bool = False,
) -> Result:
    """`is_vouched_for` means that a sidecar says that any bytes outside the containers belong."""
    with file.open() as source, copy.open() if copy else contextlib.nullcontext() as other:
        # Under another name it may be an archive that holds containers, and no container itself.
        is_claimed = file.name.endswith(CONTAINER) or (named and intent.force)
        options = DecodeOptions(padded=intent.padded or not is_claimed, threads=threads)
        with_padding = options._replace(padded=True)
        with progress.following(source):
            found = inspect_stored(source, options)
        if found.padding and not options.padded:
            belongs = is_vouched_for and not found.report.lost
            if belongs or zarr_shards.chunks(source, found.padding) is not None:
                found = inspect_stored(source, options := with_padding)
        result = _result(file.name, found)
        if source.unreadable:
            result.notes.append(f"{len(source.unreadable):,} sectors could not be read")
        if not (is_claimed or intent.padded) and _is_archive(source, found, result, named):
            return result
        if result.outcome != "clean" and not intent.output:
            rules.refuse_if_disturbed(file, source)
        if not (options.padded or intent.insists) and (objection := _objection(found, intent)):
            # The containers can still be mended, with those bytes kept as they are.
            result = _result(file.name, inspect_stored(source, options := with_padding))
            if _with_objection(result, objection).outcome == "changed":
                return result
        is_wanted = result.outcome == "repairable" or (result.outcome == "lost" and other)
        if is_wanted or (result.outcome == "clean" and intent.output and named):
            if intent.writes or other:
                _restore(
                    file, source, Restorer(source, other, options), intent, result, with_padding
                )
            else:
                outputs.tell(result, intent, 0 if options.padded else _size(found.padding))
        if other:
            result.facts["bytes_from_copy"] = other.bytes_read
        return result


def _size(ranges: list[Range]) -> int:
    return sum(end - start for start, end in ranges)


def _is_archive(source: Source, found: Inspection, result: Result, named: bool) -> bool:
    """Whether it only holds containers, or parts of them, and there is nothing to mend."""
    chunks = zarr_shards.chunks(source, found.padding)
    if chunks is not None and (wiped := zarr_shards.wiped(chunks, found.padding)):
        result.outcome, result.report = "lost", None
        result.notes.append(f"{wiped:,} of the chunks in its Zarr index are no containers any more")
        return True
    is_container = not found.padding or chunks is not None
    if not is_container:
        outside = _size(found.padding)
        result.notes.append(
            f"{outside:,} of its bytes lie outside any container, and have no parity"
        )
    is_anchored = named or begins_with_record(source) or bool(closing_descriptor(source))
    if (is_container and not found.report.lost) or (is_anchored and result.outcome != "clean"):
        return False
    result.kind = "file"
    result.outcome = "unprotected"
    result.report = None
    result.size = source.size
    return True


def _objection(found: Inspection, intent: Intent) -> str | None:
    """Why the bytes outside its containers, which a repair would drop, may be the user's."""
    if found.report.lost:
        return None
    for start, end in found.padding:
        if end == found.encoded_size and (
            objection := rules.objection_to_append(end - start, intent)
        ):
            return objection
        if objection := rules.objection_to_growth(found.encoded_size, end - start, places=1):
            return objection
    return None


def _with_objection(result: Result, objection: str) -> Result:
    result.outcome = "changed" if result.outcome == "clean" else result.outcome
    result.notable = True
    result.notes += [
        f"{objection}, and those are left alone",
        "--padded takes them for padding, and `repair -o COPY` writes the container without them",
    ]
    return result


def _restore(
    file: Place,
    source: Source,
    restorer: Restorer,
    intent: Intent,
    result: Result,
    options: DecodeOptions,
) -> None:
    before = result.report
    assert before is not None

    def is_whole() -> bool:
        return not (restorer.report.lost or (before.lost and not restorer.borrowed))

    if intent.writes:
        with contextlib.suppress(Abandoned), outputs.destination(file, source, intent) as out:
            size = files.write_portions(out, restorer.portions(), sparse=True)
            if not is_whole():
                raise Abandoned
            if inspect_stored(FileWriter(out).read_back(), options).report.status != "clean":
                raise FecError("its replacement did not read back as written; nothing was changed")
    else:
        size = sum(len(portion.data) for portion in restorer.portions())
    if not is_whole():
        result.outcome = "lost"
    elif result.outcome != "clean":
        result.outcome = "repaired" if intent.writes else "repairable"
    if restorer.borrowed or restorer.report.lost:
        after, result.size = restorer.report, restorer.size
        result.report = replace(before, verified=after.verified, groups=after.groups)
        result.report.lost_ranges, result.report.truncated = after.lost_ranges, after.truncated
    if restorer.copy_disagrees and not is_whole():
        result.notes.append(
            "the copy is of another version; if you want that one, use it in this file's place"
        )
    elif restorer.borrowed:
        groups = counted(restorer.borrowed, "group")
        result.notes.append(f"the copy made up for {groups} that the parity alone had lost")
    if restorer.end_is_borrowed and is_whole():
        result.notes.append("its end came from the copy alone, so it is the copy's version")
        result.notable = True
    if is_whole():
        outputs.tell(result, intent, max(source.size - size, before.skipped_bytes))
