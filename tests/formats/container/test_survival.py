"""What the presets promise to survive, told nothing but the damaged bytes."""

import re

import numpy as np
import pytest

import fecstream
from fecstream_codecs.analysis.theory.container import Container
from fecstream_codecs.base import quantities
from fecstream_codecs.formats.container.format.descriptor import MARKER
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_codecs.pipeline.registry import PRESETS
from support import GROUP, KIB, MIB, UNSEEN_BY_CRC, damaged, flipped, overwritten, random_bytes

STRIDE = 4128


@pytest.fixture(scope="module")
def large():
    data = random_bytes(64 * MIB)
    return data, fecstream.encode(data)


@pytest.fixture(scope="module")
def medium():
    """Its last group holds one byte."""
    data = random_bytes(2 * GROUP + 1)
    return data, fecstream.encode(data)


def assert_repaired(received, data):
    recovered, report = fecstream.recover(received)
    assert (report.status, report.verified) == ("repaired", True), report.summary()
    assert recovered == data


def test_overhead(large):
    data, blob = large
    assert len(blob) <= 1.16 * len(data)
    assert len(fecstream.encode(b"x")) <= KIB
    assert 1.035 < len(fecstream.encode(data, "light")) / len(data) < 1.045


@pytest.mark.parametrize(
    "channel",
    [
        "bsc(1e-3)",
        "burst(120KiB,every=2MiB,at=0,fill=zeros)",
        "burst(120KiB,every=2MiB,fill=ones)",
        "burst(120KiB,every=2MiB)",
    ],
)
def test_channels(large, channel):
    assert_repaired(damaged(large[1], channel), large[0])


@pytest.mark.parametrize("kinds", ["deletions", "insertions", "both"])
def test_five_slips_in_every_mebibyte(large, kinds):
    data, blob = large
    random, parts = np.random.default_rng(1), []
    for start in range(0, len(blob), MIB):
        part = bytearray(blob[start : start + MIB])
        for _ in range(5):
            at, size = random.integers(len(part)), random.choice([1, 7, STRIDE, 8 * KIB])
            if kinds == "deletions" or (kinds == "both" and random.random() < 0.5):
                del part[at : at + size]
            else:
                part[at:at] = random.bytes(size)
        parts.append(part)
    assert_repaired(b"".join(parts), data)


def test_everything_at_once(large):
    data, blob = large
    random, parts = np.random.default_rng(2), []
    for start in range(0, len(blob), MIB):
        part = blob[start : start + MIB]
        part = overwritten(part, random.integers(len(part) - 32 * KIB), random.bytes(32 * KIB))
        at = random.integers(len(part))
        parts.append(part[:at] + part[at + 1 :])
    assert_repaired(damaged(b"".join(parts), "bsc(1e-4)"), data)


@pytest.mark.parametrize("fill", [b"\0", b"\xff", None])
def test_a_hole_at_any_offset(medium, fill):
    data, blob = medium
    hole, last = fill * 120 * KIB if fill else random_bytes(120 * KIB), len(blob) - 120 * KIB
    for start in [0, 1, STRIDE + 131, *range(9, last, 99_991), *range(last, last - 20_000, -2999)]:
        assert_repaired(overwritten(blob, start, hole), data)


def test_a_hole_filled_from_elsewhere(medium):
    """Misdirected writes: frames of this container, or a whole other one, in the wrong place."""
    data, blob = medium
    other = fecstream.encode(random_bytes(90 * KIB, 5))
    for start in 300_000, 1_500_000:
        for filling in blob[: 120 * KIB], blob[1_100_000:][: 120 * KIB], blob[-120 * KIB :], other:
            assert_repaired(overwritten(blob, start, filling), data)


def test_either_end_cut_off(large, medium):
    for data, blob in large, medium:
        assert_repaired(blob[100 * KIB :], data)
        assert_repaired(blob[: -100 * KIB], data)


def frames_of(blob, stride):
    """Each frame, with any record that follows it."""
    first = blob.index(MARKER.tobytes(), 1)
    marker = blob[first - stride : first - stride + 8]
    head, *frames = blob.split(marker)
    return head, [marker + frame for frame in frames]


@pytest.mark.parametrize(("size", "stride"), [(2 * GROUP + 1, STRIDE), (1, 48)])
def test_neighbouring_frames_swapped_or_repeated(size, stride):
    data = random_bytes(size)
    head, frames = frames_of(fecstream.encode(data), stride)
    assert len(frames) in (8, 255 + 255 + 33)
    for first in 0, 1:
        swapped = frames.copy()
        for i in range(first, len(frames) - 1, 2):
            swapped[i : i + 2] = frames[i + 1], frames[i]
        assert_repaired(head + b"".join(swapped), data)
    assert_repaired(head + b"".join(frame * 2 for frame in frames), data)


@pytest.mark.parametrize(
    "size", [0, 1, 9, 100, 168, 500, 969, 2000, 3000, 5000, 7081, 9000, 60_000, 300_000, GROUP - 1]
)
def test_a_small_input_survives_a_hole_of_8_percent(size):
    data = random_bytes(size)
    blob = fecstream.encode(data)
    hole = random_bytes(len(blob) * 8 // 100, 1)
    for start in np.linspace(0, len(blob) - len(hole), 41).astype(int):
        assert_repaired(overwritten(blob, start, hole), data)


def test_archive_survives_a_hole_of_4_mebibytes():
    data = random_bytes(30 * MIB)
    blob = fecstream.encode(data, "archive")
    for start in 0, len(blob) - 4 * MIB:
        assert_repaired(overwritten(blob, start, bytes(4 * MIB)), data)


@pytest.mark.parametrize(
    ("preset", "places"),
    [("default", 15), ("light", 15), pytest.param("archive", 2, marks=pytest.mark.slow)],
)
def test_holes_as_large_and_as_close_as_the_listing_says(preset, places):
    claim = re.search(r"(\d+ .iB) holes (\d+ MiB) apart", PRESETS[preset].summary)
    hole, apart = (quantities.integer(size.replace(" ", "").lower()) for size in claim.groups())
    container = Container(ParsedPipeline(preset))
    group = container.layout.group_size(container.group_size, last=False)
    assert apart >= group + hole  # So no group can meet two.
    data = random_bytes(container.group_size + apart)
    blob = fecstream.encode(data, preset)
    # The first hole slides into the second group, at whose far end the next one lies.
    for start in np.linspace(group - hole // 2, group, places).astype(int):
        received = overwritten(blob, start, bytes(hole))
        assert_repaired(overwritten(received, start + apart, bytes(hole)), data)


@pytest.mark.parametrize("channel", ["burst(24KiB,every=1MiB)", "bsc(1e-6)"])
def test_light(channel):
    data = random_bytes(5 * MIB)
    assert_repaired(damaged(fecstream.encode(data, "light"), channel), data)


@pytest.mark.parametrize("unit", [b"\0", b"abc", MARKER.tobytes()])
def test_repetitive_data_repairs_like_any_other(unit):
    data = unit * (2 * MIB // len(unit))
    assert_repaired(damaged(fecstream.encode(data), "burst(64KiB,fill=zeros)|slip(2e-6)"), data)


@pytest.mark.parametrize("size", [10, 30_000])
def test_metadata_outlasts_a_channel_that_a_strong_code_survives(size):
    data = random_bytes(size)
    assert_repaired(damaged(fecstream.encode(data, "rs(255,11)"), "bsc(0.05)"), data)


def test_frames_are_held_by_position_when_their_headers_are_gone():
    """This pipeline cannot afford to lose even one frame."""
    data = random_bytes(400_000)
    blob = fecstream.encode(data, "rs(255,223)")
    head, frames = frames_of(blob, STRIDE)
    wiped = [frame if i % 9 == 4 else bytes(28) + frame[28:] for i, frame in enumerate(frames)]
    assert_repaired(head + b"".join(wiped), data)


def test_every_byte_of_a_container_is_watched():
    blob = fecstream.encode(b"x")
    for at in range(len(blob)):
        assert_repaired(flipped(blob, [at], 1), b"x")


def test_damage_that_no_crc_sees_is_never_called_clean():
    blob = fecstream.encode(b"x" * 170)
    for at in range(len(blob) - len(UNSEEN_BY_CRC)):
        assert_repaired(flipped(blob, range(at, at + 5), list(UNSEEN_BY_CRC)), b"x" * 170)
