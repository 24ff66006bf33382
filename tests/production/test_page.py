"""The live page, in a real browser."""

import functools
import json
import os
import re
import signal
import subprocess

import pytest

import fecstream
from fecstream_server.monitoring import port as monitor
from lossy import numbered, receiving
from serving import server_here
from support import FECSTREAM, GROUP, KIB, eventually, fetch, flipped, overwritten, random_bytes


@pytest.fixture
def browse(run, tmp_path):
    """Gives the page as its script left it."""

    def load(address, scheme="http"):
        flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
        flags += " disable-component-update disable-sync no-proxy-server enable-logging=stderr"
        flags += " virtual-time-budget=1500 dump-dom" + " no-sandbox" * (os.geteuid() == 0)
        profile = f"--user-data-dir={tmp_path}/profile"
        said = run("chromium", *(f"--{f}" for f in flags.split()), profile, f"{scheme}://{address}")
        # Script errors show here, as does anything that the page would load from elsewhere.
        assert ":CONSOLE" not in said
        return said

    return load


def figure(page, name):
    return re.search(rf'id="{name}"[^>]*>([^<]*)<', page)[1]


def latest(address):
    return json.loads(fetch(address, "/status.json"))["samples"][-1]


def test_the_figures_are_those_of_the_traffic(browse):
    blob = fecstream.encode(random_bytes(GROUP))
    with server_here() as server, fecstream.Client(server.address) as client:
        assert figure(browse(server.metrics_address), "verdict") == "Waiting for the first call"
        client.decode(flipped(blob, range(10_000, 10_037)))
        client.recover(overwritten(blob, 100 * KIB, bytes(300 * KIB)))
        eventually(lambda: latest(server.metrics_address)["calls"] == 2)
        page = browse(server.metrics_address)
    names = "corrected", "uncorrectable", "lost", "margin", "errors", "calls"
    expected = "37", "4,096", "1 group lost", "0%", "1", "of 2 calls"
    assert tuple(figure(page, name) for name in names) == expected
    assert figure(page, "verdict") == "Data was lost in the last minute"
    assert '<tr class="red"><td>other</td><td>default</td><td>0%</td>' in page


def test_an_old_loss_is_counted_but_no_longer_red(browse, monkeypatch):
    monkeypatch.setattr(monitor, "_SAMPLES", 3)  # So that the page's minute is two seconds.
    with server_here() as server, fecstream.Client(server.address) as client:
        client.recover(fecstream.encode(random_bytes(GROUP))[: 100 * KIB])
        history = functools.partial(fetch, server.metrics_address, "/status.json")
        eventually(lambda: json.loads(history())["samples"][0]["calls"])
        page = browse(server.metrics_address)
    assert 'id="verdict" role="status" class="green"' in page
    assert "nothing lost in the last minute (1 loss before)" in figure(page, "verdict")


def test_demo_watch_gives_every_chart_something_to_draw(browse, start):
    demo = start(*FECSTREAM, "demo", "--watch", stdout=subprocess.PIPE, text=True)
    line = next(line for line in demo.stdout if line.startswith("Watch at"))
    address = re.search(r"127\.0\.0\.1:\d+", line)[0]
    eventually(lambda: latest(address)["calls"] > 20)
    page = browse(address)
    charts = re.findall(r"<svg.*?</svg>", page)
    assert len(charts) == 9
    assert all(re.search(r'd="M[\d. ]+h0L', chart) for chart in charts)
    assert "NaN" not in page
    assert figure(page, "verdict") == "Repairing damage; nothing lost"
    demo.send_signal(signal.SIGINT)
    assert demo.wait(10) == 0


def test_a_receivers_page_shows_what_was_lost_before_and_after_repair(browse):
    sender = fecstream.PacketEncoder(delay=1)
    packets = [packet for message in numbered(39) for packet in sender.feed(message, 0)]
    with receiving("--metrics", "127.0.0.1:0", "--idle", "none") as receiver:
        address = re.search(r"http://(\S+)/", receiver.messages)[1]
        assert figure(browse(address), "verdict") == "Waiting for the first packet"
        receiver.inject(packets[2:] + sender.flush() + sender.heartbeat())
        eventually(lambda: latest(address)["intact_packets"] == 48)
        page = browse(address)
    names = "dropped", "unrepaired", "messages", "verdict"
    expected = "4%", "0%", "0 of 39 messages", "Repairing damage; nothing lost"
    assert tuple(figure(page, name) for name in names) == expected
    assert (len(re.findall("<svg", page)), "NaN" in page) == (3, False)


MEASURE_CHARTS = """<script>
const offsets = new Set();
for (let width = 380; width <= 1400; width += 20) {
  document.body.style.width = `${width}px`;
  for (const chart of document.querySelectorAll("#charts svg")) {
    const [inner, outer] = [chart, chart.parentNode].map((box) => box.getBoundingClientRect());
    offsets.add(Math.round(inner.top - outer.top));
  }
}
document.getElementById("verdict").textContent = offsets.size;
</script>"""


def test_no_legend_pushes_its_chart_out_of_line(browse, tmp_path):
    with receiving("--metrics", "127.0.0.1:0", "--idle", "none") as receiver:
        address = re.search(r"http://(\S+)/", receiver.messages)[1]
        body = re.search(r"(?s)<body.*</body>", browse(address))[0]
        style = fetch(address, "/page.css")
    copy = tmp_path / "copy.html"
    head = f'<!doctype html><meta charset="utf-8"><style>{style}</style>'
    copy.write_text(head + body + MEASURE_CHARTS)
    assert figure(browse(copy, "file"), "verdict") == "1"
