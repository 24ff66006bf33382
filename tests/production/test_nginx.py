"""Real servers behind Debian's nginx, with the configuration that we ship."""

import contextlib
import socket

import grpc
import pytest

import fecstream
from fecstream_proto import fec_pb2_grpc
from serving import (
    free_port,
    in_chunks,
    kill_the_busy_one,
    make_certificates,
    read_with_a_break,
    restart_each,
    steady_load,
)
from support import MIB, ROOT, damaged, eventually, random_bytes, started_server

DATA = random_bytes(64 * MIB)
MAIN = """
daemon off; master_process off; pid nginx.pid; events {}
http {
    access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    include site.conf;
}
"""


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def proxied(start, tmp_path):
    """Two servers, and a client that knows only the proxy."""
    keys, port = make_certificates(tmp_path), free_port()
    (tokens := tmp_path / "tokens").write_text("a-token")
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(started_server("--token-file", tokens)) for _ in range(2)]
        site = (ROOT / "deploy/nginx/fecstream.conf").read_text()
        for shipped, here in {
            "127.0.0.1:50061": servers[0].address,
            "127.0.0.1:50062": servers[1].address,
            "listen 50051": f"listen 127.0.0.1:{port}",
            "/etc/fecstream/tls": f"{keys}/server",
        }.items():
            assert shipped in site
            site = site.replace(shipped, here)
        (tmp_path / "site.conf").write_text(site)
        (tmp_path / "nginx.conf").write_text(MAIN)
        start("nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr")
        eventually(lambda: accepts(port))
        options = {"tls_ca": keys / "ca.crt", "token_file": tokens}
        yield servers, stack.enter_context(fecstream.Client(f"127.0.0.1:{port}", **options))


def resumed(servers, operation):
    (survivor,) = (server for server in servers if server.process.poll() is None)
    return survivor.scrape()[f'fecstream_streams_resumed_total{{operation="{operation}"}}']


def test_encoding_survives_a_killed_server(proxied):
    servers, client = proxied
    stream = client.encode_stream(iter(in_chunks(DATA)))
    blob = read_with_a_break(stream, 5 * MIB, lambda: kill_the_busy_one(servers))
    assert blob == fecstream.encode(DATA)
    assert resumed(servers, "encode") == 1

    for _ in range(4):
        assert client.decode(client.encode(b"small")) == b"small"
    with pytest.raises(fecstream.PipelineError, match="did you mean 'rs'"):
        client.encode(DATA, "rss(255,223)")
    with pytest.raises(fecstream.UncorrectableError, match="truncated"):
        client.decode(blob[: 3 * MIB])


def test_decoding_survives_a_killed_server(proxied):
    servers, client = proxied
    received = damaged(fecstream.encode(DATA), "bsc(1e-6) | burst(50KiB,every=1MiB)")
    stream = client.decode_stream(iter(in_chunks(received)))
    assert read_with_a_break(stream, 5 * MIB, lambda: kill_the_busy_one(servers)) == DATA
    assert stream.report == fecstream.recover(received).report
    assert resumed(servers, "decode") == 1


def test_a_rolling_restart_fails_no_call(proxied, tmp_path):
    servers, client = proxied
    (address,), trust = client._replicas.addresses, (tmp_path / "ca.crt").read_bytes()
    credentials = grpc.composite_channel_credentials(
        grpc.ssl_channel_credentials(trust), grpc.access_token_call_credentials("a-token")
    )
    with (
        contextlib.ExitStack() as stack,
        grpc.secure_channel(address, credentials) as channel,
        steady_load(fec_pb2_grpc.FecServiceStub(channel)) as statuses,
    ):
        restart_each(servers, stack, "--token-file", tmp_path / "tokens")
    assert list(statuses) == ["OK"]
