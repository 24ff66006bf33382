"""Many clients on one server: none holds up another, and the metrics tell them apart."""

import contextlib
import itertools
import json
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_reflection.v1alpha import reflection_pb2

import fecstream
from fecstream_proto import fec_pb2_grpc
from fecstream_server.calls.turns import TurnQueue
from serving import (
    NOT_SERVING,
    connect,
    free_port,
    health_of,
    make_certificates,
    restart_each,
    server_here,
    steady_load,
)
from support import (
    FECSTREAM,
    GROUP,
    KIB,
    MIB,
    cli,
    damaged,
    eventually,
    fetch,
    flipped,
    overwritten,
    random_bytes,
    started_server,
)

DATA = random_bytes(GROUP)
BLOB = fecstream.encode(DATA)
TURNS = 'fecstream_queue_wait_seconds_count{{queue="{}"}}'.format


@pytest.mark.parametrize(
    ("pipeline", "size", "is_costly"),
    [
        ("archive", KIB, False),
        ("polar(1024,512,crc=11,list=32)", 100, False),
        ("polar(1024,512,crc=11,list=32)", 20 * KIB, True),
    ],
)
def test_a_call_is_judged_by_the_work_that_it_brings(server, client, pipeline, size, is_costly):
    blob = client.encode(DATA[:size], pipeline)
    client.decode(blob)  # Tables and kernels are built once.
    with server.rises() as rise:
        client.decode(blob)
    assert (TURNS("costly") in rise, rise[TURNS("cheap")] > 0) == (is_costly, True)


def test_a_turn_that_overstays_holds_up_only_its_own_client():
    turns, inside, release = TurnQueue(1, patience=0.01), [], threading.Event()

    def visit(client):
        turns.enter(client)
        inside.append(client)
        if client == "hog":
            release.wait()
        turns.leave()

    with ThreadPoolExecutor(5) as threads:
        for _ in range(4):
            threads.submit(visit, "hog")
        eventually(lambda: len(inside) == 2)
        threads.submit(visit, "modest").result(timeout=30)
        assert inside == ["hog", "hog", "modest"]
        release.set()
    assert inside.count("hog") == 4


@pytest.mark.slow
def test_cached_tables_count_and_are_evicted():
    with (
        started_server("--max-memory", "256MiB") as server,
        fecstream.Client(server.address) as client,
    ):
        client.decode(client.encode(b"x", "rs(60000,59200,m=16)"))
        before = server.scrape()["process_resident_memory_bytes"]
        for n in range(59_994, 60_000):
            assert client.decode(client.encode(b"x", f"rs({n},{n - 800},m=16)")) == b"x"
        after = server.scrape()
    assert 0 < after["fecstream_memory_cached_bytes"] <= 128 * MIB
    assert after["process_resident_memory_bytes"] - before < 100 * MIB  # Six take 168 MiB.


@pytest.mark.slow
def test_a_rolling_restart_fails_no_call_of_a_stock_client():
    with contextlib.ExitStack() as stack:
        flags = "--max-connection-age", "2s"
        servers = [stack.enter_context(started_server(*flags)) for _ in range(2)]
        target = "ipv4:" + ",".join(server.address for server in servers)
        with (
            grpc.insecure_channel(target, [("grpc.lb_policy_name", "round_robin")]) as channel,
            steady_load(fec_pb2_grpc.FecServiceStub(channel)) as statuses,
        ):
            restart_each(servers, stack, *flags)
    assert list(statuses) == ["OK"]


@pytest.mark.skipif(sys.platform != "linux", reason="workers need Linux")
@pytest.mark.slow
def test_workers_say_not_serving_while_they_compile(tmp_path):
    def answers():
        with contextlib.suppress(grpc.RpcError):
            return [health_of(health)]

    health, empty = f"127.0.0.1:{free_port()}", os.environ | {"FECSTREAM_CACHE_DIR": str(tmp_path)}
    flags = "--workers", "2", "--listen", "127.0.0.1:0", "--metrics", "off", "--health", health
    with subprocess.Popen(
        [*FECSTREAM, "serve", *flags], env=empty, stderr=subprocess.DEVNULL
    ) as process:
        try:
            eventually(answers)
            assert answers() == [NOT_SERVING]
        finally:
            process.terminate()


@pytest.mark.skipif(sys.platform != "linux", reason="workers need Linux")
@pytest.mark.slow
def test_workers_need_no_memfd_create(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os\ndel os.memfd_create\n")
    lacking = os.environ | {"PYTHONPATH": str(tmp_path)}
    hidden = sys.executable, "-c", "import os; assert not hasattr(os, 'memfd_create')"
    subprocess.run(hidden, env=lacking, check=True)
    with (
        started_server("--workers", "2", env=lacking) as server,
        fecstream.Client(server.address) as client,
    ):
        assert client.decode(BLOB) == DATA


@pytest.mark.slow
def test_default_calls_do_not_wait_for_the_compiler(tmp_path):
    def first_use():
        with fecstream.Client(server.address) as newcomer:
            return newcomer.decode(newcomer.encode(b"x", "rs(1023,991,m=10)"))

    empty, answered = os.environ | {"FECSTREAM_CACHE_DIR": str(tmp_path)}, 0
    with (
        started_server(env=empty) as server,
        fecstream.Client(server.address) as client,
        ThreadPoolExecutor(2) as threads,
    ):
        client.decode(client.encode(b"x"))
        compiling = [threads.submit(first_use) for _ in range(2)]
        while not any(call.done() for call in compiling):
            assert client.decode(client.encode(b"x")) == b"x"
            answered += 1
        assert [call.result() for call in compiling] == [b"x", b"x"]
    assert answered > 20  # Behind the compiler, only one would pass between two kernels.


@pytest.mark.slow
def test_warm_fills_the_cache(tmp_path):
    cli("warm")
    assert "; 0 had to be compiled" in cli("warm").messages
    assert "compiling" not in cli("encode", "-p", "turbo(40) | bch(31,21)", input=b"x").messages


@pytest.fixture
def named(tmp_path):
    (tmp_path / "tokens").write_text("north = n0rth\nSouth= s0uth==\nnameless=\n")
    (tmp_path / "config").write_text(
        'token_file = "tokens"\n[pipelines]\nlink = "rs(255,239) | bch(255,223)"'
    )
    with server_here(tmp_path / "config") as server:
        yield server


def test_damage_is_counted_by_client_and_pipeline(named, caplog):
    def series(name, client, pipeline, more=""):
        return f'fecstream_source_{name}{{client="{client}",{more}pipeline="{pipeline}"}}'

    fresh = named.scrape()
    for token, blob in {
        "n0rth": flipped(BLOB, range(10_000, 10_037)),
        "s0uth==": overwritten(BLOB, 100 * KIB, bytes(300 * KIB)),
        "nameless=": fecstream.encode(DATA, "rs(9,5)"),
    }.items():
        with fecstream.Client(named.address, token=token) as client:
            client.recover(blob)
            client.decode(client.encode(b"x", "link"))
    found = named.scrape()
    assert found.keys() == fresh.keys()
    assert found[series("blocks_total", "north", "default", 'outcome="corrected",')] == 37
    assert found[series("blocks_total", "north", "link", 'outcome="clean",')] > 0
    assert found[series("blocks_total", "other", "other", 'outcome="clean",')] > 0
    losses = [name for name, count in found.items() if "source_losses" in name and count]
    assert [(name, found[name]) for name in losses] == [
        (series("losses_total", "south", "default"), 1)
    ]
    logged = [record.fields for record in caplog.records if getattr(record, "event", "") == "loss"]
    assert [(fields["client"], fields["pipeline"]) for fields in logged] == [("south", "default")]

    def page_rows():
        return json.loads(fetch(named.metrics_address, "/status.json"))["sources"]

    eventually(lambda: len(page_rows()) == 6)
    worst = [(row["client"], row["pipeline"], row["margin"]) for row in page_rows()[:2]]
    assert worst == [("south", "default", 0), ("north", "default", 0.875)]


@pytest.mark.parametrize("line", [f"{'ab12' * 8} = north", 'north = "s3cret"', "other = s3cret"])
def test_a_mistaken_name_stops_the_server_and_shows_no_token(tmp_path, line):
    (tokens := tmp_path / "tokens").write_text(line)
    with pytest.raises(fecstream.FecError) as raised, server_here(token_file=tokens):
        pass
    assert ("ab12" in str(raised.value), "s3cret" in str(raised.value)) == (False, False)


def test_a_named_client_has_one_share_over_all_its_connections(tmp_path):
    (tokens := tmp_path / "tokens").write_text("north = n0rth")
    with (
        server_here(token_file=tokens, max_streams=4, client_share="25%") as server,
        contextlib.ExitStack() as stack,
    ):
        one, other = (
            stack.enter_context(fecstream.Client(server.address, token="n0rth", retry_for=0))
            for _ in range(2)
        )
        release = threading.Event()
        stack.callback(release.set)
        stream = one.encode_stream(
            itertools.chain([b"x", fecstream.FLUSH], iter(release.wait, True))
        )
        next(stream)
        with pytest.raises(fecstream.ServerError, match="share"):
            other.encode(b"x")


def test_the_margin_is_that_of_the_outermost_code(server, client):
    blob = fecstream.encode(DATA, "rs(255,223,depth=4096) | bch(4200,4096)")
    with server.rises() as rise:
        report = client.recover(damaged(blob, "burst(8KiB,every=1MiB)")).report
    assert (report.codes["bch"].load, report.margin > 0.5) == (1, True)
    source = '{{client="other",{}pipeline="other"}}'.format
    within = rise["fecstream_source_load_ratio_bucket" + source('le="0.5",')]
    assert within == rise["fecstream_source_load_ratio_count" + source("")]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("keys"))


def test_a_certificate_names_its_client(keys):
    files = {"tls_cert": "server.crt", "tls_key": "server.key", "tls_client_ca": "ca.crt"}
    settings = "".join(f'{key} = "{name}"\n' for key, name in files.items())
    (keys / "config").write_text(settings + '[clients]\nroof = "client"')
    identity = {
        "tls_ca": keys / "ca.crt",
        "tls_cert": keys / "client.crt",
        "tls_key": keys / "client.key",
    }
    with (
        server_here(keys / "config") as server,
        fecstream.Client(server.address, **identity) as client,
    ):
        with (
            fecstream.Client(server.address, tls_ca=keys / "ca.crt") as anonymous,
            pytest.raises(fecstream.ServerError, match=r"(?i)certificate"),
        ):
            anonymous.encode(b"x")
        client.decode(flipped(BLOB, [9000]))
        assert (
            server.scrape()[
                'fecstream_source_corrected_symbols_total{client="roof",pipeline="default"}'
            ]
            == 1
        )


@pytest.mark.parametrize(
    ("kind", "works"),
    [
        ("ed25519", False),
        ("ec -pkeyopt ec_paramgen_curve:P-521", False),
        ("ec -pkeyopt ec_paramgen_curve:P-384", True),
        ("rsa:2048", True),
    ],
)
def test_a_certificate_works_or_is_refused_at_the_start(tmp_path, kind, works):
    request = f"req -x509 -newkey {kind} -nodes -subj /CN=x -keyout key -out crt"
    subprocess.run(["openssl", *request.split()], cwd=tmp_path, check=True, capture_output=True)
    with (
        contextlib.nullcontext()
        if works
        else pytest.raises(fecstream.FecError, match="cannot use"),
        server_here(tls_cert=tmp_path / "crt", tls_key=tmp_path / "key") as server,
        fecstream.Client(server.address, tls_ca=tmp_path / "crt", tls_name="x") as client,
    ):
        assert client.decode(BLOB) == DATA


def test_a_wrong_authority_is_named_whichever_address_failed_last(keys):
    with server_here(tls_cert=keys / "server.crt", tls_key=keys / "server.key") as server:
        address = server.address.replace("127.0.0.1", "localhost")
        with (
            fecstream.Client(address, tls_ca=keys / "stranger.crt") as client,
            pytest.raises(fecstream.ServerError, match=r"(?i)tls|ssl"),
        ):
            client.encode(b"x")


def test_loopback_goes_past_a_proxy(server):
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        names = "https_proxy", "http_proxy", "grpc_proxy"
        proxied = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        proxied |= dict.fromkeys(names, f"http://127.0.0.1:{proxy.getsockname()[1]}")
        cli("codes", "--server", server.address, "--timeout", "20", env=proxied)
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
def test_reflection(server, version):
    with connect(server.address) as channel:
        ask = channel.stream_stream(
            f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo"
        )
        (reply,) = ask(
            iter([reflection_pb2.ServerReflectionRequest(list_services="").SerializeToString()])
        )
    assert b"fecstream.v1.FecService" in reply


@contextlib.contextmanager
def slow_link(address, rate):
    """A relay that passes so many bytes a second each way."""

    def pump(source, sink):
        with contextlib.suppress(OSError), source:
            while data := source.recv(4096):
                time.sleep(len(data) / rate)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def accept():
        with contextlib.suppress(OSError):
            for _ in range(20):
                near, far = door.accept()[0], socket.create_connection(address.split(":"))
                for ends in (near, far), (far, near):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as door:
        threading.Thread(target=accept, daemon=True).start()
        yield f"127.0.0.1:{door.getsockname()[1]}"


@pytest.mark.slow
def test_keepalive_does_not_kill_a_call_on_a_slow_link(server):
    data = DATA[: 320 * KIB]
    with (
        slow_link(server.address, 64_000) as address,
        fecstream.Client(address, keepalive=1) as client,
    ):
        assert client.encode_stream([data]).read() == fecstream.encode(data)
