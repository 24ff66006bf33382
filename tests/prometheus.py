"""A real Prometheus with the shipped rules, and the dashboard's panels as Grafana would ask."""

import contextlib
import json
import re
import shutil
import urllib.parse

from serving import free_port
from support import ROOT, eventually, fetch

RULES = ROOT / "deploy/prometheus"
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"] if panel["type"] != "row"}


class Prometheus:
    def __init__(self, start, folder, servers):
        """`servers` has addresses by instance. Scrubs' metrics go in the folder `results`."""
        self.address, exporter = (f"127.0.0.1:{free_port()}" for _ in range(2))
        self.results = folder / "results"
        self.results.mkdir()
        targets = [{"targets": [at], "labels": {"instance": name}} for name, at in servers.items()]
        config = (RULES / "prometheus.yml").read_text().replace("15s", "1s")
        config = config.replace('\n      - targets: ["fecstream:9464"]', f" {json.dumps(targets)}")
        assert "fecstream:9464" not in config
        (folder / "prometheus.yml").write_text(config.replace("scrub-results:9100", exporter))
        shutil.copy(RULES / "alerts.yml", folder)
        start(
            "prometheus-node-exporter",
            *("--collector.disable-defaults", "--collector.textfile"),
            f"--collector.textfile.directory={self.results}",
            f"--web.listen-address={exporter}",
        )
        start(
            "prometheus",
            *("--config.file=prometheus.yml", "--storage.tsdb.path=series"),
            f"--web.listen-address={self.address}",
            cwd=folder,
        )
        eventually(lambda: len(self.query("up")) == len(servers) + 1)

    def query(self, expression, at=None):
        """Labels and values."""
        path = f"/api/v1/query?{urllib.parse.urlencode({'query': expression, 'time': at or ''})}"
        with contextlib.suppress(ConnectionError, json.JSONDecodeError):  # It is still starting.
            answer = json.loads(fetch(self.address, path))
            assert answer["status"] == "success", (answer, expression)
            return [(s["metric"], float(s["value"][1])) for s in answer["data"]["result"]]
        return []

    def await_scrapes(self, since):
        eventually(lambda: not self.query(f"timestamp(up) <= {since}"))

    def alerts(self, instance):
        """Those that fire, or wait out their `for`."""
        return {s["alertname"] for s, _ in self.query(f'ALERTS{{instance=~"{instance}"}}')}

    def panel(self, title, instance, at=None, span="1h"):
        """Its values by legend."""
        variables = {"$__rate_interval": span, "$__range": span, "$job": ".+"}
        variables["$instance"] = instance
        shown = {}
        for target in PANELS[title]["targets"]:
            expression = re.sub(r"\$\w+", lambda found: variables[found[0]], target["expr"])
            for labels, value in self.query(expression, at):
                legend = target["legendFormat"].replace("{{", "{").replace("}}", "}")
                assert legend.format(**labels) not in shown
                shown[legend.format(**labels)] = value
        return shown
