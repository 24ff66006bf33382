"""QR symbols, against their vectors and the qrcode package."""

import hashlib

import numpy as np
import pytest
from qrcode import base, constants, util

import fecstream
from support import flipped, random_bytes, shared

LAYOUTS = [(version, level) for version in range(1, 41) for level in "LMQH"]


def blocks_of(version, level):
    return base.rs_blocks(version, getattr(constants, f"ERROR_CORRECT_{level}"))


def data_size(version, level):
    return sum(block.data_count for block in blocks_of(version, level))


def test_the_vectors():
    layouts = shared("vectors/qr.json")["layouts"]
    assert len(layouts) == 160
    for layout in layouts:
        version, level = layout["version"], layout["level"]
        data = hashlib.shake_128(f"qr{version}{level}".encode()).digest(data_size(version, level))
        coded = fecstream.encode(data, f"qr({version},{level})", raw=True)
        assert hashlib.sha256(coded).hexdigest() == layout["sha256"]


def test_every_layout_is_that_of_qrcode_and_corrects_to_the_full():
    for version, level in LAYOUTS:
        blocks, buffer = blocks_of(version, level), util.BitBuffer()
        data, pipeline = random_bytes(data_size(version, level)), f"qr({version},{level})"
        buffer.buffer = list(data)
        symbol = bytes(util.create_bytes(buffer, blocks))
        assert fecstream.encode(2 * data, pipeline, raw=True) == 2 * symbol
        errors = (blocks[0].total_count - blocks[0].data_count) // 2 * len(blocks)
        received = symbol + flipped(symbol, range(errors))
        decoded, report = fecstream.recover(received, pipeline, raw=True)
        assert (decoded, report.corrected_symbols) == (2 * data, errors)


def test_a_word_that_fails_loses_only_its_own_data():
    data = random_bytes(2 * 62)  # Each symbol has messages of 15, 15, 16 and 16 bytes.
    received = flipped(fecstream.encode(data, "qr(5,Q)", raw=True), range(134 + 2, 134 + 42, 4))
    decoded, report = fecstream.recover(received, "qr(5,Q)", raw=True)
    assert report.lost_ranges == [(92, 108)]
    assert decoded[:92] + decoded[108:] == data[:92] + data[108:]


def test_erasures_count_half():
    data = random_bytes(62)
    bits = np.unpackbits(np.frombuffer(fecstream.encode(data, "qr(5,Q)", raw=True), np.uint8))
    ratios = 1 - 2.0 * bits
    ratios[: 8 * 60] = 0  # 15 bytes of each word, which corrects 9 errors.
    assert fecstream.decode(ratios, "qr(5,Q)", raw=True, soft="float32") == data


@pytest.mark.parametrize(("version", "level"), [(1, "L"), (4, "H"), (5, "Q"), (7, "H")])
def test_the_longest_burst_is_what_analyze_says(version, level):
    pipeline, data = f"qr({version},{level})", random_bytes(data_size(version, level))
    coded, size = fecstream.encode(data, pipeline, raw=True), fecstream.analyze(pipeline).burst_bits

    def always_survives(length):
        starts = range(len(coded) - length + 1)
        received = b"".join(flipped(coded, range(at, at + length)) for at in starts)
        return fecstream.recover(received, pipeline, raw=True).report.status == "repaired"

    assert always_survives(size // 8 + 1)
    assert not always_survives(size // 8 + 2)


@pytest.mark.parametrize(
    ("text", "problem"),
    [("qr(0,L)", "from 1 to 40"), ("qr(41,L)", "from 1 to 40"), ("qr(1,X)", "L, M, Q or H")],
)
def test_impossible_symbols(text, problem):
    with pytest.raises(fecstream.PipelineError, match=problem):
        fecstream.Pipeline(text)
