import contextlib
import os
import tempfile
import threading
import time

import pytest

import fecstream
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.formats.portions import Portion
from fecstream_proto import fec_pb2, fec_pb2_grpc
from fecstream_server.monitoring import incidents, sources
from fecstream_server.monitoring.account import CallAccount
from fecstream_server.monitoring.metrics import Metrics
from serving import connect, server_here
from support import GROUP, KIB, MIB, flipped, overwritten, random_bytes, started_server

DATA = random_bytes(2 * GROUP)
BLOCKS = 'fecstream_blocks_total{{code="rs",outcome="{}"}}'.format


@pytest.mark.parametrize(
    "places",
    [range(10_000, 10_037), range(10_000, 10_000 + 37 * 4200, 4200)],
    ids=["in one frame", "in 37 frames"],
)
def test_damage_37_words_and_corrected_rises_by_37(server, client, places):
    received = flipped(fecstream.encode(DATA), places, 1)
    with server.rises() as rise:
        assert client.decode(received) == DATA
    assert rise[BLOCKS("corrected")] == rise['fecstream_corrected_symbols_total{code="rs"}'] == 37
    assert rise[BLOCKS("clean")] == 2 * 4096 - 37
    assert BLOCKS("uncorrectable") not in rise
    assert rise['fecstream_groups_total{outcome="repaired"}'] == 1
    assert rise['fecstream_correction_load_ratio_count{code="rs"}'] == 2
    assert rise['fecstream_group_duration_seconds_count{operation="decode"}'] == 2
    assert rise['fecstream_bytes_total{direction="in",operation="decode"}'] == len(received)
    assert rise['fecstream_bytes_total{direction="out",operation="decode"}'] == len(DATA)


def test_unary_calls_count_too(server, client):
    coded = fecstream.encode(bytes(223 * 100), "rs(255,223)", raw=True)
    with server.rises() as rise:
        client.decode(flipped(coded, range(0, 37 * 255, 255)), "rs(255,223)", raw=True)
    assert (rise[BLOCKS("corrected")], rise[BLOCKS("clean")]) == (37, 63)


def test_losses_and_statuses(server, client):
    received = overwritten(fecstream.encode(DATA), MIB + 99 * KIB, bytes(300 * KIB))
    with server.rises() as rise, pytest.raises(fecstream.UncorrectableError):
        client.decode(received)
    assert rise[BLOCKS("uncorrectable")] == 4096
    assert rise['fecstream_groups_total{outcome="lost"}'] == 1
    (handled,) = (series for series in rise if series.startswith("grpc_server_handled_total"))
    assert 'grpc_code="DataLoss",grpc_method="Decode"' in handled


def test_series_start_at_zero_and_clients_cannot_add_any():
    with started_server() as server, fecstream.Client(server.address) as client:
        fresh = server.scrape()
        for pipeline in "default", "crc(crc-8,3)|rs(9,5)|interleave(4)", 'evil"label':
            with contextlib.suppress(fecstream.PipelineError):
                client.decode(client.encode(b"data", pipeline))
        assert server.scrape().keys() == fresh.keys()
    counters = {k: v for k, v in fresh.items() if "_total{" in k}
    assert BLOCKS("uncorrectable") in counters
    assert not any(counters.values())


def test_each_kind_of_loss_has_a_count_and_a_time(server, client):
    frames = fecstream.encode(random_bytes(2230), "ccsds-tm(size=223)", raw=True)
    ruined = overwritten(frames, len(frames) // 2 + 40, random_bytes(150))
    packets = list(client.encode_packets([bytes(100)] * 100, loss=0.01))
    blob = fecstream.encode(DATA)
    for kind, lose in (
        ("group", lambda: client.recover(overwritten(blob, 99 * KIB, bytes(300 * KIB)))),
        ("stretch", lambda: client.recover(blob[:MIB])),
        ("stretch", lambda: client.recover(b"")),
        ("frame", lambda: list(client.frames(ruined, "ccsds-tm(size=223)"))),
        ("message", lambda: list(client.decode_packets(packets[:9] + packets[60:], salvage=True))),
    ):
        began = time.time()
        with server.rises() as rise:
            lose()
        (series,) = (name for name in rise if name.startswith("fecstream_losses_total"))
        assert f'kind="{kind}"' in series
        assert rise[series] == 1 or kind == "message"
        now = server.scrape()
        assert began < max(value for name, value in now.items() if "last_loss" in name)
        assert now["fecstream_worst_margin_ratio"] == 0


def call(metrics, client="other", request_id=""):
    account = CallAccount(metrics, "Decode", "a peer")
    account.client, account.request_id = client, request_id
    return account


def group(load, outcome="repaired"):
    report = Report(codes={"rs": Tally(10, 1, 0, 1, load)}, load=load)
    report.groups[outcome] = 1
    return Portion(report=report)


def values(metrics, name):
    samples = (sample for family in metrics.collect() for sample in family.samples)
    return {tuple(s.labels.values()): s.value for s in samples if s.name == name}


@pytest.fixture
def process():
    """Makes the metrics of one row of three, as the supervisor and its workers do."""
    with tempfile.TemporaryFile() as file:
        yield lambda row, clients=(): Metrics(clients, (), 3, row, file.fileno())


shares_a_file = pytest.mark.skipif(not hasattr(os, "lockf"), reason="only Linux has workers")


@shares_a_file
def test_workers_agree_on_names_that_come_in_any_order(process):
    first, worker = process(0, ["north"]), process(1, ["north"])
    before = first.table.totals()
    worker.name_sources(["north", "east"], ["link"])
    replacement = process(2, ["south", "east"])
    first.name_sources(["south"], [])
    for metrics, client in (worker, "east"), (replacement, "east"), (replacement, "south"):
        call(metrics, client).record("decode", group(1, "lost"))
    call(worker, "unheard of").record("decode", group(1, "lost"))
    losses = values(first, "fecstream_source_losses_total")
    assert {client: n for (client, _), n in losses.items() if n} == {
        "east": 2,
        "south": 1,
        "other": 1,
    }
    assert (len(losses), first.sources.by_source(before)) == (4 * 2, {})


def test_names_past_the_limit_count_as_other():
    pipelines = [f"p{number}" for number in range(99)]
    metrics = Metrics([f"c{number}" for number in range(300)], pipelines)
    assert sources.MOST_SOURCES - 100 < len(metrics.sources.losses.columns) <= sources.MOST_SOURCES
    for client in "c0", "c299":
        call(metrics, client).record("decode", group(1, "lost"))
    found = metrics.sources.by_source(metrics.table.totals())
    assert set(found) == {("c0", "other"), ("other", "other")}


@shares_a_file
def test_no_flood_pushes_a_loss_out_of_the_list(process):
    first, workers = process(0), [process(1), process(2)]
    call(workers[0], request_id="é" * 5000).record("decode", group(1, "lost"))
    stream = call(workers[0], request_id="stream")
    for number in range(200):
        call(workers[number % 2], request_id=str(number)).record("decode", group(15 / 16))
        call(workers[number % 2]).close("INVALID_ARGUMENT", FormatError("wiped"))
        stream.record("decode", group(1, "lost"))
    listed = first.incidents.recent()
    losses = [(i.request_id, i.times) for i in listed if i.kind == "group"]
    assert losses == [("stream", 200), ("é" * 200, 1)]
    misses = [(int(i.request_id), i.margin) for i in listed if i.kind == "near_miss"]
    assert misses == [(199 - age, 1 / 16) for age in range(incidents.KEPT)]
    assert sum(incident.kind == "unrecognised" for incident in listed) == incidents.KEPT


def test_a_lost_group_is_listed_once_with_its_range():
    account = call(metrics := Metrics())
    account.record("decode", group(1, "lost"))
    account.record("decode", Portion(report=Report(False, lost_ranges=[(5, 9)])))
    ((_, kind, *_, summary, times),) = metrics.incidents.recent()
    assert (kind, summary, times) == ("group", "lost: could not recover bytes [5, 9)", 1)


def test_the_worst_margin_is_exact_and_lasts_a_minute(monkeypatch):
    metrics, margins = Metrics(), []
    for second, load in (0, 11 / 16), (30, 1 / 3), (59, None), (75, 0), (105, None), (150, None):
        monkeypatch.setattr(time, "time", lambda second=second: 1_800_000_000 + second)
        if load is not None:
            call(metrics).record("decode", group(load))
        (margin,) = values(metrics, "fecstream_worst_margin_ratio").values()
        assert set(values(metrics, "fecstream_source_worst_margin_ratio").values()) == {margin}
        margins.append(margin)
    assert margins == [5 / 16, 5 / 16, 5 / 16, 0.66667, 1, 2]


def test_only_a_loss_that_is_not_scraped_is_waited_for():
    metrics = Metrics()
    call(metrics).record("decode", group(0.5))
    assert metrics.await_scrape(0)
    for alarm in (
        lambda account: account.record("decode", group(1, "lost")),
        lambda account: account.close("INVALID_ARGUMENT", FormatError("wiped")),
        lambda account: account.record("decode", group(0.9, "repaired")),
    ):
        alarm(call(metrics))
        assert not metrics.await_scrape(0.01)
        threading.Timer(0.05, lambda: list(metrics.collect())).start()
        assert metrics.await_scrape(30)


def test_the_next_server_at_an_address_has_a_loss_until_it_is_scraped(tmp_path, monkeypatch):
    monkeypatch.setenv("FECSTREAM_CACHE_DIR", str(tmp_path))

    def started(address):
        metrics = Metrics(["north/1+2"])
        metrics.keep_unscraped(address)
        return metrics

    def losers(metrics):
        times = values(metrics, "fecstream_source_last_loss_timestamp_seconds")
        return [client for (client, _), when in times.items() if when]

    call(started("[::1]:9464"), "north/1+2").record("decode", group(1, "lost"))
    started("[::1]:9464")
    assert losers(started("[::1]:9465")) == []
    assert losers(successor := started("[::1]:9464")) == ["north/1+2"]
    assert successor.last_loss(successor.table.totals()) is None
    assert losers(started("[::1]:9464")) == []

    account = call(started("[::1]:9464"), "north/1+2")
    account.record("decode", group(0.9, "repaired")), account.note_unrecognised(FormatError())
    successor = started("[::1]:9464")
    inherited = {(each.kind, each.client) for each in successor.inherited}
    assert inherited == {("near_miss", "north/1+2"), ("unrecognised", "north/1+2")}
    for name in "source_last_near_miss", "client_last_unrecognised":
        assert any(values(successor, f"fecstream_{name}_timestamp_seconds").values())
    assert losers(successor) == []


def test_a_call_that_loses_data_ends_with_a_warning_whatever_its_status(caplog):
    small = fecstream.encode(random_bytes(5000))
    ruined = overwritten(fecstream.encode(DATA), MIB + 99 * KIB, bytes(300 * KIB))

    def warning(action):
        caplog.clear()
        with contextlib.suppress(FormatError):
            action()
        (line,) = (r for r in caplog.records if getattr(r, "event", "") == "call")
        assert line.levelname == "WARNING"
        return line.fields["code"], line.getMessage()

    with server_here() as here, fecstream.Client(here.address) as client:
        with connect(here.address) as channel:

            def batch(*blobs):
                request = fec_pb2.DecodeMessagesRequest(blobs=blobs)
                return warning(lambda: fec_pb2_grpc.FecServiceStub(channel).DecodeMessages(request))

            code, message = batch(small, bytes(5000))
            assert (code, "not a fecstream container" in message) == ("OK", True)
            assert batch(small[:300], small, small[:300])[1].endswith("(group: 2 in all)")
        verdict = f"lost: could not recover bytes [{GROUP}, {2 * GROUP})"
        assert warning(lambda: client.verify_stream(ruined).read()) == ("OK", verdict)
        assert warning(lambda: client.decode(bytes(5000)))[0] == "INVALID_ARGUMENT"
