"""The live page, in a real browser, against real servers. Each headline is seen at both widths.

To look at them, name a folder in FECSTREAM_SCREENSHOTS.
"""

import contextlib
import json
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import pytest

import fecstream
from browsing import PHONE, LivePage, chromium, expect
from fecstream_proto import fec_pb2 as pb, fec_pb2_grpc
from fecstream_server.monitoring import port
from lossy import dropping, numbered, receiving, transmit
from serving import OpenStream, connect, free_port, refusal, server_here
from support import (
    FECSTREAM,
    GROUP,
    KIB,
    damaged,
    eventually,
    fetch,
    flipped,
    overwritten,
    random_bytes,
    started_server,
)

LOSING = "Data was lost in the last minute"
TIME = r"\d\d:\d\d:\d\d"
HOSTILE = "<img src=x onerror=alert(1)>" + "/a-long-name" * 8


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def browse(browser, monkeypatch):
    monkeypatch.setattr(port, "_PAGE_PERIOD", 0)  # Servers in this process wait for no page.
    pages = []

    def open_page(address, **options):
        pages.append(LivePage(browser.new_page(**options), address))
        return pages[-1]

    yield open_page
    for page in pages:
        page.tab.close()
    assert [complaint for page in pages for complaint in page.complaints] == []


@pytest.fixture
def skip_ahead(monkeypatch):
    """Moves on the clock of a server in this process."""

    def skip(server, seconds):
        now, before = time.time, time.time()
        eventually(lambda: status_of(server.metrics_address)["samples"][-1]["time"] > before)
        monkeypatch.setattr(time, "time", lambda: now() + seconds)

    return skip


@pytest.fixture
def named(tmp_path):
    """A server with the clients north and south, whose tokens are their initials."""
    (tokens := tmp_path / "tokens").write_text("north = n\nsouth = s")
    with (
        server_here(token_file=tokens) as server,
        fecstream.Client(server.address, token="n") as server.north,
        fecstream.Client(server.address, token="s") as server.south,
    ):
        yield server


@pytest.fixture(scope="module")
def blob():
    return fecstream.encode(random_bytes(GROUP))


def status_of(address):
    return json.loads(fetch(address, "/status.json"))


def holed(blob):
    return overwritten(blob, 100 * KIB, bytes(300 * KIB))


def nearly_lost():
    """15 wrong bytes in its one codeword, of the 16 that can be corrected."""
    return flipped(fecstream.encode(bytes(223), "rs(255,223)", raw=True), range(15))


def test_from_idle_through_damage_to_a_loss_that_is_not_forgotten(browse, named, blob, skip_ahead):
    page = browse(named.metrics_address)
    page.leads_with("Ready, and waiting for the first call", "blue")
    assert page.text("#command").endswith(f"--server {named.address} --token-file TOKEN_FILE")
    assert page.tab.locator("canvas").count() == 0

    named.north.encode(b"only encoded")
    page.leads_with("Ready; nothing has been decoded yet", "blue")
    named.north.decode(blob)
    page.leads_with("No recent damage; nothing lost", "green")
    assert page.answers() == ["No", "Nobody's", "Never", "Margin 100%"]

    named.north.decode(flipped(blob, range(10_000, 10_037)))
    page.leads_with("Repairing damage; nothing lost", "green")
    assert (page.text("#corrected"), page.text("#margin")) == ("37", "Margin ≥ 96%")

    named.north.decode(nearly_lost(), "rs(255,223)", raw=True)
    page.leads_with("Damage is close to what the code can repair", "amber")
    assert page.text("#margin") == "Margin ≥ 6%"

    stub = fec_pb2_grpc.FecServiceStub(connect(named.address))
    metadata = ("authorization", "Bearer s"), ("x-request-id", HOSTILE)
    refusal(
        lambda: stub.DecodeMessage(pb.DecodeMessageRequest(data=holed(blob)), metadata=metadata)
    )
    page.leads_with(LOSING, "red")
    lost, whose, when, margin = page.answers()
    assert (lost, whose, bool(re.fullmatch(TIME, when)), margin) == (
        "Yes",
        "south",
        True,
        "Margin 0%",
    )
    loss, miss = page.rows("incidents")
    assert (loss["Client"], loss["Pipeline"], loss["Request id"]) == ("south", "default", HOSTILE)
    assert loss["What"].startswith("Lost 1 group")
    assert miss["What"].startswith("Near miss, margin ≥ 6%")

    page.tab.evaluate("""() => {
      const text = document.getElementById("detail").firstChild;
      const at = text.data.indexOf("south");
      getSelection().setBaseAndExtent(text, at, text, at + 5);
    }""")
    skip_ahead(named, 6 * 60)
    named.north.decode(blob)
    page.leads_with("Data was lost earlier", "amber")
    page.shows("#detail", f"{when} (6 min ago), by client south, pipeline default")
    assert page.answers() == ["Yes", "south", when, "Margin 100%"]
    assert page.tab.evaluate("getSelection().toString()") == "south"
    first = page.rows("sources")[0]
    assert (first["Client"], first["Margin"], first["Last seen"]) == ("south", "0%", "6 min ago")


def test_the_command_of_the_idle_page_works_and_a_quiet_client_keeps_its_figures(
    browse, skip_ahead
):
    with server_here() as server:
        page = browse(server.metrics_address, permissions=["clipboard-read", "clipboard-write"])
        page.tab.click("#copy")
        page.shows("#copy", "Copied")
        command = page.tab.evaluate("navigator.clipboard.readText()")
        path = {"PATH": f"{Path(FECSTREAM[0]).parent}{os.pathsep}{os.environ['PATH']}"}
        assert subprocess.check_output(command, shell=True, env=os.environ | path) == b"hello\n"
        page.shows("#verdict", "No recent damage")
        skip_ahead(server, 120)
        page.leads_with("Idle; nothing lost", "green")
        (row,) = page.rows("sources")
        assert (row["Margin"], row["Blocks corrected"]) == ("100%", "0%")
        assert row["Last seen"] == "2 min ago"


def test_refusals(browse, named, blob):
    page = browse(named.metrics_address, color_scheme="dark")
    stranger = fecstream.Client(named.address, token="wrong")
    with stranger, pytest.raises(fecstream.FecError):
        stranger.decode(blob)
    page.leads_with("New calls are being refused", "red")
    page.shows("#detail", "1 of 1 call in the last minute, for a wrong or missing token")
    named.north.decode(blob)
    page.leads_with("Some calls were refused", "amber")
    assert page.tab.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(18, 21, 27)"


def test_a_hidden_tab_whose_timers_are_held_still_shows_a_loss(browse, named, blob):
    page = browse(named.metrics_address)
    page.tab.add_init_script("""
      Object.defineProperty(document, "hidden", { value: true });
      window.setTimeout = window.setInterval = () => {};""")
    page.tab.reload()
    page.shows("#verdict", "Ready")
    named.south.recover(holed(blob))
    expect(page.tab).to_have_title(f"{LOSING} · fecstream")


def test_the_figures_agree_with_the_headline(browse, named, blob):
    page = browse(named.metrics_address)
    with pytest.raises(fecstream.FormatError):
        named.north.decode(bytes(len(blob)))
    page.leads_with("Some input was unrecognised, and may be lost data", "amber")
    assert page.answers()[:2] == ["Perhaps", "north"]

    disc = fecstream.encode(random_bytes(100 * KIB), "cd")
    assert named.north.recover(overwritten(disc, 50 * KIB, bytes(200))).report.uncorrectable_blocks
    page.shows("#uncorrectable + dd", "the outer code repaired")

    named.south.recover(blob[:40])
    page.leads_with(LOSING, "red")
    assert page.answers()[:2] == ["Yes", "south"]
    assert not re.search(r"\b0 (groups|uncorrectable)", page.text("body"))


def test_a_container_that_noise_has_destroyed_is_never_called_fine(browse, named, blob):
    with contextlib.suppress(fecstream.FormatError):
        named.south.recover(damaged(blob, "bsc(0.2)"))
    page = browse(named.metrics_address)
    page.leads_with(LOSING, "red")
    page.shows("#lost + dd", "1 cut or wiped stretch")


def test_each_client_on_a_link_has_a_row(browse, named):
    packets = [p for _, p in transmit(fecstream.PacketEncoder(loss=0.2), numbered(4000), 0.001)]
    for client, loss in (named.north, 0.006), (named.south, 0.1):
        assert len(list(client.decode_packets(dropping(packets, loss)))) == 4000
    page = browse(named.metrics_address)
    page.leads_with("Repairing damage; nothing lost", "green")
    rows = page.rows("sources")
    assert [row["Client"] for row in rows] == ["south", "north"]
    shares = [float(row["Dropped before repair"].rstrip("%")) / 100 for row in rows]
    dropped = [1 - len(dropping(packets, loss)) / len(packets) for loss in (0.1, 0.006)]
    assert shares == pytest.approx(dropped, rel=0.05)
    assert page.text("#margin") == f"{rows[0]['Dropped before repair']} dropped"


def test_a_selection_stays_and_only_changes_are_announced(browse, named, blob):
    named.north.decode(flipped(blob, [10_000]))
    named.south.decode(blob)
    page = browse(named.metrics_address)
    page.tab.locator("#sources bdi", has_text="south").select_text()
    page.tab.evaluate("""() => {
      window.said = [];
      for (const region of document.querySelectorAll("[role=status], [role=alert], [aria-live]")) {
        new MutationObserver(() => said.push(region.textContent))
          .observe(region, { childList: true, characterData: true, subtree: true });
      }
    }""")
    page.redrawn()
    named.south.recover(holed(blob))  # Which moves its row to the top.
    page.shows("#verdict", LOSING)
    page.redrawn()
    assert page.rows("sources")[0]["Client"] == "south"
    assert page.tab.evaluate("[getSelection().toString(), said]") == ["south", [LOSING]]

    page.tab.set_viewport_size({"width": PHONE, "height": 800})
    heard = page.tab.locator("main").aria_snapshot()
    assert 'columnheader "Client"' in heard
    assert re.search(rf"Since {TIME}, all was from 0 to [\d.]+; failed was from", heard)


def workers_of(process):
    lists = Path(f"/proc/{process.pid}/task").glob("*/children")
    return {int(pid) for children in lists for pid in children.read_text().split()}


def hold_workers(process, but=frozenset()):
    """Stops two new workers while they are still starting."""
    held = set()
    while len(held) < 2:
        eventually(lambda: workers_of(process) - but - held)
        for pid in workers_of(process) - but - held:
            # A child that has yet to run its program would hold its parent too.
            eventually(lambda pid=pid: b"worker" in Path(f"/proc/{pid}/cmdline").read_bytes())
            os.kill(pid, signal.SIGSTOP)
            held.add(pid)
    return held


def signal_each(pids, number):
    for pid in pids:
        os.kill(pid, number)


def test_the_life_of_a_server(browse, start, blob):
    address, metrics = (f"127.0.0.1:{free_port()}" for _ in range(2))
    flags = "--listen", address, "--metrics", metrics
    process = start(*FECSTREAM, "serve", *flags, "--workers=2", "--drain-timeout=2m")
    workers = hold_workers(process)
    page = browse(metrics)
    page.leads_with("Starting", "blue")
    signal_each(workers, signal.SIGCONT)
    page.shows("#verdict", "Ready")

    signal_each(workers, signal.SIGKILL)
    workers = hold_workers(process, but=workers)
    page.leads_with("No worker is running", "red")
    signal_each(workers, signal.SIGCONT)
    eventually(lambda: status_of(metrics)["workers"] == 2)

    stream = OpenStream(connect(address))
    process.terminate()
    page.leads_with("Draining before it stops", "amber")
    page.shows("#detail", "1 call in progress")
    stream.finish()
    page.leads_with("The server has stopped", "red")
    assert process.wait(60) == 0

    with started_server(*flags) as server, fecstream.Client(address) as client:
        page.leads_with(re.compile(f"The server restarted at {TIME}"), "amber")
        client.recover(holed(blob))
        page.shows("#verdict", LOSING)
        server.process.kill()
        page.leads_with("The server does not answer", "red")
        assert "Data was lost" in page.tab.title()
    with server_here(metrics=metrics):
        page.leads_with(re.compile(f"The server restarted at {TIME}"), "amber")
        page.shows("#also", "Data was lost before the restart")
        assert page.text("#lost") == "Yes"
        assert page.rows("incidents")[0]["Time"].endswith("before the restart")
        assert len(page.rows("incidents")) == 1

        fresh = browse(metrics)  # No scrape has had the loss, so the server has been handed it.
        fresh.leads_with("Data was lost before the restart", "amber")
        assert (fresh.text("#lost"), fresh.rows("incidents")[0]["What"]) == ("Yes", "Lost data")


def test_a_steady_caller_draws_a_level_line(browse, named):
    """A call about every 2 s, which drifts across the samples."""
    rates = browse(named.metrics_address).tab.evaluate("""async () => {
      const { smoothed } = await import("./interval.js");
      const sample = (_, time) => ({ time, calls: Math.ceil(time / 2.03) });
      const samples = Array.from({ length: 301 }, sample);
      return [false, true].map((isNew) => smoothed(samples, {}, isNew).map((i) => i.rate("calls")));
    }""")
    assert rates[0] == pytest.approx([1 / 2.03] * 290, rel=0.2)
    assert max(rates[1]) <= 0.5  # There is no spike at the start.


def test_demo_watch_gives_every_chart_something_to_draw(browse, start):
    demo = start(*FECSTREAM, "demo", "--watch", stdout=subprocess.PIPE, text=True)
    line = next(line for line in demo.stdout if line.startswith("Watch at"))
    address = re.search(r"127\.0\.0\.1:\d+", line)[0]
    eventually(lambda: len(status_of(address)["samples"]) > 8)
    page = browse(address)
    page.leads_with("Repairing damage; nothing lost", "green")
    legends = page.tab.locator(".legend")
    expect(legends).to_have_count(9)
    assert all(re.search(" [\\d.]*[1-9]", legend) for legend in legends.all_inner_texts())

    # The first sample is a minute or less from the chart's right edge, and nothing came before it.
    calls = page.tab.locator("figure", has_text="Calls a second")
    calls.locator(".u-over").hover(position={"x": 1, "y": 50})
    first = status_of(address)["samples"][0]["time"]
    expect(calls.locator("figcaption .note")).to_have_text(
        time.strftime("%T", time.localtime(first))
    )
    expect(calls.locator(".legend > span")).to_have_text(["all 0", "failed 0"])
    demo.send_signal(signal.SIGINT)
    assert demo.wait(30) == 0


@contextlib.contextmanager
def watched_receiver(browse, *flags):
    with receiving("--metrics", "127.0.0.1:0", "--idle", "none", *flags) as receiver:
        yield receiver, browse(re.search(r"http://(\S+)/", receiver.messages)[1])


def test_a_receiver_that_loses_nothing(browse):
    sender = fecstream.PacketEncoder(delay=1)
    packets = [packet for message in numbered(39) for packet in sender.feed(message, 0)]
    with watched_receiver(browse) as (receiver, page):
        page.leads_with("Ready, and waiting for the first packet", "blue")
        assert page.text("#command") == f"fecstream send FILE --to {receiver.address}"
        receiver.inject([b"not a packet of ours"])
        page.leads_with("Every packet is being refused", "red")
        receiver.inject(packets[2:] + sender.flush() + sender.heartbeat())
        page.shows("#dropped", "4%")
        page.shows("#unrepaired + dd", "0 of 39 messages")
        page.leads_with("The sender has gone silent", "amber")
        receiver.inject(sender.finish())
        page.shows("#verdict", "Repairing damage; nothing lost")
        receiver.process.send_signal(signal.SIGINT)
        page.leads_with("Finished; nothing lost", "green")
        receiver.ends(0)
        page.redrawn()
        assert (page.text("#verdict"), page.text("#lost")) == ("Finished; nothing lost", "No")


def test_to_stop_listening_is_no_loss_but_proves_no_end(browse):
    sender = fecstream.PacketEncoder(delay=1, byte_stream=True)
    with watched_receiver(browse) as (receiver, page):
        receiver.inject(sender.feed(b"live", 0) + sender.flush())
        page.shows("#written", "4 B")
        receiver.process.send_signal(signal.SIGINT)
        page.leads_with(re.compile("Finished; no"), "amber")
        assert page.text("#lost") == "No"


def test_a_receiver_that_overflows_and_then_cannot_write(browse):
    sender = fecstream.PacketEncoder(delay=None, byte_stream=True)
    with watched_receiver(browse, "-o", "/dev/full") as (receiver, page):
        receiver.process.send_signal(signal.SIGSTOP)
        receiver.inject([bytes(60_000)] * 2500)
        receiver.process.send_signal(signal.SIGCONT)
        page.shows("#also", "This receiver is dropping packets")
        receiver.inject(sender.feed(b"data", 0) + sender.finish())
        page.leads_with("The receiver failed", "red")
        page.shows("#detail", "No space left on device")


def test_a_receiver_shows_what_waits_for_repair_and_ends_on_its_loss(browse, tmp_path):
    sender = fecstream.PacketEncoder(delay=None, byte_stream=True)
    packets = sender.feed(random_bytes(200 * KIB), 0)
    with watched_receiver(browse, "--salvage", "-o", tmp_path / "out") as (receiver, page):
        receiver.inject(packets[:10] + packets[110:120])
        page.leads_with("Data is waiting for repair", "amber")
        assert (page.text("#waiting"), page.text("#lost")) == ("110 packets", "Not yet")
        receiver.inject(sender.finish()[-1:])
        page.leads_with("Finished, and data was lost", "red")
        receiver.ends(1)
        (lost,) = set(re.findall(r"could not recover (bytes \[\d+, \d+\))", receiver.messages))
        page.redrawn()
        page.shows("#detail", lost)
        assert page.text("#lost") == "Yes"
