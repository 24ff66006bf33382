"""Starting, draining, workers and logs."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import grpc
import pytest

import fecstream
from fecstream_server.process import app, node
from fecstream_server.settings import Settings
from serving import NOT_SERVING, SERVING, OpenStream, connect, free_port, health_of, refusal
from support import cli, eventually, flipped, started_server

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="workers need Linux")


def test_health_says_serving_only_once_default_calls_can_be_answered(monkeypatch):
    monkeypatch.setattr(node, "is_default_cached", lambda: False)
    address, while_warming = f"127.0.0.1:{free_port()}", []

    def look():
        with connect(address) as channel:
            while_warming.append((health_of(address), *refusal(lambda: OpenStream(channel))))

    with app.in_background(Settings(address, None), stopping=look):
        assert health_of(address) == SERVING
    assert set(while_warming) == {(NOT_SERVING, "UNAVAILABLE", "STARTING")}


def test_with_its_kernels_cached_a_server_refuses_no_call_once_its_port_is_open(server):
    def call():
        with connect(address) as channel:
            statuses.append(OpenStream(channel).finish())

    address, statuses = f"127.0.0.1:{free_port()}", []
    with app.in_background(Settings(address, None), stopping=call):
        assert set(statuses) == {grpc.StatusCode.OK}


def test_sigterm_drains_and_exits_0():
    with started_server("--health", "127.0.0.1:0") as server, connect(server.address) as channel:
        stream = OpenStream(channel)
        assert refusal(lambda: OpenStream(channel, "\x1b[2J\nforged"))[1] == "PIPELINE"
        server.process.terminate()
        eventually(lambda: health_of(server.health_address) == NOT_SERVING)
        eventually(lambda: refuses_connections(server.address))
        assert stream.finish() == grpc.StatusCode.OK
        assert server.process.wait(10) == 0
    entries = [entry for entry in map(json.loads, server.log) if entry["event"] != "note"]
    assert [e["event"] for e in entries] == ["serving", "call", "draining", "stopped"]
    assert {"time", "level", "message", "method", "code", "peer", "seconds"} < entries[1].keys()
    assert "\x1b" not in "".join(server.log)


def test_a_call_that_outlasts_the_drain_is_told_to_go_elsewhere():
    flags = "--drain-timeout", "0.1s", "--log-format", "text"
    with started_server(*flags) as server, connect(server.address) as channel:
        stream = OpenStream(channel)
        server.process.terminate()
        assert refusal(lambda: list(stream.call))[0] == "UNAVAILABLE"
        assert server.process.wait(10) == 0
    assert any("warning calls outlasted drain_timeout" in line for line in server.log)


with_any_workers = pytest.mark.parametrize(
    "workers", [1, pytest.param(2, marks=[on_linux, pytest.mark.slow])]
)


@with_any_workers
def test_a_second_signal_stops_the_server_at_once(workers):
    flags = "--drain-timeout", "1h", "--max-connection-age", "30m", "--workers", workers
    with started_server(*flags) as server, connect(server.address) as channel:
        stream = OpenStream(channel)
        server.process.terminate()
        eventually(lambda: server.events("draining") and refuses_connections(server.address))
        assert stream.call.is_active()
        server.process.terminate()
        assert server.process.wait(30) == 0
        assert refusal(lambda: list(stream.call))[0] in ("UNAVAILABLE", "CANCELLED")


@on_linux
@pytest.mark.slow
def test_a_signal_to_every_process_of_the_service_is_one_signal():
    with started_server("--workers", 2) as server, connect(server.address) as channel:
        stream = OpenStream(channel)
        server.process.terminate()
        eventually(lambda: refuses_connections(server.address))
        for pid in worker_pids(server):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        eventually(lambda: server.scrape()['fecstream_phase{phase="draining"}'])
        assert stream.finish() == grpc.StatusCode.OK


def lose_data(server):
    with fecstream.Client(server.address) as client, pytest.raises(fecstream.UncorrectableError):
        client.decode(fecstream.encode(bytes(100_000))[:50_000])


@with_any_workers
def test_a_stopping_server_waits_until_its_last_loss_is_scraped(workers):
    def losses():
        return sum(n for name, n in server.scrape().items() if "source_losses" in name)

    with started_server("--drain-timeout", "1h", "--workers", workers) as server:
        assert server.scrape()['fecstream_phase{phase="ready"}'] == 1
        lose_data(server)
        server.process.terminate()
        eventually(lambda: server.events("awaiting_scrape"))
        assert losses() == 1
        assert server.process.wait(30) == 0
    assert not server.events("not_scraped")


@pytest.mark.slow
@pytest.mark.parametrize(("is_scraped", "timeout"), [(False, "1h"), (True, "0.3s")])
def test_it_does_not_wait_for_a_scraper_that_is_absent_or_late(is_scraped, timeout):
    with started_server("--drain-timeout", timeout) as server:
        if is_scraped:
            server.scrape()
        lose_data(server)
        server.process.terminate()
        assert server.process.wait(30) == 0
    assert len(server.events("not_scraped")) == is_scraped


def worker_pids(server):
    return [entry["worker_pid"] for entry in server.events("worker_ready")]


@on_linux
@pytest.mark.slow
def test_workers_share_a_port_sum_their_metrics_and_are_replaced():
    coded = flipped(fecstream.encode(bytes(110), "rs(15,11)", raw=True), [0, 15, 30])
    corrected = 'fecstream_blocks_total{code="rs",outcome="corrected"}'
    active = 'fecstream_streams_active{operation="encode"}'

    def decode_on_new_connections(count):
        for _ in range(count):
            with fecstream.Client(server.address) as client:
                assert client.decode(coded, "rs(15,11)", raw=True) == bytes(110)

    with (
        started_server("--workers", 2, "--log-level", "debug") as server,
        contextlib.ExitStack() as channels,
    ):
        decode_on_new_connections(30)
        eventually(lambda: len(server.events("call")) == 30)
        assert {entry["pid"] for entry in server.events("call")} == set(worker_pids(server))
        assert (server.scrape()[corrected], server.scrape()["fecstream_workers"]) == (90, 2)
        flags = "--listen", server.address, "--metrics", "off", "--workers", "2"
        assert "Address already in use" in cli("serve", *flags, expect=2).messages

        streams = [OpenStream(channels.enter_context(connect(server.address))) for _ in range(30)]
        assert server.scrape()[active] == 30
        os.kill(worker_pids(server)[0], signal.SIGKILL)
        eventually(lambda: len(worker_pids(server)) == 3)
        survivors = [stream for stream in streams if stream.call.is_active()]
        decode_on_new_connections(30)
        after = server.scrape()
        assert (after[corrected], after[active]) == (180, len(survivors))
        assert (after["fecstream_workers"], after["fecstream_worker_restarts_total"]) == (2, 1)

        server.process.terminate()
        eventually(lambda: server.events("draining"))
        assert {stream.finish() for stream in survivors} == {grpc.StatusCode.OK}
        assert server.process.wait(10) == 0
    for pid in worker_pids(server):
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


@on_linux
@pytest.mark.slow
def test_workers_do_not_outlive_their_supervisor():
    with started_server("--workers", 2) as server:
        server.process.kill()
        eventually(lambda: refuses_connections(server.address))


def refuses_connections(address):
    try:
        health_of(address)
    except grpc.RpcError as error:
        return "refused" in error.details()
    return False


@on_linux
def test_a_signal_that_does_not_wake_the_main_thread_still_stops_the_server():
    with started_server() as server:
        threads = sorted(map(int, os.listdir(f"/proc/{server.process.pid}/task")))
        main_thread = Path(f"/proc/{server.process.pid}/stat")
        eventually(lambda: main_thread.read_text().rpartition(") ")[2].startswith("S"))
        os.kill(next(thread for thread in threads if thread != server.process.pid), signal.SIGTERM)
        assert server.process.wait(10) == 0


LOADED_AFTER_WARMING = """
import fecstream
from fecstream_codecs.kernels.warming import all_kernels
from fecstream_server.calls.catalog import Catalog
from fecstream_server.settings import Settings
from fecstream_server.process.warming import warm_default

warm_default(Catalog(Settings()), damaged=False)
cold = [kernel for kernel in all_kernels() if "compiled" not in vars(kernel)]
for size in 10, 100_000, 3_000_000:
    fecstream.Decoder().feed(fecstream.encode(bytes(size)))
print([kernel.name for kernel in cold if "compiled" in vars(kernel)])
"""


def test_a_ready_server_has_the_kernels_for_default_calls_of_any_size():
    command = sys.executable, "-c", LOADED_AFTER_WARMING
    assert subprocess.check_output(command, text=True).strip() == "[]"
