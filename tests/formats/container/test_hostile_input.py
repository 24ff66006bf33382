"""Input that is made to keep a reader searching costs time in proportion to its length."""

import collections
import contextlib
import itertools
import time

import numpy as np
import pytest

import fecstream
from fecstream_codecs.algebra import matrix_text
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.engine import StreamDecoder
from fecstream_codecs.formats.container.format import descriptor
from fecstream_codecs.formats.container.format.labels import GroupLabel, Run, frame_parts
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.search.assembler import Assembler
from fecstream_codecs.formats.container.writing.geometry import geometry
from support import KIB, overwritten, random_bytes

SOUND = geometry(fecstream.Pipeline()).describe(bytes(8), None)
LAYOUT = Layout(SOUND)
RECORD, MARKER = LAYOUT.records.tobytes(), LAYOUT.marker.tobytes()
LARGE_RECORD = descriptor.write_record(bytes(3000)).tobytes()


def header(group, frame=0):
    label = LAYOUT.label_pad(GroupLabel(group, SOUND.group_size, False)) ^ frame_parts(255)[frame]
    return MARKER + label.tobytes()


def another_record(number):
    other = SOUND._replace(stream_id=number.to_bytes(8))
    return descriptor.write_record(other.pack()).tobytes()


# What the input starts with, and then its parts by number.
HOSTILE = {
    "noise": (b"", lambda i: random_bytes(30 * KIB, i)),
    "noise after a record": (RECORD, lambda i: random_bytes(30 * KIB, i)),
    "record markers": (b"", lambda i: descriptor.MARKER.tobytes() * 2000),
    "record markers after a record": (RECORD, lambda i: descriptor.MARKER.tobytes() * 2000),
    "heads of large records": (b"", lambda i: LARGE_RECORD[:40] * 20),
    "one record": (b"", lambda i: RECORD),
    "different records": (b"", another_record),
    "record markers and noise": (b"", lambda i: descriptor.MARKER.tobytes() + random_bytes(99, i)),
    "frame markers": (RECORD, lambda i: MARKER * 200),
    "one frame's header": (RECORD, lambda i: header(0)),
    "frames in reverse": (RECORD, lambda i: header(5, -i % 255)),
    "rising groups": (RECORD, header),
    "falling groups": (RECORD, lambda i: header(10**6 - i)),
    "groups in no order": (RECORD, lambda i: header(i * 7919 % 10007, i % 255)),
}


def assert_linear(work, small, large, times):
    """CPU time, so that a busy machine matters little. A square would be `times` slower still."""

    def seconds(given):
        started = time.process_time()
        with contextlib.suppress(fecstream.FormatError, ValueError):
            work(given)
        return time.process_time() - started

    base = max(0.003, min(seconds(small), seconds(small)))
    assert any(seconds(large) < 3 * times * base for _ in range(3))


def decode(received):
    decoder = StreamDecoder(options=DecodeOptions(salvage=True))
    for start in range(0, len(received), 16 * KIB):
        discard(decoder.feed_portions(received[start : start + 16 * KIB]))
    discard(decoder.finish_portions())


def discard(portions):
    """Keeping the salvage of every lost group would time the page faults, and not the reader."""
    collections.deque(portions, maxlen=0)


@pytest.mark.parametrize("kind", HOSTILE)
@pytest.mark.slow
def test_containers(kind):
    start, part = HOSTILE[kind]
    small, large = (start + b"".join(map(part, range(count))) for count in (30, 480))
    assert_linear(decode, small, large, 16)


@pytest.mark.slow
def test_records_with_no_frames_do_not_each_search_all_that_came_before():
    small, large = (b"".join(map(another_record, range(count))) for count in (500, 16_000))
    assert_linear(decode, small, large, 32)


def test_frames_are_still_found_behind_some_records_of_other_containers():
    """More frames lie before its first readable record than the parity could make up for."""
    data = random_bytes(2 * SOUND.group_size)
    blob, records = fecstream.encode(data), b"".join(map(another_record, range(50)))
    own_record = blob[: LAYOUT.records_size]
    without_records = blob[: 300 * KIB].replace(own_record, bytes(len(own_record)))
    damaged = overwritten(blob, 0, without_records + records)
    assert fecstream.decode(damaged) == data


def test_a_flood_of_headers_keeps_few_groups_open():
    assembler, first_frame = Assembler(LAYOUT, {0}), np.zeros(1, np.int64)
    for number in range(1000):
        label, position = GroupLabel(number, SOUND.group_size, False), number * len(header(0))
        run = Run(label, first_frame, first_frame + position, position, position + LAYOUT.span)
        assembler.add(run, floor=0)
        assert len(assembler.open) < 100
    numbers = [group.label.number for group in (*assembler.closed, *assembler.open.values())]
    assert numbers == list(range(1000))


@pytest.mark.parametrize("unit", ["[,", '"', " ", "(", "x^1+", "1"])
def test_pipelines(unit):
    small, large = (f"cyclic(7,4,g={unit * count})" for count in (7000, 224_000))
    assert_linear(fecstream.Pipeline, small, large, 32)


@pytest.mark.parametrize(
    ("start", "unit"), list(itertools.product(["", "[1 "], ["0\n", " ", "1,"]))
)
@pytest.mark.slow
def test_matrix_files(start, unit):
    small, large = (f"{start}{unit * count}]" for count in (4000, 128_000))
    assert_linear(matrix_text.parse, small, large, 32)


@pytest.mark.parametrize("flood", [4 * KIB, 20 * KIB, 40 * KIB])
def test_a_container_is_found_after_a_flood_of_markers(flood):
    markers = descriptor.MARKER.tobytes() * (flood // 8)
    assert fecstream.decode(markers + fecstream.encode(b"found")) == b"found"
