"""`dvb-ts` beside GNU Radio's coders, and with a real video."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest

import fecstream
from radio import DVB_RATES, demodulated, good, packets, received, signal
from support import cli, need

# Debian's GNU Radio belongs to Debian's Python. DVB-T's coders are those of DVB-S.
SYSTEM_PYTHON = "/usr/bin/python3"
FLOWGRAPH = """
import sys
from gnuradio import blocks, dtv, gr

data = list(sys.stdin.buffer.read())
for rate in dtv.C1_2, dtv.C2_3, dtv.C3_4, dtv.C5_6, dtv.C7_8:
    graph, sink = gr.top_block(), blocks.vector_sink_b(1512)
    graph.connect(
        blocks.vector_source_b(data),
        dtv.dvbt_energy_dispersal(1),
        dtv.dvbt_reed_solomon_enc(2, 8, 0x11D, 255, 239, 8, 51, 8),
        dtv.dvbt_convolutional_interleaver(136, 12, 17),
        dtv.dvbt_inner_coder(1, 1512, dtv.MOD_QPSK, dtv.NH, rate),
        sink,
    )
    graph.run()
    print("coded", bytes(sink.data()).hex(), flush=True)
"""


@pytest.mark.slow
def test_bit_exact_with_gnu_radio():
    probe = [SYSTEM_PYTHON, "-I", "-c", "import gnuradio.dtv"]
    present = (
        shutil.which(SYSTEM_PYTHON) and not subprocess.run(probe, capture_output=True).returncode
    )
    need(present, "Debian's gnuradio")
    stream = packets(160)
    output = subprocess.run(
        [SYSTEM_PYTHON, "-I", "-c", FLOWGRAPH],
        input=b"".join(stream),
        capture_output=True,
        check=True,
        timeout=120,
    ).stdout
    for rate, line in zip(DVB_RATES, re.findall(rb"coded (\w+)", output), strict=True):
        pairs = np.frombuffer(bytes.fromhex(line.decode()), np.uint8)
        theirs = np.unpackbits(pairs[:, None], axis=1)[:, 6:].reshape(-1)
        ours = signal(b"".join(stream), f"dvb-ts(rate={rate})") < 0
        assert np.array_equal(ours[: len(theirs)], theirs)
        found = good(received(theirs, f"dvb-ts(rate={rate})", "bits"))
        assert found == stream[: max(100, len(found))]


@pytest.mark.slow
def test_ffprobe_reads_a_video_that_crossed_a_noisy_channel(tmp_path):
    need(shutil.which("ffprobe"), "Debian's ffmpeg")
    source = "-f", "lavfi", "-i", "testsrc=duration=2:size=320x240:rate=25"
    subprocess.run(["ffmpeg", "-v", "error", *source, tmp_path / "in.ts"], check=True, timeout=120)
    video, pipeline = (tmp_path / "in.ts").read_bytes(), "dvb-ts(rate=3/4)"
    symbols = -demodulated(signal(video, pipeline), 3.5)
    cli(
        "decode",
        "--raw",
        "--soft",
        "int8",
        "-p",
        pipeline,
        "-o",
        tmp_path / "out.ts",
        input=symbols.tobytes(),
    )
    assert (tmp_path / "out.ts").read_bytes() == video
    assert (
        fecstream.recover(symbols, pipeline, raw=True, soft="int8")
        .report.codes["rs"]
        .corrected_blocks
    )
    counting = "-count_frames", "-show_streams", "-of", "json"
    probed = subprocess.run(
        ["ffprobe", "-v", "error", *counting, tmp_path / "out.ts"], capture_output=True, timeout=120
    )
    assert (json.loads(probed.stdout)["streams"][0]["nb_read_frames"], probed.stderr) == ("50", b"")
