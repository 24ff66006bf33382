"""Frames through the command, the clients and the wire."""

import asyncio
import json
import signal as signals
import subprocess

import numpy as np
import pytest

import fecstream
from radio import CCSDS_PERIOD, demodulated, noise, pieces, received, signal
from support import FECSTREAM, cli, eventually, flipped, random_bytes, started_server

DECODE = "decode", "--raw", "--soft", "int8", "-p", "ccsds-tm"
FRAMES = pieces(random_bytes(223 * 5), 223)
SURVIVORS = b"".join(FRAMES[:2] + FRAMES[3:])


@pytest.fixture(scope="module")
def faded():
    symbols = demodulated(signal(b"".join(FRAMES), "ccsds-tm"), 3)
    symbols[2 * CCSDS_PERIOD + 500 :][:2000] = 0
    return np.concatenate((noise(1001), symbols, noise(9000)))


@pytest.mark.parametrize("remote", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_command_keeps_the_good_frames(tmp_path, faded, server, remote):
    faded.tofile(tmp_path / "pass.s8")
    command = *DECODE, "pass.s8", "-o", "frames", *("--server", server.address) * remote
    result = cli(*command, "--json", "--frame-log", "log", cwd=tmp_path, expect=1)
    assert (tmp_path / "frames").read_bytes() == SURVIVORS
    assert f"frame at symbol {1001 + 2 * CCSDS_PERIOD:,} failed" in result.messages
    counts = {"clean": 0, "repaired": 4, "lost": 1, "lock_losses": 1}
    assert json.loads(result.stdout)["reception"] == counts
    log = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    assert [(line["offset"], line["status"], line["size"]) for line in log] == [
        (frame.offset, frame.status, len(frame.data)) for frame in received(faded, "ccsds-tm")
    ]
    assert "already exists" in cli(*command, cwd=tmp_path, expect=2).messages


@pytest.mark.slow
def test_exit_statuses(tmp_path, faded):
    assert cli(*DECODE, input=faded[:9000].tobytes()).stdout == FRAMES[0]
    result = cli(*DECODE, "-o", tmp_path / "none", input=noise(9000).tobytes(), expect=1)
    assert ("found no frame" in result.messages, (tmp_path / "none").read_bytes()) == (True, b"")
    faded.tofile(path := tmp_path / "pass.s8")
    assert "both the input" in cli(*DECODE, path, "-o", path, "-f", expect=2).messages
    assert path.stat().st_size == len(faded)


@pytest.mark.slow
def test_a_live_pass_is_on_disk_as_it_comes_and_survives_an_interrupt(tmp_path, faded):
    out = tmp_path / "frames"
    command = [*FECSTREAM, *DECODE, "-o", out]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(faded.tobytes())
        process.stdin.flush()
        eventually(lambda: out.exists() and out.read_bytes() == SURVIVORS)
        process.send_signal(signals.SIGINT)
        assert b"stopped: 1 of 5 frames failed, 4 good" in process.stderr.read()
    assert out.read_bytes() == SURVIVORS


@pytest.mark.parametrize("soft", [None, "int8", "int16", "uint8", "float32", "bits"])
def test_invert(soft):
    from fecstream.cli.frames import inverted

    data = random_bytes(300)
    wrong_way = -signal(data, "conv(17,15)")
    values = {
        None: np.packbits(wrong_way < 0),
        "int8": np.where(wrong_way < 0, -128, 127).astype(np.int8),
        "int16": np.where(wrong_way < 0, -32768, 256).astype("<i2"),
        "uint8": np.where(wrong_way < 0, 255, 0).astype(np.uint8),
        "float32": wrong_way,
        "bits": wrong_way < 0,
    }[soft].tobytes()
    righted = b"".join(map(bytes, inverted(pieces(values, 101), soft)))
    assert fecstream.decode(righted, "conv(17,15)", raw=True, soft=soft) == data
    if soft == "int8":
        flags = "--raw", "-p", "conv(17,15)", "--soft", soft, "--invert"
        assert cli("decode", *flags, input=values).stdout == data


def test_the_clients_give_what_the_engine_does(server, client, faded):
    local = fecstream.frames(faded, "ccsds-tm", soft="int8")
    expected = list(local)
    with server.rises() as rise:
        remote = client.frames(pieces(faded, 3000), "ccsds-tm", soft="int8")
        assert list(remote) == expected
    assert (remote.report.reception, remote.report.codes) == (
        local.report.reception,
        local.report.codes,
    )
    assert rise['fecstream_receiver_frames_total{outcome="repaired"}'] == 4
    assert rise['fecstream_receiver_frames_total{outcome="lost"}'] == 1
    assert rise["fecstream_receiver_lock_losses_total"] == 1
    unsigned = (128 - faded.astype(int)).astype(np.uint8)
    assert list(client.frames(unsigned, "ccsds-tm", soft="uint8")) == expected
    wide = faded.astype(np.int16) * 256
    assert list(client.frames(wide, "ccsds-tm", soft="int16")) == received(
        wide, "ccsds-tm", "int16"
    )
    with pytest.raises(fecstream.PipelineError, match="sync stage"):
        list(client.frames(faded, "ccsds", soft="int8"))

    async def listen():
        async with fecstream.AsyncClient(server.address) as connection:
            return [frame async for frame in connection.frames([faded], "ccsds-tm", soft="int8")]

    assert asyncio.run(listen()) == expected


@pytest.mark.slow
def test_a_receiver_that_the_operator_has_named(tmp_path, faded):
    (tmp_path / "server.toml").write_text('[pipelines]\ncubesat = "ccsds-tm"\n')
    with started_server("--config", tmp_path / "server.toml") as server:
        flags = "-p", "cubesat", "--server", server.address, "-o", tmp_path / "frames"
        cli(*DECODE[:-2], *flags, input=faded.tobytes(), expect=1)
    assert (tmp_path / "frames").read_bytes() == SURVIVORS


POCSAG, BARE = "bch(32,21,extended=true) | sync(0x7cd215d8,size=64)", "sync(0x7cd215d8,size=64)"
BATCHES = b"\xff" * 84


@pytest.fixture(scope="module")
def one_bad_word():
    return flipped(fecstream.encode(BATCHES, POCSAG, raw=True), [4], 0x07)


@pytest.mark.parametrize("pipeline", [POCSAG, BARE])
def test_what_is_known_of_a_frame_crosses_the_wire(client, one_bad_word, pipeline):
    def facts(codec):
        stream = codec.frames(one_bad_word, pipeline)
        return [(f, f.checked, f.salvaged, f.erasures) for f in stream], +stream.report.reception

    assert facts(client) == facts(fecstream)


@pytest.mark.slow
def test_the_command_salvages_words_only_if_asked(tmp_path, one_bad_word):
    command = "decode", "--raw", "-p", POCSAG
    result = cli(*command, input=one_bad_word, expect=1)
    assert (result.stdout, "--salvage keeps 315 of" in result.messages) == (BATCHES[42:], True)
    flags = "--salvage", "--frame-log", tmp_path / "log"
    assert cli(*command, *flags, input=one_bad_word, expect=1).stdout == b"\0\0\7" + BATCHES[3:]
    lost, whole = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert (lost["lost_bits"], lost["size"], whole["checked"]) == ([[0, 21]], 42, True)


@pytest.mark.slow
@pytest.mark.parametrize("remote", [False, True])
def test_flush_after_releases_a_burst_that_silence_follows(tmp_path, server, remote):
    out = tmp_path / "frames"
    flags = "-o", out, "--flush-after", "50ms", *("--server", server.address) * remote
    with subprocess.Popen([*FECSTREAM, *DECODE, *flags], stdin=subprocess.PIPE) as process:
        for count, frame in enumerate(FRAMES[:2], 1):
            process.stdin.write(np.append(noise(777), demodulated(signal(frame, "ccsds-tm"))).data)
            process.stdin.flush()
            eventually(lambda n=count: out.exists() and out.read_bytes() == b"".join(FRAMES[:n]))
    assert process.returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sent", "tried", "hint"),
    [
        ("ccsds-tm(depth=5)", "ccsds", "use ccsds-tm(depth=5)"),
        ("voyager-tm", "voyager", "use voyager-tm"),
        ("ccsds-tm(conv=false)", "rs(255,223)", "use a pipeline with a sync stage"),
        ("ccsds-tm(scramble=long)", "ccsds-tm", "ccsds-tm(scramble=long)"),
    ],
)
def test_the_wrong_pipeline_gets_a_hint_that_helps(sent, tried, hint):
    symbols = np.append(noise(1001), demodulated(signal(random_bytes(4000), sent), 5))
    messages = cli(*DECODE[:-1], tried, input=symbols.tobytes(), expect=1).messages
    assert (hint in messages, "--salvage" in messages) == (True, False)
