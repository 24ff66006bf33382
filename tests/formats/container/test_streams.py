"""Whole streams: their lengths, their joins, and what is reported past the limit."""

import io
import time

import pytest
from hypothesis import given, settings, strategies as st

import fecstream
from fecstream_codecs.base.report import UNKNOWN_END
from fecstream_codecs.engine import StreamEncoder
from fecstream_codecs.formats.container.format import descriptor
from support import (
    GROUP,
    KIB,
    MIB,
    assert_right_outside_losses,
    cut,
    damaged,
    flipped,
    overwritten,
    random_bytes,
    run_through,
)

DATA = random_bytes(4 * GROUP + 1000)


@pytest.fixture(scope="module")
def groups():
    encoder = StreamEncoder()
    portions = [*encoder.feed_portions(DATA), *encoder.finish_portions()]
    return [bytes(portion.data) for portion in portions]


@pytest.fixture(scope="module")
def blob(groups):
    return b"".join(groups)


@pytest.mark.parametrize("size", [0, 1, 222, 223, 224, GROUP - 1, GROUP, GROUP + 1, 2 * GROUP])
def test_lengths_and_trailing_zeros(size):
    for data in bytes(size), random_bytes(size):
        recovered, report = fecstream.recover(fecstream.encode(data))
        assert (recovered, report.status, report.verified, report.margin) == (
            data,
            "clean",
            True,
            1,
        )


@settings(max_examples=15)
@given(points=st.lists(st.integers(0, 5 * MIB), max_size=30), threads=st.integers(1, 3))
def test_chunks_and_threads_change_nothing(blob, points, threads):
    assert run_through(fecstream.Encoder(threads=threads), cut(DATA, points)) == blob
    received = damaged(blob, "bsc(1e-6) | slip(3e-6,5000) | burst(300KiB,at=2300KiB)")
    decoder = fecstream.Decoder(salvage=True, threads=threads)
    data = run_through(decoder, cut(received, points))
    assert (data, decoder.report) == fecstream.recover(received)


def test_a_byte_at_a_time():
    received = damaged(fecstream.encode(DATA[:500]), "burst(90,at=0)") + fecstream.encode(b"!")
    chunks = [received[at : at + 1] for at in range(len(received))]
    assert run_through(fecstream.Decoder(), chunks) == DATA[:500] + b"!"


def test_a_flush_delivers_everything_so_far():
    encoder, decoder = fecstream.Encoder("rs(255,223,depth=16)"), fecstream.Decoder()
    for size in 1, 5000, 0, 70:
        assert decoder.feed(encoder.feed(DATA[:size]) + encoder.flush()) == DATA[:size]
    sent = encoder.feed(b"hit") + encoder.flush()
    assert decoder.feed(sent[:-1]) + decoder.flush() == b"hit"
    assert decoder.feed(encoder.finish()) + decoder.finish() == b""


def test_lost_groups_of_uneven_length_keep_later_data_in_place():
    encoder = fecstream.Encoder()
    parts = [encoder.feed(DATA[at : at + 10]) + encoder.flush() for at in (0, 10, 20, 30)]
    data, report = fecstream.recover(parts[0] + parts[3] + encoder.finish())
    assert (data, report.lost_ranges) == (DATA[:10] + bytes(20) + DATA[30:40], [(10, 30)])


def test_counts_are_exact(blob):
    report = fecstream.recover(flipped(blob, range(10_000, 10_037), 1)).report
    assert (report.blocks, report.corrected_blocks, report.corrected_symbols) == (5 * 4096, 37, 37)
    assert (report.frames["damaged"], report.margin) == (1, 31 / 32)
    assert report.groups == {"clean": 4, "repaired": 1}


def test_concatenated_containers():
    parts = [b"", b"a", b"a", DATA[: GROUP + 5], DATA[: GROUP + 9], b"b", b"a", DATA[:9000]]
    blobs = [fecstream.encode(part, "light" if part == b"b" else "default") for part in parts]
    data, report = fecstream.recover(b"".join(blobs))
    assert (data, report.status) == (b"".join(parts), "clean")
    for seed, channel in enumerate(["burst(50)", "burst(50,at=0)", "bsc(3e-4)"] * 3):
        received = b"".join(damaged(blob, channel, seed) for blob in blobs)
        assert fecstream.decode(received) == b"".join(parts)
    assert fecstream.decode(b"".join(blob[:-170] for blob in blobs)) == b"".join(parts)


def test_a_truncated_member_is_not_hidden_by_the_next(groups, blob):
    for follower, data in (blob, DATA), (fecstream.encode(b"tail"), b"tail"):
        recovered, report = fecstream.recover(groups[0] + groups[1] + follower)
        assert (recovered, report.status, report.truncated) == (
            DATA[: 2 * GROUP] + data,
            "lost",
            True,
        )
        assert report.lost_ranges == [(2 * GROUP, UNKNOWN_END)]
    assert fecstream.recover(blob + blob[:20]).report.truncated


@pytest.mark.parametrize(
    ("count", "size", "gone"), [(3, 1000, 1), (3, 1000, 2), (2, 60_000, 0), (2, 60_000, 1)]
)
def test_a_member_wiped_without_trace_is_a_loss(count, size, gone):
    members = [fecstream.encode(bytes([i]) * size) for i in range(count)]
    members[gone] = bytes(len(members[gone]))
    with pytest.raises(fecstream.UncorrectableError, match="a whole container may be gone"):
        fecstream.decode(b"".join(members))
    with fecstream.open(io.BytesIO(b"".join(members))) as file:
        assert file.read(gone * size) == b"".join(bytes([i]) * size for i in range(gone))
        with pytest.raises(fecstream.UncorrectableError):
            file.read(1)


def test_a_long_step_back_is_not_guessed_at():
    """Is this one container with a stretch repeated, or two with their ends lost?"""
    blob = fecstream.encode(b"x")
    assert fecstream.decode(blob[:640] + blob[450:]) == b"x"
    for end, again in (640, 220), (640, 130), (580, 0):
        assert fecstream.recover(blob[:end] + blob[again:]).report.status == "lost"
    assert fecstream.decode(blob[:-100] + blob) == b"xx"


def test_containers_inside_a_container_stay_data():
    inner = b"".join(fecstream.encode(bytes([i])) for i in range(200)) * 8
    outer = fecstream.encode(inner)
    assert outer.count(descriptor.MARKER.tobytes()) < 40
    assert fecstream.decode(outer[100 * KIB :]) == inner


def test_bytes_around_a_container_are_skipped_and_reported(blob):
    data, report = fecstream.recover(b"junk" + blob + bytes(10_000))
    assert (data, report.status, report.skipped_bytes) == (DATA, "repaired", 10_004)


def test_past_the_limit_only_verified_bytes_come_out(blob):
    received = overwritten(
        overwritten(blob, 1100 * KIB, bytes(200 * KIB)), 3300 * KIB, bytes(MIB // 2)
    )
    lost = [(GROUP, 2 * GROUP), (3 * GROUP, 4 * GROUP)]
    decoder = fecstream.Decoder()
    assert decoder.feed(received) == DATA[:GROUP]
    with pytest.raises(fecstream.UncorrectableError, match=rf"\[{GROUP}, {2 * GROUP}\)") as caught:
        decoder.finish()
    report = caught.value.report
    assert (report.lost_ranges, report.uncorrectable_blocks, report.margin) == (lost, 2 * 4096, 0)
    salvaged = fecstream.recover(received)
    assert_right_outside_losses(salvaged, DATA)
    assert len(salvaged.data) == len(DATA)


@pytest.mark.parametrize("gone", [0, 2])
def test_a_group_that_vanishes_is_named(groups, gone):
    recovered = fecstream.recover(b"".join(groups[:gone] + groups[gone + 1 :]))
    assert recovered.report.lost_ranges == [(gone * GROUP, (gone + 1) * GROUP)]
    assert_right_outside_losses(recovered, DATA)


def test_truncation_at_a_group_boundary(groups):
    data, report = fecstream.recover(b"".join(groups[:2]))
    assert (data, report.lost_ranges) == (DATA[: 2 * GROUP], [(2 * GROUP, UNKNOWN_END)])


def test_every_truncation_gives_the_data_or_says_truncated():
    blob, verdicts = fecstream.encode(DATA[:300]), set()
    for length in range(len(blob)):
        data, report = fecstream.recover(blob[:length])
        assert "truncated" in report.summary() or (data, report.status) == (DATA[:300], "repaired")
        verdicts.add(report.status)
    assert verdicts == {"lost", "repaired"}


def test_groups_of_a_stream_that_began_the_same_are_refused(groups):
    sibling = fecstream.encode(flipped(DATA, [GROUP + 5]))
    spliced = groups[0] + groups[1] + sibling[2 * len(groups[0]) :]
    assert fecstream.recover(spliced).report.lost_ranges == [(2 * GROUP, len(DATA))]


def test_a_miscorrection_never_comes_out():
    blob, outcomes = fecstream.encode(b" " * 5000, "rs(255,253,fcr=1)"), []
    for at in range(1000, 1040):
        recovered = fecstream.recover(flipped(blob, [at, at + 1], ord(" ") ^ ord("x")))
        assert_right_outside_losses(recovered, b" " * 5000)
        outcomes.append(recovered.report.uncorrectable_blocks)
    assert outcomes.count(1) > 20


@pytest.mark.parametrize("noise", [b"plain text", random_bytes(MIB), bytes(MIB)], ids=len)
def test_other_input_is_not_a_container(noise):
    with pytest.raises(fecstream.FormatError, match="not a fecstream container"):
        fecstream.decode(noise)


def test_a_newer_version_is_named():
    with pytest.raises(fecstream.FormatError, match="newer format version 2"):
        fecstream.decode(descriptor.write_record(b"anything at all", version=2))


@pytest.mark.parametrize(
    "change",
    [
        {"group_size": 2**31},
        {"frame_size": 0},
        {"frame_size": 2**31},
        {"interval": 0},
        {"copies": 2},
        {"pipeline": "future(1)|frame"},
        {"pipeline": "rs(255,223)"},
        {"group_size": 2**25, "frame_size": 16, "copies": 31},
    ],
    ids=str,
)
def test_a_descriptor_past_the_limits_is_refused_quickly(change):
    sound = descriptor.Descriptor(bytes(8), 1000, 64, 4, 1, False, "rs(255,223)|frame")
    record = descriptor.write_record(sound._replace(**change).pack())
    fecstream.decode(fecstream.encode(b"load the kernels first"))
    started = time.process_time()
    with pytest.raises(fecstream.FormatError):
        fecstream.decode(record)
    assert time.process_time() - started < 2
