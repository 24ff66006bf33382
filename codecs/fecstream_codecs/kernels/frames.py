"""Kernels that find, write and read the container's frames."""

from fecstream_codecs.buffers import Bytes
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
from fecstream_codecs.kernels.vector import LANES, count_ones, load, load_word, store


@helper
def _matches(data: Bytes, at: int, marker: Bytes, tolerance: int) -> bool:
    """Whether at most `tolerance` bits differ. The marker is whole 64-bit words."""
    distance = 0
    for offset in range(0, len(marker), 8):
        distance += count_ones(load_word(data, at + offset) ^ load_word(marker, offset))
        if distance > tolerance:
            return False
    return True


@kernel
def find_marker(data: Flat, start: int, stop: int, marker: Flat, tolerance: int) -> int:
    """The first position in [start, stop) where the marker nearly matches, or `stop`."""
    first = load_word(marker, 0)
    # Chance passes this test of the first word once in 400 tries; a noisy marker seldom fails it.
    first_tolerance = min(tolerance, 20)
    for at in range(start, stop):
        close = count_ones(load_word(data, at) ^ first) <= first_tolerance
        if close and _matches(data, at, marker, tolerance):
            return at
    return stop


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
def _xor(source: Bytes, pad: Bytes, target: Bytes) -> None:
    whole = len(pad) - len(pad) % LANES
    for at in range(0, whole, LANES):
        store(target, at, load(source, at) ^ load(pad, at))
    for at in range(whole, len(pad)):
        target[at] = source[at] ^ pad[at]


@kernel
def stamp(pattern: Flat, data: FlatOut, starts: Positions) -> None:
    for start in starts:
        for at in range(len(pattern)):
            data[start + at] = pattern[at]


@kernel
def scatter(rows: Rows, pad: Flat, data: FlatOut, starts: Positions) -> None:
    """Write each row, XORed with `pad`, at its start in `data`."""
    for i in range(len(starts)):
        _xor(rows[i], pad, data[starts[i] :])


@kernel
def gather(data: Flat, starts: Positions, pad: Flat, rows: RowsOut, slots: Positions) -> None:
    """The reverse: rows[slots[i]] is what lies at starts[i], XORed with `pad`."""
    for i in range(len(starts)):
        _xor(data[starts[i] :], pad, rows[slots[i]])
