import time

import pytest

from fecstream import Encoder, Pipeline, PipelineError
from fecstream_codecs import registry


def test_the_default_preset():
    assert str(Pipeline("default")) == "rs(255,223,depth=4096) | frame(4096,crc32c)"


@pytest.mark.parametrize(
    "text",
    [
        " RS ( 255 , 223 , DEPTH = 4 KiB )|FRAME(0x1000, CRC-32/ISCSI)\r\n",
        "\ufeffrs(k=223,n=255,m=8,poly=285,depth=4k) |\tframe",
        "Default",
    ],
)
def test_spelling_does_not_matter(text):
    assert Pipeline(text) == Pipeline()


@pytest.mark.parametrize(
    "text",
    [
        *(code.example for code in registry.listing().codes),
        *registry.PRESETS,
        "crc(size=9,width=5,poly=0x25,refin=true) | frame(width=16,poly=0x1021)",
    ],
)
def test_canonical_text_parses_to_itself(text):
    assert str(Pipeline(str(Pipeline(text)))) == str(Pipeline(text))


@pytest.mark.parametrize(
    ("text", "culprit", "reason"),
    [
        ("rss(255,223)", "rss", "did you mean 'rs'"),
        ("defualt", "defualt", "did you mean 'default'"),
        ("rs(255,223,dept=4)", "dept", "did you mean 'depth'"),
        ("crc(crc-16/modbsu,8)", "crc-16/modbsu", "did you mean 'crc-16/modbus'"),
        ("rs(256,248)", "256", "from 2 to 255 symbols"),
        ("rs(255, 255)", "255", "room for parity"),
        ("rs(255,223,poly=0x11b)", "0x11b", "not a primitive polynomial of degree 8; the nearest"),
        ("rs(255,223,poly=0x100)", "0x100", "not a primitive"),
        ("rs(255,223,step=3)", "3", "only 85 positions"),
        ("rs(255,223,basis=dual)", "dual", "poly=0x187"),
        ("rs(255,223,depth=1000000)", "1000000", "at most 263172"),
        ("rs(255,2.5)", "2.5", "whole number"),
        ("rs(255,-1)", "-1", "whole number"),
        ("rs(255)", "rs", "k is missing"),
        ("rs(255,223,k=1)", "k", "given twice"),
        ("rs(255,223", "", "expected ',' or ')'"),
        ("rs(255,223) rs", "rs", "expected '|'"),
        ("rs(255,223) |", "", "expected a name"),
        ("", "", "expected a name"),
        ("interleave(4)", "interleave", "needs a code before it"),
        ("default | crc(crc32,4)", "crc", "must be the last"),
        ("default(3)", "default", "takes no parameters"),
        ("crc(crc32)", "crc", "size is missing"),
        ("crc(crc32,4,init=1)", "1", "not both"),
        ("crc(size=4,width=8,poly=0x307)", "0x307", "does not fit"),
    ],
)
def test_an_error_points_at_the_wrong_token(text, culprit, reason):
    with pytest.raises(PipelineError) as caught:
        Pipeline(text)
    problem, quoted, underline = str(caught.value).split("\n")
    assert reason in problem
    assert quoted[underline.index("^") : len(underline)] == culprit


@pytest.mark.parametrize(
    "text",
    [
        "rs(255,1)|rs(255,1)",
        "rs(3,2)|" * 20 + "frame",
        "x" * 10**7,
        "rs(255,223,depth=" + "9" * 5000 + ")",
        "rs(255,223,poly=0x" + "f" * 5000 + ")",
        "rs(255,223,depth=250000)|rs(255,100)",
    ],
    ids=lambda text: text[:30],
)
def test_limits_refuse_quickly(text):
    started = time.process_time()
    with pytest.raises(PipelineError):
        Encoder(text)
    assert time.process_time() - started < 2


def test_errors_keep_control_characters_out_of_terminals():
    with pytest.raises(PipelineError) as caught:
        Pipeline("\x1b[31mrs")
    assert "\x1b" not in str(caught.value)
