"""A promised hole is survived whatever fills it: this container's bytes, or another's."""

import io
import itertools

import numpy as np
import pytest

import fecstream
from fecstream_codecs.formats.container.format import descriptor
from fecstream_codecs.formats.shards.splitter import split_stream
from support import GROUP, KIB, MIB, flipped, overwritten, random_bytes

HOLE, STRIDE, FULL_GROUP = 120 * KIB, 4128, 1_054_736
DATA = random_bytes(2 * GROUP + 300_000)


@pytest.fixture(scope="module")
def blob():
    return fecstream.encode(DATA)


def assert_repaired(received, data):
    recovered, report = fecstream.recover(received)
    assert report.status == "repaired", report.summary()
    assert recovered == data


def test_any_sector_of_a_short_container_in_place_of_another():
    data = random_bytes(600_000)
    blob = fecstream.encode(data)
    last = len(blob) // 4096 - 1
    pairs = np.random.default_rng(0).integers(last + 1, size=(60, 2)).tolist()
    for source, target in [(104, 2), (0, last), (last, 0), (0, 100), *pairs]:
        if source != target:
            assert_repaired(overwritten(blob, 4096 * target, blob[4096 * source :][:4096]), data)


def whole_containers():
    return b"".join(fecstream.encode(random_bytes(5000, seed)) for seed in range(20))


STRANGERS = {
    "a whole container": lambda: fecstream.encode(random_bytes(90 * KIB, 1)),
    "several": whole_containers,
    "the start of a long one": lambda: fecstream.encode(random_bytes(2 * MIB, 1)),
    "a shard": lambda: bytes(next(split_stream([random_bytes(MIB)], 2, 1, 1))[0]),
    "a newer version": lambda: descriptor.write_record(b"news", version=2).tobytes(),
}


@pytest.mark.parametrize("stranger", STRANGERS)
def test_another_container_at_either_end(blob, stranger):
    filling = STRANGERS[stranger]()[:HOLE]
    for start in 0, 50, 131, len(blob) - len(filling), len(blob) - len(filling) - 131:
        received = overwritten(blob, start, filling)
        assert_repaired(received, DATA)
        assert_repaired(received + received, DATA + DATA)
        assert fecstream.open(io.BytesIO(received)).read() == DATA
        decoder = fecstream.Decoder(padded=True)
        assert decoder.feed(bytes(999) + received + bytes(200 * KIB)) + decoder.finish() == DATA


def test_the_same_stranger_in_every_other_mebibyte(blob):
    other, received = fecstream.encode(random_bytes(len(DATA), 1)), blob
    for start in 0, 2 * MIB:
        received = overwritten(received, start, other[start:][:HOLE])
    assert_repaired(received, DATA)


def test_a_stranger_that_went_out_too_early_is_owned_up_to(blob):
    """A live stream cannot be kept waiting, and this one pauses just where the stranger ends."""
    stranger, decoder = fecstream.encode(b"stranger"), fecstream.Decoder()
    assert decoder.feed(stranger) == b"stranger"
    assert decoder.feed(blob[len(stranger) :]) == b""
    with pytest.raises(fecstream.UncorrectableError, match="from 0 to the end"):
        decoder.finish()


def test_whole_containers_after_a_cut_one_are_kept(blob):
    parts = [random_bytes(20_000, seed) for seed in range(6)]
    for cut in range(60_000, 60_000 + 26_000, 1999):
        received = blob[:-cut] + b"".join(map(fecstream.encode, parts))
        assert_repaired(received, DATA + b"".join(parts))


SIBLINGS = {
    "one byte of the next group": lambda: flipped(DATA, [GROUP + 5]),
    "one byte of the last group": lambda: flipped(DATA, [2 * GROUP + 5]),
    "all the rest": lambda: DATA[:GROUP] + random_bytes(len(DATA) - GROUP, 1),
    "shorter": lambda: DATA[: GROUP + 1],
}


@pytest.mark.parametrize("differs", SIBLINGS)
def test_a_sibling_with_the_same_marker(blob, differs):
    """Its frames have good labels and CRCs, and can outnumber ours among the parity."""
    sibling = fecstream.encode(SIBLINGS[differs]())
    edges = FULL_GROUP, 2 * FULL_GROUP - HOLE, 2 * FULL_GROUP, len(blob) - HOLE
    for start in [*edges, FULL_GROUP + 131 + 2 * STRIDE, 1_500_000]:
        for source in start, start + 3 * STRIDE, len(sibling) - HOLE:
            received = overwritten(blob, start, sibling[source:][:HOLE])
            assert fecstream.decode(received) == DATA


def test_a_last_group_that_may_as_well_be_the_siblings_is_lost():
    ours, theirs = (fecstream.encode(DATA[:GROUP] + end) for end in (b"a", b"b"))
    report = fecstream.recover(ours[:-HOLE] + theirs[-HOLE:]).report
    assert report.lost_ranges == [(GROUP, GROUP + 1)]


@pytest.mark.slow
def test_archive_survives_its_4_mebibytes_from_anywhere():
    data = random_bytes(40 * MIB)
    blob = fecstream.encode(data, "archive")
    sibling = fecstream.encode(data[: 30 * MIB] + random_bytes(10 * MIB, 1), "archive")
    for start, filling in [
        (0, fecstream.encode(random_bytes(3 * MIB, 1))),
        (0, blob[-4 * MIB :]),
        (len(blob) - 4 * MIB, blob[: 4 * MIB]),
        (36 * MIB, sibling[36 * MIB : 40 * MIB]),
    ]:
        assert_repaired(overwritten(blob, start, filling), data)


def test_a_stretch_repeated_after_junk_does_not_pass_for_a_second_container():
    blob = fecstream.encode(b"xy")
    for (cut, again), junk in itertools.product([(640, 230), (600, 250)], range(0, 900, 21)):
        data, report = fecstream.recover(blob[:cut] + random_bytes(junk) + blob[again:])
        assert data == b"xy" or report.lost
