"""The alerts and the dashboard, against Debian's Prometheus."""

import contextlib
import json
import math
import re
import shutil
import subprocess
import urllib.parse

import fecstream
from serving import free_port, server_here
from support import KIB, MIB, ROOT, cli, damaged, eventually, fetch, overwritten, random_bytes

RULES = ROOT / "deploy/prometheus"
ALERTS = re.findall(r"- alert: (\w+)", (RULES / "alerts.yml").read_text())
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())
# What Grafana would fill in.
VARIABLES = {"$__rate_interval": "1m", "$__range": "5m", "$job": "fecstream", "$instance": ".+"}


def test_each_alert_has_a_case_that_fires_and_one_that_stays_quiet(run):
    assert "SUCCESS" in run("promtool", "test", "rules", "alerts_test.yml", cwd=RULES)
    cases = (RULES / "alerts_test.yml").read_text()
    assert set(re.findall(r'alertname="(\w+)",alertstate="firing"', cases)) == set(ALERTS)
    assert set(re.findall(r"alertname: (\w+), .*exp_alerts: \[\]", cases)) == set(ALERTS)


def test_each_alert_says_what_to_do():
    assert (RULES / "alerts.yml").read_text().count("action:") == len(ALERTS)
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert [alert for alert in ALERTS if f"`{alert}`" not in manual] == []


def scrub_results(folder):
    """A folder with what a real scrub of a damaged file, and a held night, wrote."""
    for name in "data", "results":
        (folder / name).mkdir()
    rotten = damaged(fecstream.encode(random_bytes(MIB)), "bsc(1e-5)")
    (folder / "data/rotten.fec").write_bytes(rotten)
    cli("scrub", folder / "data", "--metrics", folder / "results/scrub.prom", expect=3)
    store = "--store", folder / "store"
    (folder / "tree").mkdir()
    (folder / "tree/file").write_bytes(b"kept in a store")
    cli("protect", folder / "tree", *store)
    (folder / "tree/file").write_bytes(b"held")
    cli("maintain", folder / "tree", *store, "--metrics", folder / "results/store.prom", expect=4)
    return folder / "results"


def test_every_query_returns_data_from_a_real_server(start, tmp_path):
    prometheus, exporter = (f"127.0.0.1:{free_port()}" for _ in range(2))
    blob = fecstream.encode(random_bytes(2 * MIB))

    def query(expression):
        for name, value in VARIABLES.items():
            expression = expression.replace(name, value)
        with contextlib.suppress(ConnectionError, json.JSONDecodeError):  # It is still starting.
            reply = fetch(prometheus, f"/api/v1/query?query={urllib.parse.quote(expression)}")
            answer = json.loads(reply)
            assert answer["status"] == "success", answer
            return [float(series["value"][1]) for series in answer["data"]["result"]]
        return []

    def traffic_has_set_off_an_alert():
        client.decode(damaged(client.encode(random_bytes(MIB)), "bsc(1e-4)"))
        client.recover(overwritten(blob, 100 * KIB, bytes(300 * KIB)))
        list(client.decode_packets(list(client.encode_packets([b"one", b"two"]))[1:]))
        with contextlib.suppress(fecstream.FormatError):
            client.decode(b"not a container")
        return query('ALERTS{alertname="FecstreamDataLost",alertstate="firing"}')

    with server_here() as server, fecstream.Client(server.address) as client:
        shutil.copy(RULES / "alerts.yml", tmp_path)
        config = (RULES / "prometheus.yml").read_text().replace("15s", "1s")
        config = config.replace("fecstream:9464", server.metrics_address)
        (tmp_path / "prometheus.yml").write_text(config.replace("scrub-results:9100", exporter))
        start(
            "prometheus-node-exporter",
            *("--collector.disable-defaults", "--collector.textfile"),
            f"--collector.textfile.directory={scrub_results(tmp_path)}",
            f"--web.listen-address={exporter}",
        )
        start(
            "prometheus",
            *("--config.file=prometheus.yml", "--storage.tsdb.path=series"),
            f"--web.listen-address={prometheus}",
            cwd=tmp_path,
        )
        eventually(lambda: traffic_has_set_off_an_alert() and query("up") == [1, 1])

        eventually(lambda: query('ALERTS{alertname="FecstreamChangesHeld",alertstate="firing"}'))
        (held,) = (p["targets"][0] for p in DASHBOARD["panels"] if p["title"] == "Changes held")
        assert query(held["expr"]) == [1]
        targets = [
            (p["title"], t["expr"]) for p in DASHBOARD["panels"] for t in p.get("targets", [])
        ]
        assert len(targets) >= 20
        for title, expression in targets:
            assert any(map(math.isfinite, query(expression))), (title, expression)
        # Rules that are tested on invented series must name real ones.
        rules = (RULES / "alerts.yml").read_text()
        for selector in set(
            re.findall(r"(?<![:\w])(?:fecstream|grpc_server)_\w+(?:\{[^}]*\})?", rules)
        ):
            assert query(selector), selector


def test_the_exposition_follows_prometheus_conventions():
    with server_here() as server:
        exposition = fetch(server.metrics_address, "/metrics")
    subprocess.run(["promtool", "check", "metrics"], input=exposition, text=True, check=True)


def test_compose_keeps_all_that_the_alerts_look_back_on():
    spans = re.findall(r"\[(\d+)d\](?: offset (\d+)d)?", (RULES / "alerts.yml").read_text())
    kept = re.search(r"retention.time=(\d+)d", (ROOT / "deploy/compose.yaml").read_text())
    assert int(kept[1]) > max(int(span) + int(offset or 0) for span, offset in spans)
