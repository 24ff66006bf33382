"""The alerts, against Debian's Prometheus."""

import os
import re
import signal
import subprocess
import time

import fecstream
from prometheus import RULES, Prometheus
from serving import free_port, server_here
from support import KIB, MIB, ROOT, eventually, fetch, overwritten, random_bytes, started_server

ALERTS = re.findall(r"- alert: (\w+)", (RULES / "alerts.yml").read_text())


def test_each_alert_has_a_case_that_fires_and_one_that_stays_quiet(run):
    assert "SUCCESS" in run("promtool", "test", "rules", "alerts_test.yml", cwd=RULES)
    cases = (RULES / "alerts_test.yml").read_text()
    assert set(re.findall(r'alertname="(\w+)",alertstate="firing"', cases)) == set(ALERTS)
    assert set(re.findall(r"alertname: (\w+), .*exp_alerts: \[\]", cases)) == set(ALERTS)


def test_each_alert_says_what_to_do():
    assert (RULES / "alerts.yml").read_text().count("action:") == len(ALERTS)
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert [alert for alert in ALERTS if f"`{alert}`" not in manual] == []


def test_no_loss_goes_unseen_through_a_kill_and_a_restart(start, tmp_path):
    """Each life loses a group of its own client's, and the first two end before it is scraped."""
    lost = overwritten(fecstream.encode(random_bytes(MIB // 2)), 20 * KIB, bytes(300 * KIB))
    (tokens := tmp_path / "tokens").write_text("killed = k\nstopped = s\nlast = l")
    address, started = f"127.0.0.1:{free_port()}", []
    flags = "--metrics", address, "--token-file", tokens, "--workers", "2"
    prometheus = Prometheus(
        lambda *a, **k: started.append(start(*a, **k)), tmp_path, {"a": address}
    )
    scraper = started[-1]

    def lose(server, token):
        with fecstream.Client(server.address, token=token) as client:
            assert client.recover(lost).report.lost

    def alerted():
        firing = prometheus.query('ALERTS{alertname="FecstreamDataLost",alertstate="firing"}')
        return {labels.get("client") for labels, _ in firing}

    def shown(title):
        return sum(prometheus.panel(title, "a").values())

    with started_server(*flags) as server:
        eventually(lambda: shown("Workers ready") == 2)
        scraper.send_signal(signal.SIGSTOP)
        try:
            os.waitid(os.P_PID, scraper.pid, os.WSTOPPED)
            server.scrape()  # Any scrape that was under way has ended by now.
            lose(server, "k")
            for worker in server.events("worker_ready"):
                os.kill(worker["worker_pid"], signal.SIGKILL)
            server.process.kill(), server.process.wait()
        finally:
            scraper.send_signal(signal.SIGCONT)
    eventually(lambda: shown("Servers down") == 1)
    assert (alerted(), shown("Is anything lost?")) == (set(), -1)

    with started_server(*flags[:-2]) as server:
        eventually(lambda: alerted() == {"killed"})
        assert (shown("Is anything lost?"), shown("Restarts"), shown("Servers down")) == (1, 1, 0)
        scraper.send_signal(signal.SIGSTOP)
        try:
            lose(server, "s")
            server.process.terminate()
            eventually(lambda: "for a scrape" in "".join(server.log))
        finally:
            scraper.send_signal(signal.SIGCONT)
        assert server.process.wait(30) == 0
    eventually(lambda: alerted() == {"killed", "stopped"})

    with started_server(*flags[:-2]) as server:
        lose(server, "l")  # The counters read as they did before the restart.
        eventually(lambda: alerted() == {"killed", "stopped", "last"})
        prometheus.await_scrapes(time.time())
        assert (shown("Is anything lost?"), shown("Groups lost"), shown("Restarts")) == (3, 2, 2)
        assert len(prometheus.panel("Whose?", "a")) == shown("Losses by client") == 3


def test_the_exposition_follows_prometheus_conventions():
    with server_here() as server:
        exposition = fetch(server.metrics_address, "/metrics")
    subprocess.run(["promtool", "check", "metrics"], input=exposition, text=True, check=True)


def test_compose_keeps_all_that_the_alerts_look_back_on():
    spans = re.findall(r"\[(\d+)d\](?: offset (\d+)d)?", (RULES / "alerts.yml").read_text())
    kept = re.search(r"retention.time=(\d+)d", (ROOT / "deploy/compose.yaml").read_text())
    assert int(kept[1]) > max(int(span) + int(offset or 0) for span, offset in spans)
