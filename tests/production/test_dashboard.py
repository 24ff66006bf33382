"""What each panel shows, and which alerts are raised, in each state that a server can be in."""

import contextlib
import itertools
import re
import shutil
import time
from pathlib import Path

import prometheus_client
import pytest

import fecstream
from fecstream_codecs.base.witness import Witness
from fecstream_server.monitoring.metrics import Metrics
from prometheus import DASHBOARD, PANELS, RULES, Prometheus
from serving import OpenStream, connect, free_port, server_here
from support import KIB, MIB, eventually, flipped, overwritten, random_bytes

ANY_LOST, MARGIN = "Is anything lost?", "How close are we? Worst margin"
NO, CANNOT_TELL = 0, -1
SMALL = fecstream.encode(random_bytes(5000))
LOST = overwritten(fecstream.encode(random_bytes(MIB // 2)), 20 * KIB, bytes(300 * KIB))
RAW, RADIO, BARE = "rs(255,223)", "ccsds-tm(size=223)", "sync(0x1acffc1d,size=10)"
HOUR = 3600


class Between:
    def __init__(self, least, most):
        self.least, self.most = least, most

    def __eq__(self, value):
        return self.least <= value <= self.most

    def __repr__(self):
        return f"{self.least} to {self.most}"


def serve_metrics(stack, collector):
    registry = prometheus_client.CollectorRegistry()
    registry.register(collector)
    server, _ = prometheus_client.start_http_server(0, "127.0.0.1", registry)
    stack.callback(server.server_close), stack.callback(server.shutdown)
    return f"127.0.0.1:{server.server_port}"


class States:
    """Each `expect` names all that is not zero or absent. The first row is always named."""

    def __init__(self, prometheus):
        self.prometheus, self.seen = prometheus, set()

    def expect(self, instance, lost, margin, panels, alerts=(), timed=()):
        """Panels in `timed` depend on the machine, and are left out."""
        ((_, at),) = self.prometheus.query(f'timestamp(up{{instance="{instance}"}})')
        shown = {title: self.prometheus.panel(title, instance, at) for title in PANELS}
        self.seen |= {title for title, values in shown.items() if any(values.values())}
        first_row = [next(iter(shown.pop(title).values()), None) for title in (ANY_LOST, MARGIN)]
        assert first_row == [lost, margin], instance
        for title in set(shown) - set(timed):
            wanted = panels.get(title, {})
            if not isinstance(wanted, dict):
                wanted = {PANELS[title]["targets"][0]["legendFormat"]: wanted}
            # At the time of a scrape, an hour's rate is exactly what was counted in an hour.
            is_rate = PANELS[title]["fieldConfig"]["defaults"]["unit"].endswith("ps")
            found = {
                legend: round(value * (HOUR if is_rate else 1), 4)
                for legend, value in shown[title].items()
                if value or legend in wanted
            }
            assert found == wanted, (instance, title)
        assert set(panels) <= set(shown)
        names = {f"Fecstream{name}" for name in alerts}
        with contextlib.suppress(AssertionError):
            eventually(lambda: self.prometheus.alerts(instance) == names)
        assert self.prometheus.alerts(instance) == names, instance


DURATIONS = "Call duration, p99", "Wait for a processor, p99", "Time to code a group, p99"
TIMED = *DURATIONS, "Memory"
BUSY = *TIMED, "Throughput"
READY = {"Servers by phase": {"ready": 1}, "Workers ready": 1}


def test_each_panel_in_each_state(start, tmp_path, monkeypatch):
    monkeypatch.setattr(Witness, "counts", None)
    monkeypatch.chdir(tmp_path)
    Path("tokens").write_text("north = n0rth\nsouth = s0uth")
    with contextlib.ExitStack() as stack:
        names = "idle", "healthy", "degrading", "losing", "wiped", "refusing", "links"
        servers = {name: stack.enter_context(server_here(token_file="tokens")) for name in names}

        def client(name, token="n0rth"):
            return stack.enter_context(fecstream.Client(servers[name].address, token=token))

        bare = {name: Metrics() for name in ("starting", "draining", "neglected")}
        bare["draining"].set_phase("draining")
        (neglected := bare["neglected"]).set_phase("ready")
        neglected.set_certificate_expiry(time.time() + 10 * 86400)
        neglected.count_reload(ok=False), neglected.restarts.add(3)
        for name in "draining", "neglected":
            bare[name].workers.add(1)
        addresses = {name: server.metrics_address for name, server in servers.items()}
        addresses |= {name: serve_metrics(stack, metrics) for name, metrics in bare.items()}
        addresses["library"] = serve_metrics(stack, fecstream.collector())
        addresses["down"] = f"127.0.0.1:{free_port()}"

        began = time.time()  # These come before the first scrape.
        client("losing").recover(LOST), fecstream.recover(LOST)
        with pytest.raises(fecstream.FormatError):
            client("wiped").decode(bytes(5000))
        lost_at = Between(1000 * began, 1000 * time.time())
        Witness.counts = None
        prometheus = Prometheus(start, tmp_path, addresses)
        eventually(lambda: len(prometheus.query("fecstream_build_info")) == len(addresses) - 1)

        for name, count in ("healthy", 3), ("degrading", 400), ("losing", 204), ("wiped", 1):
            south = client(name, "s0uth")
            for _ in range(count):
                south.decode(SMALL)
        client("healthy").decode(flipped(SMALL, [1000]))
        client("degrading").decode(flipped(bytes(255), range(15)), RAW, raw=True)
        for _ in range(3):
            with pytest.raises(fecstream.ServerError):
                client("refusing", "wrong").decode(SMALL)
        channel = stack.enter_context(connect(servers["idle"].address))
        stream = OpenStream(channel, metadata=[("authorization", "Bearer n0rth")])
        stack.callback(stream.finish)
        began, links = time.time(), use_links(client("links"), client("links", "s0uth"))
        link_lost_at = Between(1000 * began, 1000 * time.time())
        prometheus.await_scrapes(time.time())

        states = States(prometheus)
        states.expect(
            "starting", None, None, {"Servers by phase": {"starting": 1}}, ["ServerDown"], TIMED
        )
        states.expect(
            "draining", None, None, READY | {"Servers by phase": {"draining": 1}}, [], TIMED
        )
        states.expect("down", CANNOT_TELL, None, {"Servers down": 1}, ["ServerDown"])
        states.expect("idle", None, None, READY | {"Calls in progress": {"idle": 1}}, [], BUSY)
        expect_neglected(states)
        expect_healthy(states)
        expect_degrading(states)
        expect_losing(states, lost_at)
        expect_refusing(states)
        expect_links(states, *links, link_lost_at)
        expect_scrubs(states)
        assert states.seen == set(PANELS)

        # A range that began after the loss does not have it.
        assert prometheus.panel(ANY_LOST, "losing", span="2s") != {"Losses": 1}
        assert prometheus.panel("Groups lost", "losing", span="2s") == {"Groups lost": 0}
        # Rules that are tested on invented series must name real ones.
        rules = (RULES / "alerts.yml").read_text()
        for name in set(re.findall(r"(?<![:\w])(?:fecstream|grpc_server|process)_\w+", rules)):
            assert prometheus.query(f"last_over_time({name}[1h])"), name


def expect_neglected(states):
    panels = {"Certificate left": Between(9.9 * 86400, 10 * 86400), "Reloads failing": 1}
    alerts = "CertificateExpiring", "ReloadFailed", "WorkersDying"
    states.expect("neglected", None, None, READY | panels | {"Restarts": 3}, alerts, TIMED)


def expect_healthy(states):
    panels = {
        "Worst margin": 15 / 16,
        "Worst margin by client": {"north · default": 15 / 16, "south · default": 1},
        "Blocks corrected by client": {"north · default": round(1 / 32, 4)},
        "Groups decoded whole": {"clean": 3, "repaired": 1},
        "Damaged blocks": {"corrected": 1},
        "Throughput": {"decode": 4 * len(SMALL)},
        "Call duration, p99": {"DecodeMessage": Between(0.0009, 10)},
        "Wait for a processor, p99": {"cheap": Between(0.0009, 10)},
        "Time to code a group, p99": {"decode": Between(0.0001, 10)},
        "Memory": {"healthy resident": Between(50 * MIB, 5000 * MIB)},
    }
    states.expect("healthy", NO, 15 / 16, READY | panels)


def expect_degrading(states):
    panels = {
        "Worst margin": 1 / 16,
        "Near misses by client": {"north · other": 1},
        "Worst margin by client": {"north · other": 1 / 16, "south · default": 1},
        "Blocks corrected by client": {"north · other": 1},
        "Groups decoded whole": {"clean": 400},
        "Damaged blocks": {"corrected": 1},
    }
    alerts = "NearMiss", "MarginShrinking"
    states.expect("degrading", NO, 1 / 16, READY | panels, alerts, BUSY)


def expect_losing(states, when):
    def loss(client, **others):
        return {
            "Whose?": {f"{client} · default (fecstream)": 1},
            "When?": when,
            "Groups lost": 1,
            "Losses": {"group": 1},
            "Losses by client": {f"{client} · default": 1},
            "Worst margin": 0,
            "Worst margin by client": {f"{client} · default": 0, **others},
        }

    panels = loss("north", **{"south · default": 1}) | {"Groups decoded whole": {"clean": 204}}
    states.expect("losing", 1, 0, READY | panels, ["DataLost"], BUSY)
    states.expect("library", 1, 0, loss("other"), ["DataLost"])
    panels = {
        "Unrecognised": 1,
        "Worst margin": 1,
        "Worst margin by client": {"south · default": 1},
        "Groups decoded whole": {"clean": 1},
    }
    states.expect("wiped", CANNOT_TELL, 1, READY | panels, ["InputUnrecognised"], BUSY)


def expect_refusing(states):
    panels = {"Calls refused": 1, "Refusals": {"token": 3}, "Failed calls": {"Unauthenticated": 3}}
    states.expect("refusing", None, None, READY | panels, ["CallsRefused"], TIMED)


def use_links(north, south):
    """North loses messages and cuts a container short, and south loses a radio frame."""
    packets = list(north.encode_packets([bytes(100)] * 100, loss=0.01))
    link = north.decode_packets(packets[:9] + packets[60:], salvage=True)
    list(link), north.recover(b"")
    frames = fecstream.encode(random_bytes(2230), RADIO, raw=True)
    found = south.frames(overwritten(frames, len(frames) // 2 + 40, random_bytes(150)), RADIO)
    list(found), list(south.frames(fecstream.encode(bytes(30), BARE, raw=True), BARE))
    return link.report, found.report


def expect_links(states, link, radio, when):
    packets, lost = +link.packets, link.messages["lost"]
    assert (packets["missing"], lost > 40, radio.reception["lost"]) == (51, True, 1)
    panels = {
        "Whose?": {"north · other (fecstream)": 1, "south · ccsds-tm (fecstream)": 1},
        "When?": when,
        "Cut or wiped": 1,
        "Frames lost": 1,
        "Messages lost": lost,
        "Losses": {"frame": 1, "message": lost, "stretch": 1},
        "Losses by client": {"north · other": lost + 1, "south · ccsds-tm": 1},
        "Worst margin": 0,
        "Worst margin by client": {"north · other": 0, "south · ccsds-tm": 0},
        "Damaged blocks": {"uncorrectable": 1},
        "Links, before and after repair": {
            "north before": round(51 / packets.total(), 4),
            "north after": lost / 100,
        },
        "Packets": dict(packets),
        "Radio frames": {"clean": 12, "lost": 1, "unchecked": 3},
    }
    alerts = "DataLost", "LinkLosingMessages", "MarginShrinking"
    states.expect("links", lost + 2, 0, READY | panels, alerts, (*BUSY, "Failed calls"))


def expect_scrubs(states):
    """Stored data shows whichever servers are chosen. Each step changes one tree."""
    prometheus, began = states.prometheus, time.time()

    def expect(lost, margin, panels, alerts):
        for _ in range(2):  # Panels are read at a scrape that follows the exporter's.
            prometheus.await_scrapes(time.time())
        panels = {"Servers by phase": {"draining": 1}, "Workers ready": 1} | panels
        states.expect("draining", lost, margin, panels, [], TIMED)
        eventually(lambda: prometheus.alerts("127.*") == {f"Fecstream{name}" for name in alerts})

    def trees(*names):
        return {
            "Time since the last scrub": dict.fromkeys(names, Between(0, time.time() - began + 60)),
            "Scrub duration": dict.fromkeys(names, Between(0, time.time() - began)),
        }

    def scrub(folder):
        with contextlib.chdir(folder), contextlib.suppress(FileNotFoundError):
            fecstream.scrub("data", metrics=prometheus.results / f"{folder}.prom")

    a, b = (f"{Path(folder, 'data').absolute()} (scrub)" for folder in "ab")
    for folder in "ab":
        Path(folder, "data").mkdir(parents=True)
        Path(folder, "data/rotten.fec").write_bytes(flipped(SMALL, [1000]))
    Path("a/data/bare").write_text("no parity")
    scrub("a")
    rotten = {
        "Files to repair": 1,
        "Files unprotected": 1,
        "Files that are not clean": {"repairable": 1, "unprotected": 1},
        "Worst stored margin": {a: 15 / 16},
        "Stored symbols in error": {a: 1},
        "Bytes scrubbed": {a: 5000},
    }
    expect(NO, 15 / 16, rotten | trees(a), [])

    Path("b/data/rotten.fec").write_bytes(LOST)
    scrub("b")
    ((exporter, _),) = prometheus.query('up{job="fecstream-scrub"}')
    lost = {
        "Whose?": {b.replace("(scrub)", f"({exporter['instance']})"): 1},
        "When?": Between(1000 * began, 1000 * time.time()),
        "Files lost": 1,
        "Files that are not clean": {"lost": 1, "repairable": 1, "unprotected": 1},
        "Worst stored margin": {a: 15 / 16, b: 0},
        "Bytes scrubbed": {a: 5000, b: MIB // 2},
    }
    expect(1, 0, rotten | lost | trees(a, b), ["StoredDataLost", "StoredMarginShrinking"])

    shutil.rmtree("a/data"), Path("b/data/rotten.fec").unlink(), scrub("a"), scrub("b")
    gone = {"Trees unchecked": 2, "Files that are not clean": {"error": 1}}
    still = {title: lost[title] for title in ("Whose?", "When?", "Files lost")}
    alerts = "ScrubFailed", "ScrubFoundNothing", "StoredDataLost"
    expect(1, 0, gone | still | trees(a, b), alerts)

    for name in "ab":
        (prometheus.results / f"{name}.prom").unlink()
    Path("tree").mkdir()
    for name in range(20):
        Path(f"tree/{name}").write_bytes(random_bytes(50_000, name))
    fecstream.protect("tree", "30%", store="store"), Path("tree/0").unlink()
    night = fecstream.maintain(
        "tree", store="store", max_change=0, metrics=prometheus.results / "c.prom"
    )
    c = f"{Path('tree').absolute()} (maintain)"
    held = {
        "Trees unchecked": 2,
        "Changes held": 1,
        "Files missing": 1,
        "Files that are not clean": {"missing": 1},
        "Worst stored margin": {c: round(night.worst_margin, 4)},
        "Bytes scrubbed": {c: night.bytes},
        "Age of the oldest check": {c: Between(0, time.time() - began + 60)},
    }
    alerts = "ChangesHeld", "StoredFilesMissing", "ScrubResultsGone"
    expect(CANNOT_TELL, night.worst_margin, held | trees(c), alerts)


def test_a_held_night_is_never_green(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tree").mkdir()
    for name in range(20):
        Path(f"tree/{name}").write_bytes(random_bytes(50_000, name))
    fecstream.protect("tree", store="store")
    prometheus = Prometheus(start, tmp_path, {"unchosen": f"127.0.0.1:{free_port()}"})

    def night():
        fecstream.maintain("tree", store="store", metrics=prometheus.results / "m.prom")
        prometheus.await_scrapes(time.time())
        panels = (prometheus.panel(title, "none") for title in (ANY_LOST, "Trees unchecked"))
        return [value for panel in panels for value in panel.values()]

    assert night() == [NO, 0]
    for name in range(10):  # As ransomware would. The parity can rebuild none of these.
        Path(f"tree/{name}").write_bytes(random_bytes(60_000, 99 + name))
    assert night() == [CANNOT_TELL, 0]
    Path("tree").rename("unmounted"), Path("tree").mkdir()
    assert night() == [CANNOT_TELL, 1]


def test_the_four_questions_come_first_and_no_panels_overlap():
    places = {panel["id"]: panel["gridPos"] for panel in DASHBOARD["panels"]}
    cells = [
        cell
        for at in places.values()
        for cell in itertools.product(
            range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"])
        )
    ]
    assert len(cells) == len(set(cells)) == 24 * (max(y for _, y in cells) + 1)
    assert len(places) == len(PANELS) + 3
    first = [title for title, panel in PANELS.items() if panel["gridPos"]["y"] == 0]
    assert first == [ANY_LOST, "Whose?", "When?", MARGIN]
