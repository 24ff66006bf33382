import json
import runpy
import socket

import pytest

import fecstream
from fecstream_codecs.analysis.planning.estimation import ChannelTotals
from support import MIB, ROOT, cli, damaged, random_bytes


def test_analyze():
    facts = json.loads(cli("analyze", "hamming(7,4)", "-c", "bsc(0.01)", "--json").stdout)
    assert (facts["n"], facts["k"], facts["d_min"]) == (7, 4, 3)
    assert facts["weights"] == [1, 0, 0, 7, 7, 0, 0, 1]
    assert (facts["bounds"]["singleton"], round(facts["capacity"], 3)) == (4, 0.919)
    text = cli("analyze", "bch(1023,923)", "-c", "bsc(1e-3)").stdout.decode()
    assert "at least 21, at most" in text
    assert "(upper bound)" in text
    assert "2^923 words" in text


def test_simulate(tmp_path):
    pytest.importorskip("matplotlib")
    plot = tmp_path / "$x^{.png"
    arguments = "simulate", "repeat(3)", "-c", "bsc(0.1)", "awgn(1:2:1)", "--words", "500"
    result = cli(*arguments, "--plot", plot, "--json")
    points = [json.loads(line) for line in result.stdout.splitlines()]
    assert [point["channel"] for point in points] == ["bsc(0.1)", "awgn(1)", "awgn(2)"]
    assert all(point["fer"] == point["word_errors"] / 500 == point["ber"] for point in points)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "use -f" in cli(*arguments, "--plot", plot, expect=2).messages


def test_plan():
    blob = damaged(fecstream.encode(random_bytes(MIB)), "bsc(1e-3)")
    best = json.loads(cli("plan", "--from", "-", "--loss", "1e-6", "--json", input=blob).stdout)
    assert best["channel"].startswith("bsc(0.001")
    assert 0 < best["loss"] <= 1e-6 < best["overhead"]
    assert b"rules out" in cli("plan", "-c", "bsc(0.5)", expect=1).stdout


def test_sources_that_show_no_channel(tmp_path):
    (tmp_path / "plain").write_bytes(random_bytes(1000))
    with pytest.raises(fecstream.FormatError, match="not a fecstream container"):
        fecstream.plan(source=tmp_path / "plain")
    with socket.socket() as bound_but_deaf:
        bound_but_deaf.bind(("127.0.0.1", 0))
        with pytest.raises(fecstream.FecError, match=r"cannot read .*refused"):
            fecstream.plan(source=f"http://127.0.0.1:{bound_but_deaf.getsockname()[1]}")


@pytest.mark.slow
def test_the_figures_of_the_manual(tmp_path):
    pytest.importorskip("matplotlib")
    script = runpy.run_path(str(ROOT / "docs" / "figures" / "redraw.py"))
    assert set(script["FIGURES"]) == {path.name for path in ROOT.glob("docs/figures/*.png")}
    figure = script["Figure"]()
    script["ldpc_against_algebraic_codes"](figure, bits=20_000)
    (axes,) = figure.axes
    places = {text.get_text(): text.xy for text in axes.texts}
    assert places["LDPC"] == (0.5, 1 / 20_000)
    assert places["bch(63,30)"][1] > 0.01
    script["save"](*script["FIGURES"]["bounds.png"], tmp_path / "bounds.png")
    assert (tmp_path / "bounds.png").read_bytes().startswith(b"\x89PNG")


def test_a_burst_is_given_with_its_unit():
    assert b"at least 524,281 bits in raw mode (lower bound)" in cli("analyze", "default").stdout


def test_the_evidence_for_a_plan_is_in_plain_words():
    totals = ChannelTotals(size=MIB, groups=1, compared_bytes=MIB, wrong_bytes=1, wrong_bits=1)
    totals.add(ChannelTotals(holes=2, hole_bytes=900, holed_size=MIB, longest_hole=500))
    totals.add(ChannelTotals(slips=3, slipped_size=MIB, slipped_frames=255, largest_slip=1))
    assert totals.estimate().evidence == [
        "1,048,576 bytes in 1 group",
        "1 wrong bit in 1 of 1,048,576 bytes compared",
        "2 holes of up to 500 bytes",
        "3 slips of 1 byte",
    ]
    totals.bit_error_rate = 1e-5
    noise = totals.estimate().evidence[1]
    assert noise.endswith("times the mean rate, so the plan is made for that group")
