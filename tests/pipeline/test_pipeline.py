import time

import pytest

import fecstream
from fecstream import Encoder, Pipeline, PipelineError
from fecstream_codecs.pipeline import registry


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
        ("hamming(8,5)", "8", "nearest code is hamming(9,5)"),
        ("secded(71,64)", "71", "nearest code is secded(72,64)"),
        ("hamming(9,4,form=positional)", "9", "nearest code is hamming(7,4)"),
        ("golay(25,12)", "25", "only golay(23,12) and golay(24,12)"),
        ("cyclic(7,4,g=0x9)", "0x9", "does not divide x^7 + 1; try cyclic(7,4) with g=0xb or 0xd"),
        ("cyclic(7,2)", "cyclic", "try cyclic(7,3) with g=0x17 or 0x1d"),
        ("cyclic(63,30,g=x^33+1)", "x^33+1", "does not divide"),
        ("bch(127,93)", "93", "nearest are bch(127,92) for t = 5 and bch(127,99) for t = 4"),
        ("bch(127,92,m=6)", "127", "at most 63 bits"),
        ("rs(20,10,m=4)", "20", "needs m=5"),
        ("rs(4000,2000,m=12)", "2000", "limit is 1024 parity symbols"),
        ("linear(g=110;110)", "110;110", "only 1 of its 2 rows"),
        ("linear(g=110;11)", "110;11", "row 2 has 2 entries"),
        ("linear(h=10;01)", "10;01", "rank is 2"),
        ("linear(g=" + "1" * 30 + ")", "linear", "table of 2^29 syndromes is past the limit"),
        ("linear(h=No Such.txt)", "No Such.txt", "No such file"),
        ("forney(255,1000)", "1000", "at most 64"),
        ("ldpc(wifi,1944,970)", "1944", "nearest are ldpc(wifi,1944,972)"),
        ("ldpc(nr,1000,990)", "1000", "at least 1045"),
        ("ldpc(nr,1000,500,z=17)", "17", "nearest is 16"),
        ("ldpc(regular,40,30)", "30", "too few to avoid 4-cycles"),
        ("ldpc(wifi,648,324,seed=1)", "1", "only for regular and irregular"),
        ("ldpc(nr,300,100,decoder=bit-flip)", "bit-flip", "unsent bits"),
        ("conv(171,138)", "138", "octal"),
        ("conv(6,5)", "6", "share a factor"),
        ("conv(171,133,puncture=1001)", "1001", "more bits than steps"),
        ("turbo(1000)", "1000", "nearest are 992 and 1008"),
        ("polar(1000,500)", "1000", "nearest is 1024"),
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
        "linear(g=" + "[" * 500_000 + ")",
        "linear(h=65536x65536:gaps:aa)",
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


@pytest.mark.parametrize("framing", ["", " | frame(256)"])
def test_a_container_takes_sixteen_stages(framing):
    stages = " | ".join(["crc(crc32c,100)"] * 16)
    assert fecstream.decode(fecstream.encode(b"data", stages + framing)) == b"data"
    with pytest.raises(fecstream.PipelineError, match="at most 16 stages"):
        fecstream.Pipeline(f"nrzm | {stages}{framing}")
