"""Voyager 1, whose marker lies inside its code, and comes twice."""

import numpy as np
import pytest

import fecstream
from radio import demodulated, good, noise, pieces, received, signal
from support import cli, cut, random_bytes, shared

MARKER, PERIOD = bytes.fromhex("03915ed3"), 2 * 8 * 960
STARTS = [17_053 + PERIOD * i for i in range(5)]


@pytest.fixture(scope="module")
def symbols():
    return np.fromfile(shared("vectors/voyager/voyager1_0015.s8"), np.int8).clip(-127)


@pytest.fixture(scope="module")
def expected():
    return pieces(shared("vectors/voyager/voyager1_0015.frames").read_bytes(), 824)


def test_one_command_gives_the_five_frames(symbols, expected):
    flags = "--raw", "--soft", "int8", "-p", "voyager-tm"
    result = cli("decode", *flags, input=symbols.tobytes())
    assert result.stdout == b"".join(expected)
    assert "5 good frames" in result.messages


# 17,054 to 17,181 lie between the first frame's two markers.
@pytest.mark.parametrize("start", [0, 1, 17_053, 17_054, 17_117, 17_181, 17_182, 32_460, 50_001])
@pytest.mark.parametrize("sign", [1, -1])
def test_any_start_and_sign(symbols, expected, start, sign):
    whole = [(data, at - start) for data, at in zip(expected, STARTS, strict=True) if at >= start]
    assert [frame[:2] for frame in received(sign * symbols[start:], "voyager-tm")] == whole


@pytest.mark.parametrize("seed", range(3))
def test_noise_around_them_and_any_chunks(symbols, expected, seed):
    frames = symbols[STARTS[0] : STARTS[-1] + PERIOD]
    values = np.concatenate((noise(20_001 + seed, seed), frames, noise(30_000, 9 + seed)))
    points = np.random.default_rng(seed).integers(len(values), size=20).tolist()
    assert [frame.data for frame in received(cut(values, points), "voyager-tm")] == expected


def test_the_encoder_sends_what_the_spacecraft_did(symbols, expected):
    ours = signal(b"".join(expected), "voyager-tm")[: 5 * PERIOD].reshape(5, -1)
    theirs = symbols[STARTS[0] :][: 5 * PERIOD].reshape(5, -1)
    parity = slice(16 * 828, 16 * 956)
    assert ((ours * theirs)[:, parity] < 0).mean(axis=1).max() < 0.1


def test_a_first_marker_that_is_wiped_is_found_from_the_second():
    frames = [random_bytes(4, i) + MARKER + random_bytes(816, i) for i in range(4)]
    values = np.append(noise(999), demodulated(signal(b"".join(frames), "voyager-tm"), 6))
    values[999 : 999 + 30] = noise(30, 1)
    found = received(values, "voyager-tm")
    assert [frame[:2] for frame in found] == [(f, 999 + PERIOD * i) for i, f in enumerate(frames)]


def test_a_lock_on_the_second_marker_does_not_last():
    frames = [random_bytes(4, i) + MARKER + random_bytes(816, i) for i in range(9)]
    values = demodulated(signal(b"".join(frames), "voyager-tm"), 6)
    for i in range(2):
        values[PERIOD * i :][:64] = noise(64, i)
    assert good(received(np.append(noise(999), values), "voyager-tm"))[-6:] == frames[-6:]


def test_each_word_still_corrects_sixteen_bytes():
    pipeline = "sync(0x03915ed3,size=824) | rs(239,207,fcr=1,depth=4) | pad(4)"
    data = random_bytes(824)
    coded = bytearray(fecstream.encode(data, pipeline, raw=True))
    coded[800:864], coded[-4:] = (byte ^ 1 for byte in coded[800:864]), b"tail"
    assert received(coded, pipeline, None) == [(data, 0, "repaired", 64)]
    assert fecstream.decode(fecstream.encode(data[:-5], "voyager-tm")) == data[:-5]


def test_the_older_preset_is_as_it_was():
    assert str(fecstream.Pipeline("voyager")) == "golay(24,12) | interleave(64) | conv(171,133)"


def test_a_sixth_frame_whose_signal_gives_way_to_noise_was_seen_and_is_lost(symbols, expected):
    found = received(np.append(symbols, noise(2 * PERIOD)), "voyager-tm")
    assert [frame.data for frame in found] == [*expected, b""]
    assert found[-1].offset == STARTS[-1] + PERIOD
