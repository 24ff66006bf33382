"""Real satellites, as their demodulators left them."""

import itertools

import numpy as np
import pytest

import fecstream
from radio import capture, good, noise, received, turned
from support import cut

NAMES = (
    "ks_1q",
    "by701",
    "trisat",
    "astrocast_9k6",
    "meteor_m2",
    "meteor_m22_72k",
    "meteor_m22_80k",
    "dvbs_gnuradio_1_2",
)
every_capture = pytest.mark.parametrize("name", NAMES)


def among(frames, expected):
    return [data for data in good(frames) if data in expected]


@every_capture
def test_every_frame_is_found_at_its_place(name):
    symbols, pipeline, expected, facts = capture(name)
    frames = [frame for frame in received(symbols, pipeline) if frame.data in expected]
    assert good(frames) == expected
    places = [frame["marker_at_symbol"] for frame in facts.get("frames", [])]
    places = places or [facts["first_frame_at_symbol"] + 16 * 204 * i for i in range(len(expected))]
    assert [frame.offset for frame in frames] == places


@pytest.mark.slow
@every_capture
def test_any_rotation_and_any_start(name):
    symbols, pipeline, expected, facts = capture(name)
    if name == "trisat":  # Swapped generators pass for swapped rails, but not on top of them.
        pipeline = f"ccsds-tm(conv=false) | {facts['conv']}"
    ways = itertools.product((False, True), (1, -1), (1, -1))
    for i, way in enumerate(ways):
        changed = turned(symbols[i % 3 % 2 :], *way)[37 * i :]
        assert among(received(changed, pipeline), expected) == expected


@every_capture
def test_chunks_change_nothing(name):
    symbols, pipeline, _, _ = capture(name)
    whole = fecstream.frames(symbols, pipeline, soft="int8")
    points = np.random.default_rng(0).integers(len(symbols), size=60).tolist()
    parts = fecstream.frames(cut(symbols, [*points, *range(50)]), pipeline, soft="int8")
    assert list(parts) == list(whole)
    assert parts.report == whole.report


@pytest.mark.slow
@every_capture
def test_joined_to_others_with_noise_between(name):
    symbols, pipeline, expected, _ = capture(name)
    other = capture(NAMES[NAMES.index(name) - 3])[0][:50_000]
    parts = noise(7001), symbols, noise(5000, 1), other, noise(333, 2), turned(symbols, True, -1, 1)
    assert among(received(np.concatenate(parts), pipeline), expected) == 2 * expected


def test_the_second_pass_finds_more_of_a_weak_signal():
    symbols, pipeline, expected, _ = capture("meteor_m22_80k")
    frames = [frame for frame in received(symbols, pipeline) if frame.data]
    assert len(frames) >= len(expected) + 6
    # The satellite counts its frames, so a false one would show.
    counts = [int.from_bytes(frame.data[2:5], "big") - frame.offset // 16384 for frame in frames]
    assert len(set(counts)) == 1
