"""Every way by which data leaves a container, and the judgement on what comes out."""

import contextlib
import dataclasses
import io
import tempfile
from pathlib import Path

import numpy as np

import fecstream
from damages import any_size
from fecstream.in_process import Local
from fecstream_codecs.base.contents import RangeError
from fecstream_codecs.formats.container.reading.ledger import group_of
from fecstream_codecs.formats.container.reading.reader import read_portions
from support import MIB, cut

REFUSALS = fecstream.UncorrectableError, fecstream.FormatError


def wrong_offsets(data, lost_ranges, truth):
    """Of bytes that are wrong, absent or surplus, and in no lost range."""
    common = min(len(data), len(truth))
    wrong = np.ones(max(len(data), len(truth)), bool)
    wrong[:common] = np.frombuffer(data, "u1", common) != np.frombuffer(truth, "u1", common)
    for start, end in lost_ranges:
        wrong[start:end] = False
    return np.flatnonzero(wrong)


def left_its_mark(case, offset):
    """Whether the input shows that the group with this byte was ever other than the sibling's.

    It does if a whole frame with a readable label is left that depends on the group's digest: the
    first, or one of parity. So does the first frame of the group before, if the code leaves the
    link there in plain sight.
    """
    groups = [group for group in map(group_of, read_portions([case.blob])) if group]
    number = max(group.label.number for group in groups if group.header.offset <= offset)
    layout, marks = groups[0].layout, []
    parity = (layout.group(groups[number].label).coded_size - groups[number].label.length) // 4096
    link = [0] * ([stage.name for stage in layout.chain.stages] == ["rs"])
    for group, frames in (groups[number], [0, *range(1 - parity, 0)]), (groups[number - 1], link):
        marks += (group.start + layout.group(group.label).frames[frames]).tolist()
    size, origins = layout.stride + len(layout.marker), case.origins
    whole = np.flatnonzero(origins[size:] - origins[:-size] == size)
    for place in whole[np.isin(origins[whole], marks)].tolist():
        at = origins[place]
        written, head = case.blob[at : at + size], case.received[place : place + layout.header_size]
        is_readable = len(wrong_offsets(head, [], written[: len(head)])) <= 3
        if is_readable and written != case.sibling_blob[at : at + size]:
            return True
    return False


def judge(case, data, report, ended=True):
    """Fail unless all outside the lost ranges is true, or another history gives the same input.

    Returns that history's name, if it took one.
    """
    lost = [*report.lost_ranges, *([] if ended else [(len(data), 2**60)])]
    if not len(wrong := wrong_offsets(data, lost, case.data)):
        return None
    if case.stranger is not None:
        if not len(wrong_offsets(data, lost, case.stranger)) and report.lost:
            return "only a stranger is left"
        if report.joins and (rest := beside_stranger(case, data, report)):
            return judge(case, *rest, ended) or "a stranger at a join"
    if case.sibling is not None and not len(
        np.intersect1d(wrong, wrong_offsets(data, lost, case.sibling), assume_unique=True)
    ):
        if "other_version" in {caveat.kind for caveat in report.caveats}:
            return "the sibling, in doubt"
        if not left_its_mark(case, min(wrong[0], len(case.data) - 1)):
            return "only the sibling is left"
    raise AssertionError(f"byte {wrong[0]} of {len(data)} is wrong; {report.summary()}")


def beside_stranger(case, data, report):
    """If the whole stranger is there as a container of its own: the other's data and report."""
    size, report = len(case.stranger), dataclasses.replace(report, joins=report.joins - 1)
    if data.endswith(case.stranger):
        return data[: len(data) - size], report
    report.lost_ranges = [(max(0, start - size), end - size) for start, end in report.lost_ranges]
    return (data[size:], report) if data.startswith(case.stranger) else None


def through_decode(case, recovered, random):
    try:
        data = fecstream.decode(case.received)
    except fecstream.UncorrectableError:
        assert recovered.report.lost
    else:
        assert (data, recovered.report.lost) == (recovered.data, False)


def through_chunks(case, recovered, random):
    """A live stream gives data early, so its verdict can be worse. It must still be true."""
    points = random.integers(2**30, size=1 + any_size(random, 40)).tolist()
    salvage, flushes = bool(random.integers(2)), random.random() < 0.2
    decoder, parts = fecstream.Decoder(salvage=salvage), []
    for chunk in cut(case.received, points):
        parts += [decoder.feed(chunk), decoder.flush() if flushes else b""]
    with contextlib.suppress(fecstream.UncorrectableError):
        parts.append(decoder.finish())
    judge(case, b"".join(parts), decoder.report, ended=salvage or not decoder.report.lost)


def through_seeks(case, recovered, random):
    with fecstream.open(io.BytesIO(case.received)) as file:
        judge_parts(case, recovered, random, lambda at, count: (file.seek(at), file.read(count))[1])


def through_ranges(case, recovered, random):
    def read(offset, count):
        blob = case.received
        stream = Local().decode_range(lambda a, b: blob[a:b], len(blob), offset, offset + count)
        try:
            return stream.read()
        except RangeError:
            assert offset > len(recovered.data)
            return b""

    judge_parts(case, recovered, random, read)


def judge_parts(case, recovered, random, read):
    size, report = len(case.data), recovered.report
    for offset in size - 1 - any_size(random, size), *random.integers(size + 1, size=2):
        offset, count = max(0, int(offset)), 1 + any_size(random, MIB // 16)
        try:
            part = read(offset, count)
        except REFUSALS:
            part = None
        if part is None:
            assert report.lost, f"offset {offset} is refused, though nothing is lost"
            continue
        truth = case.data[offset : offset + count]
        if part == truth or (
            part == recovered.data[offset : offset + count] and judge(case, *recovered)
        ):
            continue
        first = offset + wrong_offsets(part, [], truth)[0]
        assert case.sibling is not None, f"byte {first} is wrong after a seek"
        assert not left_its_mark(case, first), f"byte {first} is wrong after a seek"


def through_repair(case, recovered, random):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "a.fec")).write_bytes(case.received)
        (result,) = fecstream.repair(path)
        written = path.read_bytes()
    if result.outcome != "repaired":
        assert written == case.received
        assert result.outcome == "clean" or not case.is_promised, result
    elif written != case.blob:
        # Bytes around the container are kept if they may be the user's, and so are containers.
        report = recovered.report
        assert case.blob in written or report.joins or judge(case, *recovered)
        assert fecstream.decode(written) == recovered.data


DOORS = through_decode, through_chunks, through_seeks, through_repair, through_ranges
