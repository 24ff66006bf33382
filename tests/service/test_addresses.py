"""Unix sockets, ports, and telling clients on this machine apart."""

import os
import socket
import subprocess
import sys
import time

import grpc
import pytest

import fecstream
from fecstream_proto.security import is_local
from fecstream_server import probe
from fecstream_server.process import listening
from fecstream_server.settings import load
from serving import OpenStream, connect, refusal, server_here
from support import cli, eventually, need, started_server

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
BUSY = "RESOURCE_EXHAUSTED", "BUSY"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Also the current one, since a socket's path must be short."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


def works(address):
    with fecstream.Client(address, retry_for=0, token="s3cret") as client:
        return client.encode(b"x") == fecstream.encode(b"x")


def test_a_socket_passes_to_a_successor_while_its_first_server_drains(folder):
    with (
        started_server("--listen", "unix:grpc", "--health", "unix:health") as first,
        connect("unix:grpc") as channel,
    ):
        assert sorted(os.listdir()) == ["grpc", "health"]
        assert probe.problem_at("unix:grpc") is probe.problem_at("unix:health") is None
        with pytest.raises(fecstream.FecError, match="in use"), server_here(listen="unix:grpc"):
            pass
        assert works("unix:grpc")
        stream = OpenStream(channel)
        first.process.terminate()
        eventually(lambda: os.listdir() == ["health"])
        with server_here(listen="unix:grpc"):
            assert stream.finish() == grpc.StatusCode.OK
            assert first.process.wait(30) == 0
            assert (os.listdir(), works("unix:grpc")) == (["grpc"], True)
    assert os.listdir() == []


def test_a_stale_socket_is_replaced_and_a_file_that_took_its_place_is_left(folder):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind("a socket")
    with server_here(listen="unix:a%20socket"):
        assert works("unix:a%20socket")
        (folder / "a socket").unlink()
        (folder / "a socket").write_text("data")
    assert (folder / "a socket").read_text() == "data"


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ({"listen": "unix:file"}, "unix:file: something that is not a socket is there"),
        ({"listen": "unix:link"}, "not a socket"),
        ({"listen": "unix:."}, "not a socket"),
        ({"listen": "unix:dangling"}, "File exists"),
        ({"listen": "unix:absent/grpc"}, "No such file or directory"),
        ({"listen": "unix:" + "x" * 200}, "too long"),
        ({"listen": "unix:"}, "--listen: expected the name of a file"),
        ({"listen": "unix://host/grpc"}, "write unix:PATH"),
        ({"listen": "unix:grpc", "health": "unix:grpc"}, "in use"),
        ({"metrics": "unix:grpc"}, "--metrics: expected HOST:PORT"),
    ],
)
@on_linux
def test_a_path_that_cannot_be_served_is_named_and_nothing_is_touched(folder, flags, complaint):
    (folder / "file").write_text("data")
    (folder / "link").symlink_to("file")
    (folder / "dangling").symlink_to("nowhere")
    with pytest.raises(fecstream.FecError, match=complaint), server_here(**flags):
        pass
    assert sorted(os.listdir()) == ["dangling", "file", "link"]
    assert (folder / "link").read_text() == "data"


@on_linux
def test_workers_refuse_a_socket(folder):
    flags = "--listen", "unix:grpc", "--metrics", "off", "--workers", "2"
    assert "--workers needs HOST:PORT" in cli("serve", *flags, expect=2).messages
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("written", "meant"), [("unix:grpc", "unix:etc/grpc"), ("unix:///run/a b", "unix:/run/a%20b")]
)
def test_a_socket_in_the_config_file_is_relative_to_that_file(folder, written, meant):
    (folder / "etc").mkdir()
    (folder / "etc/config").write_text(f'listen = "{written}"')
    assert load({"config": "etc/config"}, {}).listen == meant


def try_stream(channel, streams):
    try:
        streams.append(OpenStream(channel))
    except grpc.RpcError as error:
        assert "share" in error.details()  # noqa: PT017


def test_a_share_holds_while_a_channel_replaces_its_connection():
    with (
        server_here(max_streams=8, client_share="25%", max_connection_age="1s") as server,
        connect(server.address) as greedy,
    ):
        streams, ends = [], time.monotonic() + 2.5
        while time.monotonic() < ends:
            try_stream(greedy, streams)
            time.sleep(0.02)
        assert len(streams) == 2
        streams.append(OpenStream(greedy, metadata=[("x-client-id", "another")]))
        assert streams.pop(0).finish() == grpc.StatusCode.OK
        eventually(lambda: try_stream(greedy, streams) or len(streams) == 3)
        assert refusal(lambda: OpenStream(greedy)) == BUSY


@pytest.mark.parametrize("listen", ["127.0.0.1:0", "unix:grpc"])
def test_an_id_makes_one_client_of_several_connections(folder, listen):
    with (
        server_here(listen=listen, max_streams=4, client_share="25%") as server,
        connect(server.address) as one,
        connect(server.address) as other,
    ):
        streams = [OpenStream(one, metadata=[("x-client-id", name)]) for name in "ab"]
        assert refusal(lambda: OpenStream(other, metadata=[("x-client-id", "a")])) == BUSY
        streams.append(OpenStream(other))
        assert {stream.finish() for stream in streams} == {grpc.StatusCode.OK}


@on_linux
@pytest.mark.slow
def test_workers_take_a_port_with_closed_connections_and_keep_others_off_it():
    with socket.create_server(("127.0.0.1", 0)) as earlier:
        address = f"127.0.0.1:{earlier.getsockname()[1]}"
        with socket.create_connection(earlier.getsockname()):
            earlier.accept()[0].close()  # Whoever closes first is left in TIME_WAIT.
    with listening.reserved(address), pytest.raises(fecstream.FecError, match="in use"):
        listening.check_free(address)
    with started_server("--listen", address, "--workers", 2) as server:
        assert works(server.address)


ON_EVERY_ADDRESS = """
import urllib.request
from fecstream_server import probe
from fecstream_server.process.app import in_background
from fecstream_server.settings import Settings

for wildcard in "0.0.0.0", "[::]":
    with in_background(Settings(f"{wildcard}:1", f"{wildcard}:2", insecure=True, drain_timeout=0)):
        for host in "127.0.0.1", "[::1]":
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            print(probe.problem_at(f"{host}:1"), direct.open(f"http://{host}:2/metrics").status)
"""


@on_linux
@pytest.mark.slow
def test_a_wildcard_serves_both_families_on_every_port():
    alone = "unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && "$@"', "sh"
    need(subprocess.run([*alone, "true"]).returncode == 0, "a network namespace")
    said = subprocess.check_output([*alone, sys.executable, "-c", ON_EVERY_ADDRESS], text=True)
    assert said == "None 200\n" * 4


@pytest.mark.parametrize(
    "target",
    [
        "localhost",
        "ipv4:127.0.0.1:1,127.0.0.2",
        "ipv6:[::1]:1",
        "ipv6:::1",
        "dns:localhost:1",
        "dns:///[::1]:1",
        "[::1]:1",
        "unix:grpc",
        "unix-abstract:grpc",
    ],
)
def test_targets_on_this_machine(target):
    assert is_local(target)


@pytest.mark.parametrize(
    "target",
    ["ipv4:192.0.2.1:1,127.0.0.1:1", "ipv6:[::1]:1,[::]:1", "dns://127.0.0.1:53/192.0.2.1"],
)
def test_targets_beyond_it(target):
    assert not is_local(target)
