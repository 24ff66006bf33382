"""Streams that come in their own time."""

import contextlib
import os
import pty
import select
import signal
import subprocess

import pytest

import fecstream
from support import FECSTREAM, GROUP, KIB, cli, damaged, eventually, random_bytes

LINES = [b"line %03d of the log\n" % number for number in range(200)]
LIVE = "-p", "live", "--flush-after", "20ms"


@pytest.fixture(params=["local", pytest.param("remote", marks=pytest.mark.slow)])
def where(request):
    remote = request.param == "remote"
    return ("--server", request.getfixturevalue("server").address) if remote else ()


@pytest.fixture(scope="module")
def sent():
    encoder = fecstream.Encoder("live")
    return [encoder.feed(line) + encoder.flush() for line in LINES] + [encoder.finish()]


@contextlib.contextmanager
def running(*arguments, **ends):
    ends = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | ends
    with subprocess.Popen([*FECSTREAM, *arguments], bufsize=0, **ends) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(file, is_enough):
    data, number = b"", file if isinstance(file, int) else file.fileno()
    while not is_enough(data):
        assert select.select([number], [], [], 120)[0], data
        part = os.read(number, 65536)
        assert part, data
        data += part
    return data


def test_what_the_preset_costs(sent):
    assert max(map(len, sent[:-1])) <= 750
    data = random_bytes(3_000_000)
    blob = fecstream.encode(data, "live")
    assert len(blob) <= 1.3 * len(data)
    assert fecstream.decode(damaged(blob, "bsc(1e-3)")) == data


def test_each_line_crosses_before_the_next_is_written(where):
    with (
        running("encode", *LIVE, *where) as encoder,
        running("decode", *where, stdin=encoder.stdout) as decoder,
    ):
        for line in LINES[:5]:
            encoder.stdin.write(line)
            assert read_until(decoder.stdout, lambda data: data.endswith(b"\n")) == line
        encoder.stdin.close()
        assert (encoder.wait(60), decoder.wait(60), decoder.stderr.read()) == (0, 0, b"")


def test_a_finished_group_does_not_wait_for_more_input():
    data = random_bytes(GROUP + 1)
    with (
        running("encode", "-T", "2") as encoder,
        running("decode", "-T", "2", stdin=encoder.stdout) as decoder,
    ):
        for start in range(0, len(data), 250_000):
            encoder.stdin.write(data[start : start + 250_000])
        assert read_until(decoder.stdout, lambda out: len(out) >= GROUP) == data[:GROUP]


@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
def test_an_interruption_writes_what_is_buffered_and_seals_nothing(tmp_path, number, where):
    out, data = tmp_path / "log.fec", random_bytes(2000 * KIB)
    with running("encode", "-p", "live", "--flush-after", "1000s", "-o", out, *where) as encoder:
        with open(encoder.stdin.fileno(), "wb", closefd=False) as pipe:
            pipe.write(data)
        eventually(lambda: out.exists() and out.stat().st_size > 2000 * KIB)
        encoder.send_signal(number)
        encoder.stdin.close()
        assert encoder.wait(60) == 128 + number
    recovered = fecstream.recover(out.read_bytes())
    assert (recovered.data, recovered.report.truncated) == (data, True)


@pytest.mark.parametrize("salvage", [(), ("--salvage",)])
def test_a_loss_is_told_at_once(sent, salvage, where):
    size = len(LINES[0])
    with running("decode", *salvage, *where) as decoder:
        decoder.stdin.write(b"".join(sent[:5] + sent[6:8]))
        message = read_until(decoder.stderr, lambda text: text.endswith(b"\n"))
        assert b"lost bytes [%d, %d)" % (5 * size, 6 * size) in message
        expected = b"".join(LINES[:5] + ([bytes(size), *LINES[6:8]] if salvage else []))
        assert read_until(decoder.stdout, lambda out: len(out) >= len(expected)) == expected
        decoder.stdin.close()
        assert (decoder.wait(60), decoder.stdout.read()) == (1, b"")


def test_a_late_start_writes_no_zeros_to_a_pipe(sent, tmp_path, where):
    late = b"".join(sent[100:])[500:]
    result = cli("decode", "--salvage", *where, input=late, expect=1)
    assert result.stdout == b"".join(LINES[101:])
    cli("decode", "--salvage", "-o", tmp_path / "log", *where, input=late, expect=1)
    assert (tmp_path / "log").read_bytes() == bytes(101 * len(LINES[0])) + result.stdout


def test_a_line_that_is_partly_cut_out_does_not_hold_up_the_next(sent):
    decoder = fecstream.Decoder(salvage=True)
    assert decoder.feed(sent[0] + sent[1][:200]) == LINES[0]
    assert decoder.feed(sent[2]) == bytes(len(LINES[1])) + LINES[2]


@pytest.mark.parametrize("pipeline", ["default", "live"])
def test_flushing_a_decoder_is_no_damage(pipeline, sent):
    data = random_bytes(GROUP + 5000) if pipeline == "default" else b"".join(LINES)
    blob = fecstream.encode(data) if pipeline == "default" else b"".join(sent)
    decoder = fecstream.Decoder()
    parts = [
        decoder.feed(blob[at : at + 1400]) + decoder.flush() for at in range(0, len(blob), 1400)
    ]
    assert b"".join(parts) + decoder.finish() == data
    assert (decoder.report.status, decoder.report) == ("clean", fecstream.recover(blob).report)


@pytest.mark.slow
def test_a_terminal_is_told_once_that_a_slow_input_waits():
    ours, theirs = pty.openpty()
    with running("encode", stderr=theirs, env=os.environ | {"TERM": "dumb"}) as encoder:
        encoder.stdin.write(LINES[0])
        shown = read_until(ours, lambda text: b"--flush-after" in text)
        encoder.stdin.write(LINES[1])
        encoder.stdin.close()
        assert encoder.wait(60) == 0
    os.write(theirs, b"end")
    shown += read_until(ours, lambda text: text.endswith(b"end"))
    os.close(ours), os.close(theirs)
    assert shown.count(b"--flush-after") == 1
