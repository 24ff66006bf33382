"""The DVD's product code."""

import hashlib

import numpy as np
import pytest

import fecstream
from support import damaged, flipped, overwritten, random_bytes, shared

BLOCK, CODED, ROW = 33_024, 37_856, 182
CONTENTS = {
    "random": random_bytes(BLOCK),
    "half empty": random_bytes(BLOCK // 2).ljust(BLOCK, b"\0"),
    "one letter": b"a" * BLOCK,
    "zeros": bytes(BLOCK),
}


def encode(data):
    return fecstream.encode(data, "dvd", raw=True)


def recover(received):
    return fecstream.recover(received, "dvd", raw=True)


def test_the_vectors():
    inputs = bytes(i % 251 for i in range(BLOCK)), hashlib.shake_128(b"dvd").digest(BLOCK)
    for data, known in zip(inputs, shared("vectors/dvd.json")["vectors"], strict=True):
        assert hashlib.sha256(encode(data)).hexdigest() == known["recorded_sha256"]


def test_it_is_two_reed_solomon_codes_with_the_rows_interleaved():
    data = random_bytes(35 * BLOCK)
    plain = fecstream.encode(data, "rs(208,192,depth=172) | rs(182,172)", raw=True)
    rows = np.frombuffer(plain, np.uint8).reshape(35, 208, ROW)
    frames = rows[:, :192].reshape(35, 16, 12, ROW), rows[:, 192:, None]
    assert encode(data) == np.concatenate(frames, axis=2).tobytes()


@pytest.mark.parametrize("content", CONTENTS)
@pytest.mark.parametrize("filling", ["noise", b"\0", b"\xff"])
def test_a_burst_of_2600_bytes(content, filling):
    data = CONTENTS[content]
    coded, starts = (
        encode(data),
        [*range(0, CODED - 2600, 97), 20 * ROW, 20 * ROW - 3, CODED - 2600],
    )
    for start in starts:
        burst = random_bytes(2600, start + 1) if filling == "noise" else filling * 2600
        decoded, report = recover(overwritten(coded, start, burst))
        assert (decoded == data, report.status != "lost") == (True, True), start


def test_a_row_that_is_corrected_wrongly_is_erased_with_those_that_fail():
    data = CONTENTS["random"]
    other_row = flipped(encode(random_bytes(BLOCK, 1))[:ROW], range(5))
    for rows, status in (15, "repaired"), (16, "lost"):
        received = overwritten(encode(data), 0, random_bytes(rows * ROW, 2) + other_row)
        decoded, report = recover(received)
        assert (decoded == data, report.status) == (status == "repaired", status)


def test_rows_of_another_block_are_found_by_the_columns():
    data, other = CONTENTS["random"], encode(random_bytes(BLOCK, 1))
    assert fecstream.analyze("dvd").burst_bits == 8 * 7 * ROW + 1
    assert recover(overwritten(encode(data), 0, other[: 8 * ROW])).data == data
    assert recover(overwritten(encode(data), 0, other[: 9 * ROW])).report.status == "lost"


@pytest.mark.parametrize("filling", [random_bytes(3500, 1), bytes(3500)], ids=["noise", "zeros"])
def test_a_longer_burst_loses_its_block_and_no_other(filling):
    data = random_bytes(3 * BLOCK)
    decoded, report = recover(overwritten(encode(data), CODED + 999, filling))
    assert report.lost_ranges == [(BLOCK, 2 * BLOCK)]
    assert decoded[:BLOCK] + decoded[2 * BLOCK :] == data[:BLOCK] + data[2 * BLOCK :]


def test_turns_correct_what_one_pass_cannot():
    data, once = random_bytes(4 * BLOCK), "rs(208,192,depth=172) | rs(182,172)"
    coded = encode(data)
    received = damaged(coded, "bsc(0.005)")
    decoded, report = recover(received)
    errors = np.count_nonzero(np.frombuffer(coded, np.uint8) != np.frombuffer(received, np.uint8))
    assert (decoded == data, report.corrected_symbols) == (True, errors)
    received = damaged(fecstream.encode(data, once, raw=True), "bsc(0.005)")
    assert fecstream.recover(received, once, raw=True).report.status == "lost"


def test_a_batch_gives_what_its_blocks_give_one_by_one():
    data = random_bytes(5 * BLOCK)
    light = damaged(encode(data[: 4 * BLOCK]), "bsc(1e-5)")
    burst = overwritten(encode(data[4 * BLOCK :]), 0, random_bytes(999, 1))
    first, second, both = recover(light), recover(burst), recover(light + burst)
    assert first.data + second.data == both.data == data
    assert first.report.codes["dvd"] + second.report.codes["dvd"] == both.report.codes["dvd"]


def test_columns_that_fail_are_erased_in_the_rows():
    data = CONTENTS["random"]
    stripe = np.add.outer(ROW * np.arange(208), np.arange(50, 58)).reshape(-1)
    assert recover(flipped(encode(data), stripe, list(random_bytes(len(stripe))))).data == data


def test_erasures_are_filled_in_turns():
    (point,) = fecstream.simulate("dvd", "erasure(0.07)", words=10)
    assert point.word_errors == 0
