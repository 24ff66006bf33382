"""What the metrics port gives the live page. tests/production/test_page.py has the page itself."""

import contextlib
import http.client
import json
import re
import time

import pytest

import fecstream
from fecstream_codecs.base.report import Report, Tally
from fecstream_server.monitoring.decoding import StreamAccount
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.monitoring.port import monitoring
from fecstream_server.monitoring.rows import SourceRows
from lossy import receiving
from support import eventually, fetch, random_bytes

LOSS = Report(lost_ranges=[(0, 10)])


def get(address, path, **headers):
    port = int(address.rpartition(":")[2])
    with contextlib.closing(
        http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    ) as connection:
        connection.request("GET", path, headers=headers)
        reply = connection.getresponse()
        return reply, reply.read().decode()


def record(metrics, report, client="other", request_id=""):
    account = StreamAccount(metrics)
    account.client, account.request_id = client, request_id
    account.record_report(report)


@pytest.mark.parametrize(
    ("bound", "host", "setting", "shown"),
    [
        ("127.0.0.1", "127.0.0.1:9464", False, True),
        ("127.0.0.1", "localhost", False, True),
        ("127.0.0.1", "localhost.example", False, False),
        ("127.0.0.1", "proxy.example", True, True),
        ("0.0.0.0", "localhost", False, False),
        ("0.0.0.0", "server.example", True, True),
    ],
)
def test_request_ids_stay_on_loopback_unless_the_operator_says(bound, host, setting, shown):
    record(metrics := Metrics(), LOSS, request_id="salaries.csv")
    StreamAccount(metrics).note_unrecognised(ValueError("it begins with a secret"))
    with monitoring(metrics, f"{bound}:0", show_request_ids=setting) as address:
        _, body = get(address, "/status.json", Host=host)
    assert ("salaries" in body, "secret" in body) == (shown, shown)
    assert len(json.loads(body)["incidents"]) == 2


def test_only_the_pages_files_are_served_and_they_may_load_nothing_else():
    with monitoring(Metrics(), "127.0.0.1:0") as address:
        reply, page = get(address, "/")
        named = re.findall(r'(?:src|href)="([^":]+\.\w+)"', page)
        assert [get(address, f"/{name}")[0].status for name in named] == [200] * 4
        for path in "/absent.js", "/../port.py", "/../page/page.js", "/uplot/", f"/{'a' * 300}.js":
            assert get(address, path)[0].status == 404
    policy = reply.getheader("Content-Security-Policy")
    assert (policy.startswith("default-src 'self';"), "unsafe" in policy) == (True, False)


def test_the_status_keeps_its_keys_and_gives_only_new_samples_when_asked():
    record(metrics := Metrics(), Report(codes={"rs": Tally(4, 1)}, load=1 / 16))
    with monitoring(metrics, "127.0.0.1:0") as address:
        eventually(lambda: len(json.loads(fetch(address, "/status.json"))["samples"]) > 1)
        status = json.loads(fetch(address, "/status.json?since=nonsense"))
        second = status["samples"][1]
        assert (
            json.loads(fetch(address, f"/status.json?since={second['time']}"))["samples"][0]
            == second
        )
    assert status.keys() >= {"build", "bounds", "samples", "serves", "sources"}
    assert second.keys() >= {"time", "load", "losses", "errors", "calls", "active", "lost_groups"}
    old = {"client": "other", "pipeline": "other", "losses": 0, "all_losses": 0}
    assert status["sources"][0].items() >= (old | {"margin": 0.875, "corrected": 0.25}).items()


def test_a_client_that_lost_data_keeps_its_row_among_many(monkeypatch):
    names = [f"client{number}" for number in range(30)]
    metrics = Metrics(names)
    rows, now = SourceRows(metrics.sources), time.time()
    record(metrics, LOSS, names[-1])
    rows.update(now, metrics.table.totals())
    monkeypatch.setattr(time, "time", lambda: now + 360)
    for name in names[:-1]:
        record(metrics, Report(codes={"rs": Tally(1, 1)}, load=0.9), name)
    later = rows.update(now + 360, metrics.table.totals())
    assert len(later) == 21
    (row,) = (row for row in later if row["all_losses"])
    assert (row["client"], row["losses"], row["last_seen"]) == (names[-1], 0, now)


def test_a_receiver_that_is_being_scraped_waits_for_its_loss_to_be_collected():
    sender = fecstream.PacketEncoder(delay=None, byte_stream=True)
    packets = sender.feed(random_bytes(20_000), 0)[:3] + sender.finish()[-1:]
    with receiving("--metrics", "127.0.0.1:0") as receiver:
        address = re.search(r"http://(\S+)/", receiver.messages)[1]
        fetch(address, "/metrics")
        time.sleep(2)  # The interval between scrapes.
        fetch(address, "/metrics")
        receiver.inject(packets)
        eventually(lambda: json.loads(fetch(address, "/status.json"))["phase"] == "stopped")
        assert re.search(r"(?m)^fecstream_losses_total\S+ [1-9]", fetch(address, "/metrics"))
        receiver.ends(1)
