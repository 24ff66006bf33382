"""ARQ in simulation, against its formulas."""

import json
import math

import pytest

from fecstream import simulate
from support import cli

CRC = "crc(crc32c,60)"


@pytest.mark.parametrize("retransmit", [0, 1, 4])
@pytest.mark.parametrize("p", [2e-4, 2e-3])
def test_a_crc_on_a_binary_symmetric_channel(p, retransmit):
    (point,) = simulate(CRC, f"bsc({p})", words=20_000, errors=0, retransmit=retransmit)
    fails = 1 - (1 - p) ** 512
    lost = fails ** (retransmit + 1)
    assert point.throughput == pytest.approx(480 / 512 * (1 - fails), rel=0.025)
    assert point.attempts == pytest.approx((1 - lost) / (1 - fails), rel=0.015)
    assert point.fer == pytest.approx(lost, abs=4 * math.sqrt(lost / 20_000))


def test_a_word_that_passes_wrongly_is_neither_sent_again_nor_delivered():
    (point,) = simulate("parity(8)", "bsc(0.05)", words=100_000, errors=0, retransmit=2)
    right, fails = 0.95**9, (1 - 0.9**9) / 2
    delivered = right * (1 + fails + fails**2)
    assert point.throughput == pytest.approx(8 / 9 * right, rel=0.01)
    assert point.attempts == pytest.approx(1 + fails + fails**2, rel=0.01)
    assert point.theory == pytest.approx(1 - delivered)
    assert point.fer == pytest.approx(1 - delivered, rel=0.04)


def test_both_together_beat_each_alone():
    def throughput(pipeline, retransmit):
        return simulate(pipeline, "bsc(0.003)", words=2000, retransmit=retransmit)[0].throughput

    both = throughput(f"{CRC} | bch(552,512)", 8)
    assert both > throughput(CRC, 8)
    assert both > throughput("bch(1023,513)", 0)


def test_a_container_is_sent_again_whole_and_pays_for_its_frames():
    clean, hopeless = simulate(
        "light", ["bsc(0)", "bsc(0.01)"], words=100, container=True, retransmit=2
    )
    assert 0.95 < clean.throughput < clean.rate
    assert (clean.attempts, hopeless.attempts, hopeless.throughput) == (1, 3, 0)


@pytest.mark.slow
def test_the_command():
    command = "simulate", CRC, "-c", "bsc(1e-3)", "--words", "1000", "--errors", "0", "--retransmit"
    (point,) = simulate(CRC, "bsc(1e-3)", words=1000, errors=0, retransmit=3)
    shown = json.loads(cli(*command, "3", "--json").stdout)
    assert (shown["throughput"], shown["attempts"]) == (point.throughput, point.attempts)
    assert f"{point.throughput:.4f}" in cli(*command, "3").stdout.decode()
    assert "from 0 to 1,000" in cli(*command, "-1", expect=2).messages
    with pytest.raises(ValueError, match="from 0 to 1,000"):
        simulate(CRC, "bsc(0)", retransmit=1001)


def test_the_plot_gains_the_throughput(tmp_path):
    matplotlib = pytest.importorskip("matplotlib")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        simulate(CRC, "bsc(1e-4:1e-2:x10)", words=100, retransmit=1, plot=tmp_path / "arq.svg")
    assert "Throughput" in (tmp_path / "arq.svg").read_text()
