"""Kernels that find, write and read the container's frames."""

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.kernels.jit import (
    Flat,
    FlatOut,
    Positions,
    PositionsOut,
    Rows,
    RowsOut,
    helper,
    kernel,
)
from fecstream_codecs.kernels.vector import LANES, count_ones, load, load_word, store, to_cache_line


@helper
def _matches(data: Bytes, at: int, marker: Bytes, tolerance: int) -> bool:
    """Whether at most `tolerance` bits differ. The marker is whole 64-bit words."""
    distance = 0
    for offset in range(0, len(marker), 8):
        distance += count_ones(load_word(data, at + offset) ^ load_word(marker, offset))
        if distance > tolerance:
            return False
    return True


@helper
def _next_marker(data: Bytes, start: int, stop: int, marker: Bytes, tolerance: int) -> int:
    first = load_word(marker, 0)
    # Chance passes this test of the first word once in 400 tries; a noisy marker seldom fails it.
    first_tolerance = min(tolerance, 20)
    for at in range(start, stop):
        close = count_ones(load_word(data, at) ^ first) <= first_tolerance
        if close and _matches(data, at, marker, tolerance):
            return at
    return stop


@kernel
def find_marker(data: Flat, start: int, stop: int, marker: Flat, tolerance: int) -> int:
    """The first position in [start, stop) where the marker nearly matches, or `stop`."""
    return _next_marker(data, start, stop, marker, tolerance)


@kernel
def list_markers(
    data: Flat, start: int, stop: int, marker: Flat, tolerance: int, found: PositionsOut
) -> int:
    """As many such positions as `found` holds. Returns how many there are."""
    for count in range(len(found)):
        found[count] = _next_marker(data, start, stop, marker, tolerance)
        if found[count] == stop:
            return count
        start = found[count] + 1
    return len(found)


@kernel
def follow_markers(
    data: Flat,
    at: int,
    stop: int,
    marker: Flat,
    tolerance: int,
    stride: int,
    detour: int,
    found: PositionsOut,
) -> int:
    """List the markers that follow the one at `at`, each `stride` or `stride + detour` on.

    Returns how many there are before the rhythm breaks, `stop` comes or `found` is full.
    """
    for count in range(len(found)):
        at += stride
        if at >= stop:
            return count
        if not _matches(data, at, marker, tolerance):
            at += detour
            if at >= stop or not _matches(data, at, marker, tolerance):
                return count
        found[count] = at
    return len(found)


@kernel
def split_runs(labels: Rows, frames: PositionsOut, ends: PositionsOut) -> int:
    """Read each label's frame number, and list where they stop rising within one group."""
    count = 0
    for i in range(len(labels)):
        frames[i] = load_word(labels, i) & 0xFFFFFF
        same_group = i > 0 and labels[i, 3] == labels[i - 1, 3]
        same_group = same_group and load_word(labels, (i, 4)) == load_word(labels, (i - 1, 4))
        if not (same_group and frames[i] > frames[i - 1]):
            count += 1
        ends[count - 1] = i + 1
    return count


@helper
def copy_bytes(source: Bytes, target: Bytes) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@helper
def xor_bytes(source: Bytes, pad: Bytes, target: Bytes) -> None:
    last = len(pad) - LANES
    if last < 0:
        for at in range(len(pad)):
            target[at] = source[at] ^ pad[at]
        return
    # Stores within one cache line are faster. Those at the two ends overlap their neighbours.
    store(target, 0, load(source, 0) ^ load(pad, 0))
    for at in range(to_cache_line(target, 0), last, LANES):
        store(target, at, load(source, at) ^ load(pad, at))
    store(target, last, load(source, last) ^ load(pad, last))


@kernel
def write_frames(
    marker: Flat,
    labels: Rows,
    label_pad: Flat,
    bodies: Rows,
    body_pad: Flat,
    starts: Positions,
    records: Flat,
    record_starts: Positions,
    data: FlatOut,
) -> None:
    """All of a group but its CRCs. Each frame gets as many copies of its label as the pad holds."""
    label_size = labels.shape[1]
    for i in range(len(starts)):
        frame = data[starts[i] :]
        copy_bytes(marker, frame)
        for at in range(0, len(label_pad), label_size):
            xor_bytes(labels[i], label_pad[at : at + label_size], frame[len(marker) + at :])
        xor_bytes(bodies[i], body_pad, frame[len(marker) + len(label_pad) :])
    for start in record_starts:
        copy_bytes(records, data[start:])


@kernel
def scatter(rows: Rows, data: FlatOut, starts: Positions) -> None:
    """Write each row at its start in `data`."""
    for i in range(len(starts)):
        copy_bytes(rows[i], data[starts[i] :])


@kernel
def gather(
    data: Flat, origin: int, starts: Positions, pad: Flat, rows: RowsOut, slots: Positions
) -> None:
    """Each row becomes what lies at its start, XORed with `pad`. `data` begins at `origin`.

    `slots` lists the rows to fill, unless it is empty.
    """
    for i in range(len(starts)):
        xor_bytes(data[starts[i] - origin :], pad, rows[slots[i] if len(slots) else i])


@helper
def differences(found: Bytes, expected: Bytes) -> int:
    differing = 0
    for at in range(len(expected)):
        differing |= found[at] ^ expected[at]
    return differing


@kernel
def is_as_written(
    marker: Flat,
    labels: Rows,
    label_pad: Flat,
    ending: Flat,
    checksums: Rows,
    checked: int,
    starts: Positions,
    records: Flat,
    record_starts: Positions,
    data: Flat,
) -> bool:
    """Whether all that no code covers is as `write_frames` has it, and each CRC too.

    The CRCs follow `checked` bytes of each frame, and in the last frame those end with `ending`.
    """
    differing, label_size = 0, labels.shape[1]
    for i in range(len(starts)):
        frame = data[starts[i] :]
        differing |= differences(frame, marker) | differences(frame[checked:], checksums[i])
        for first in range(0, len(label_pad), label_size):
            found, pad, label = frame[len(marker) + first :], label_pad[first:], labels[i]
            for at in range(label_size):
                differing |= found[at] ^ pad[at] ^ label[at]
    for start in record_starts:
        differing |= differences(data[start:], records)
    return not differing | differences(data[starts[-1] + checked - len(ending) :], ending)
