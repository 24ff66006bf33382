import math

import pytest

from fecstream.links.addresses import read_key
from fecstream_codecs.base import quantities
from fecstream_codecs.base.text import decode_text
from fecstream_server.settings import load


@pytest.mark.parametrize(
    ("read", "expected", "spellings"),
    [
        (quantities.share, 0.05, ["5%", " 5 % ", "0.05", ".05", "5e-2", "5E0%"]),
        (quantities.seconds, 0.001, ["1ms", "1 MS", "1e-3s", ".001", "0.001 s"]),
        (quantities.seconds, math.inf, ["none", "OFF"]),
        (quantities.integer, 65536, ["64KiB", "64 kb", "64k", "0x10000", "0.0625MiB"]),
        (quantities.bits_a_second, 2.5e6, ["2.5Mbit", "2500 kbps", "2.5M"]),
    ],
)
def test_spellings(read, expected, spellings):
    assert [read(text) for text in spellings] == [expected] * len(spellings)


@pytest.mark.parametrize("text", ["", "nan", "-1s", "5 parsecs", "9" * 400])
def test_a_bad_time_says_what_is_expected(text):
    with pytest.raises(ValueError, match="expected a time"):
        quantities.seconds(text)


def test_the_server_takes_the_spellings_that_the_commands_do():
    settings = load({"max_work": "1e-3s", "client_share": "5 %"}, {})
    assert (settings.max_work, settings.client_share) == (0.001, 0.05)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_text_in_any_encoding(encoding, mark):
    assert decode_text(f"{mark}# café\r\n1 0\r0 1".encode(encoding)) == "# café\n1 0\n0 1"


def test_a_binary_key_that_starts_with_a_zero_stays_as_it_is(tmp_path):
    (path := tmp_path / "key").write_bytes(key := b"\0" + bytes(range(0x41, 0x60)))
    assert read_key(str(path)) == key
