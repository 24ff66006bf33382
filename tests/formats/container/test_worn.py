"""Noise is corrected within the batch, and nothing but the time may show it."""

import dataclasses
import functools

import numpy as np
import pytest

import fecstream
from fecstream_codecs.analysis.planning import survey
from fecstream_codecs.analysis.planning.estimation import ChannelTotals
from fecstream_codecs.analysis.planning.survey import ChannelSurvey
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.engine import StreamDecoder
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.reading import group as reading
from fecstream_codecs.formats.container.reading.stored.inspection import inspect_stream
from support import GROUP, MIB, UNSEEN_BY_CRC, cut, flipped, overwritten, random_bytes
from two_ways import ONE_BLOCK, given, history, layout_of, random_stream, the_long_way

BODY = 28  # Where it starts in a frame.


def worn(blob, rate, random):
    received = np.frombuffer(blob, np.uint8).copy()
    bits = random.integers(max(1, 8 * len(blob)), size=random.binomial(8 * len(blob), rate))
    np.bitwise_xor.at(received, bits >> 3, (1 << (bits & 7)).astype(np.uint8))
    return received.tobytes()


def everything(blob):
    """The data, the report, the damage map and the survey of each group."""
    totals, options = [], DecodeOptions(salvage=True)
    decoder = StreamDecoder(None, options, observe=ChannelSurvey(totals.append).observe)
    data, inspection = decoder.finish(blob), inspect_stream([blob], options)
    return data, decoder.report, vars(inspection.damage), list(map(dataclasses.asdict, totals))


@pytest.fixture
def compare(monkeypatch):
    """Checks a container both ways. Gives the groups that the kernels left to the stages."""
    staged, attempt = set(), reading._attempt

    def noting(layout, received, *rest):
        staged.add(received.label.number)
        return attempt(layout, received, *rest)

    def both_ways(blob):
        with the_long_way():
            expected = everything(blob)
        staged.clear()
        assert everything(blob) == expected
        return staged

    monkeypatch.setattr(reading, "_attempt", noting)
    return both_ways


@functools.cache
def sample(pipeline="default", size=3 * GROUP):
    """The container, and where the frames of its group 1 start."""
    layout = layout_of(blob := fecstream.encode(random_bytes(size), pipeline))
    label = GroupLabel(1, layout.descriptor.group_size, False)
    return blob, layout.full_size + layout.group(label).frames


@pytest.mark.parametrize("rate", [2e-7, 2e-6, 2e-5, 1e-3])
def test_bit_errors_never_reach_the_stages(rate, compare):
    received = worn(sample()[0], rate, np.random.default_rng(1))
    assert compare(received) == set()
    data, report = fecstream.recover(received)
    assert (data, report.status) == (random_bytes(3 * GROUP), "repaired")


@pytest.mark.parametrize("pipeline", ONE_BLOCK[1:])
def test_any_code_of_one_block_is_corrected_alike(pipeline, compare):
    blob, frames = sample(pipeline, 3 * MIB)
    staged = compare(flipped(blob, frames[[0, 5, -1]] + BODY + [60, 61, 62]))
    assert (1 in staged) == pipeline.startswith("rs(16,15")  # One check finds no error's place.
    compare(worn(blob, 1e-5, np.random.default_rng(0)))


def test_a_code_that_only_detects_corrects_nothing(compare):
    blob, frames = sample("rs(255,223,depth=4096,decoder=detect) | frame(4096)")
    assert compare(received := flipped(blob, [frames[3] + 100])) == {1}
    assert fecstream.recover(received).report.status == "lost"


@pytest.mark.parametrize(
    ("frames", "places", "mask", "is_worn"),
    [
        ([0, 7], range(6), 0x11, True),  # A marker has 12 wrong bits,
        ([7], range(7), 0x11, False),  # or too many to be found.
        ([0, 254], range(9, 12), 1, True),  # A label can be read,
        ([7], range(9, 13), 1, False),  # or not.
        ([0], range(-6, 0), 0x11, True),  # The records.
        ([0], range(-7, 0), 0x11, False),
        ([3], [BODY + 4096], 1, True),  # A CRC.
        ([0, 230], range(BODY, BODY + 3), 0xFF, True),  # The words that hold the digest.
        ([230], range(BODY, BODY + 4), 0xFF, False),
        ([0], range(BODY + 16, BODY + 100), 0xFF, True),  # The rest of the header, and on.
        ([9], range(900, 905), list(UNSEEN_BY_CRC), False),
        (range(16), [500], 1, True),  # One word has all the errors that it can find,
        (range(17), [500], 1, False),  # or needs the erasures.
    ],
)
def test_each_limit_of_what_is_only_worn(frames, places, mask, is_worn, compare):
    blob, starts = sample()
    received = flipped(blob, np.add.outer(starts[list(frames)], list(places)).flatten(), mask)
    assert compare(received) == (set() if is_worn else {1})
    assert fecstream.decode(received) == random_bytes(3 * GROUP)


@pytest.mark.parametrize("noisy", [9, 15, 32, 33])
def test_the_margin_counts_erasures_just_where_the_search_would_use_them(noisy, compare):
    blob, frames = sample()
    places = frames[:noisy] + 100 + np.arange(noisy) * (np.arange(noisy) >= 9)
    assert compare(received := flipped(blob, places)) == set()
    assert fecstream.recover(received).report.load == min(18, noisy) / 32


def test_a_strip_with_more_noisy_frames_than_parity_is_left_to_the_search(compare):
    blob, frames = sample(ONE_BLOCK[4], 3 * MIB)
    assert compare(flipped(blob, frames[:10:2] + 100 + np.arange(5))) == set()
    assert compare(flipped(blob, frames[:12:2] + 100 + np.arange(6))) == {1}


@pytest.mark.parametrize("rate", [0, 1e-5, 1e-3])
@pytest.mark.parametrize("hole", [(0, 1), (250, 254), (3, 254), (0, 240)])
def test_noise_does_not_hide_the_frames_of_another_version(hole, rate, compare):
    (blob, frames), data = sample(), random_bytes(3 * GROUP)
    sibling = fecstream.encode(flipped(data, [GROUP + 20_000]))
    start, stop = frames[list(hole)]
    mixed = overwritten(blob, start, sibling[start:stop])
    assert 1 in compare(worn(mixed, rate, np.random.default_rng(0)))


@pytest.mark.parametrize("rate", [2e-7, 2e-5, 1e-3])
def test_the_survey_counts_noise_exactly_without_coding_again(rate, monkeypatch):
    blob, totals = sample()[0], ChannelTotals()
    received, layout = worn(blob, rate, np.random.default_rng(1)), layout_of(blob)
    monkeypatch.delattr(survey, "write_alone")
    StreamDecoder(observe=ChannelSurvey(totals.add).observe).finish(received)
    frames = layout.group(GroupLabel(0, GROUP, False)).frames
    starts = np.add.outer(layout.full_size * np.arange(3), frames)
    changes = np.frombuffer(blob, np.uint8) ^ np.frombuffer(received, np.uint8)
    in_frames = changes[np.add.outer(starts, np.arange(BODY + 4096))]
    assert totals.wrong_bytes == np.count_nonzero(in_frames) > 0
    assert totals.wrong_bits == np.bitwise_count(in_frames).sum()


def test_repair_writes_a_worn_group_afresh(tmp_path):
    blob, path = sample()[0], tmp_path / "a.fec"
    path.write_bytes(worn(blob, 2e-6, np.random.default_rng(0)))
    fecstream.repair(path)
    assert path.read_bytes() == blob


def compare_with_searching(seed):
    random = np.random.default_rng(seed)
    blob = worn(random_stream(random), 10 ** random.uniform(-7, -2.7), random)
    chunks = cut(blob, random.integers(2**30, size=random.choice([0, 3, 30])).tolist())
    flushes = (random.random(len(chunks)) < random.choice([0, 0.3])).tolist()
    seen, whole = history(chunks, flushes, checkpoints=True), everything(blob)
    threaded = history(chunks, flushes, threads=2)
    with the_long_way():
        assert history(chunks, flushes, checkpoints=True) == seen
        assert everything(blob) == whole
    assert [report for _, report in threaded[-1:]] == [report for _, report in seen[-1:]]
    assert given(threaded) == given(seen)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 60))]
)
def test_each_call_gives_what_searching_would(seed):
    compare_with_searching(seed)
