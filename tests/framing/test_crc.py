import binascii
import zlib

import pytest
from hypothesis import given, strategies as st

import fecstream
from fecstream_codecs import tables
from fecstream_codecs.framing.crc_model import catalogue
from support import flipped, random_bytes, shared


def bit_by_bit(data, width, poly, init, refin, refout, xorout):
    register = init
    for byte in data:
        for bit in range(8) if refin else range(7, -1, -1):
            feedback = register >> width - 1 ^ byte >> bit & 1
            register = register << 1 & 2**width - 1 ^ poly * feedback
    return (int(f"{register:0{width}b}"[::-1], 2) if refout else register) ^ xorout


def test_every_model_and_alias_gives_its_check_value():
    rows = tables.rows("crc.txt")
    assert len(rows) == 113
    for row in rows:
        for name in row[7:]:
            assert fecstream.crc(b"123456789", name.upper()) == int(row[6], 16), name


def test_the_table_is_the_published_catalogue():
    for model in shared("standards/crc-catalogue.json")["models"]:
        for name in model["name"], *model["aliases"]:
            assert fecstream.crc(b"123456789", name) == int(model["check"], 16)


def test_every_model_on_data_long_enough_to_fold():
    data = random_bytes(403)
    for m in set(catalogue().values()):
        expected = bit_by_bit(data, m.width, m.poly, m.init, m.refin, m.refout, m.xorout)
        assert fecstream.crc(data, m.name) == expected, m.name


@pytest.mark.parametrize("size", [*range(0, 20), 127, 128, 129, 255, 256, 383, 384, 100_001])
def test_agrees_with_the_standard_library(size):
    data = random_bytes(size)
    assert fecstream.crc(data, "crc32") == zlib.crc32(data)
    assert fecstream.crc(data, "xmodem") == binascii.crc_hqx(data, 0)


@given(st.integers(1, 128), st.randoms(), st.booleans(), st.booleans(), st.integers(0, 300))
def test_custom_parameters(width, random, refin, refout, size):
    poly, init, xorout = (random.getrandbits(width) for _ in range(3))
    text = (
        f"width={width},poly={poly | 1},init={init},refin={refin},refout={refout},xorout={xorout}"
    )
    data = random_bytes(size)
    assert fecstream.crc(data, text) == bit_by_bit(
        data, width, poly | 1, init, refin, refout, xorout
    )


@pytest.mark.parametrize(
    ("model", "stored"), [("modbus", "374b"), ("xmodem", "31c3"), ("crc-12/dect", "0f5b")]
)
def test_the_stage_stores_a_crc_in_its_usual_byte_order(model, stored):
    coded = fecstream.encode(b"123456789" * 2, f"crc({model},9)", raw=True)
    assert coded == (b"123456789" + bytes.fromhex(stored)) * 2


def test_the_stage_names_the_blocks_that_fail():
    coded = fecstream.encode(random_bytes(250), "crc(crc32c,100)", raw=True)
    report = fecstream.recover(flipped(coded, [0, 261]), "crc(crc32c,100)", raw=True).report
    assert report.lost_ranges == [(0, 100), (200, 250)]
    assert (report.blocks, report.uncorrectable_blocks) == (3, 2)
