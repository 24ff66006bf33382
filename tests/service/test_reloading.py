"""Tokens, certificates and named pipelines that change under a running server."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from subprocess import PIPE

import grpc
import pytest

import fecstream
from fecstream_proto import fec_pb2 as pb, fec_pb2_grpc
from fecstream_server.calls.access import Access
from fecstream_server.process.policy import Policy, Revision
from fecstream_server.process.reloading import Reloader
from fecstream_server.settings import load
from serving import OpenStream, connect, make_certificates, make_dated_certificate, steady_load
from support import FECSTREAM, cli, eventually, flipped, started_server

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGHUP and symbolic links")
TLS = 'tls_cert = "server.crt"\ntls_key = "server.key"\ntls_client_ca = "ca.crt"\n'
FAILED = 'fecstream_reloads_total{outcome="failed"}'
EXPIRY = "fecstream_certificate_expiry_timestamp_seconds"
NOW, DAY = datetime.now(UTC).replace(microsecond=0), timedelta(days=1)


@pytest.fixture(scope="module")
def authorities(tmp_path_factory):
    return [make_certificates(tmp_path_factory.mktemp("keys")) for _ in range(2)]


def hang_up(server):
    """Returns once the server has read its files."""
    before = len(server.events("reloaded"))
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: len(server.events("reloaded")) > before)


def outcome(server, token, pipeline="default", **options):
    """Of a call on a new connection."""
    with fecstream.Client(server.address, token=token, retry_for=0, **options) as client:
        try:
            return client.encode(b"x", pipeline)
        except fecstream.ServerError as error:
            return error.code.name


def mount(folder, version, files):
    """As the kubelet does: each name is a link through `..data`, which is swapped in one step."""
    (folder / version).mkdir()
    for name, content in files.items():
        (folder / version / name).write_bytes(content)
        with contextlib.suppress(FileExistsError):
            (folder / name).symlink_to(f"..data/{name}")
    (folder / "..next").symlink_to(version)
    (folder / "..next").replace(folder / "..data")


def tls_of(keys, client=None):
    client = client or keys
    identity = {"tls_cert": client / "client.crt", "tls_key": client / "client.key"}
    return {"tls_ca": keys / "ca.crt", **identity}


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_everything_is_swapped_with_no_signal_and_an_open_call_carries_on(
    tmp_path, authorities, workers
):
    def files(keys, tokens, pipelines):
        config = f'{TLS}token_file = "tokens"\n[pipelines]\n{pipelines}'
        pems = {name: (keys / name).read_bytes() for name in ("server.crt", "server.key", "ca.crt")}
        return pems | {"tokens": tokens.encode(), "config": config.encode()}

    def is_all_new():
        results = {outcome(server, "new", "backup", **tls_of(new)) for _ in range(8)}
        return results == {fecstream.encode(b"x", "archive")}

    old, new = authorities
    mount(tmp_path, "..1", files(old, "old", 'backup = "light"'))
    pems = ((old / name).read_bytes() for name in ("ca.crt", "client.key", "client.crt"))
    credentials = grpc.composite_channel_credentials(
        grpc.ssl_channel_credentials(*pems), grpc.access_token_call_credentials("old")
    )
    with (
        started_server("--config", tmp_path / "config", "--workers", workers) as server,
        grpc.secure_channel(server.address, credentials) as channel,
    ):
        assert outcome(server, "old", "backup", **tls_of(old)) == fecstream.encode(b"x", "light")
        stream = OpenStream(channel)
        pipelines = 'backup = "archive"\nlink = "rs(255,239)"'
        mount(tmp_path, "..2", files(new, "north = new", pipelines))
        eventually(is_all_new)
        assert outcome(server, "old", **tls_of(new)) == "UNAUTHENTICATED"
        assert outcome(server, "new", **tls_of(new, client=old)) == "UNAVAILABLE"
        assert outcome(server, "new", **tls_of(old, client=new)) == "UNAVAILABLE"
        assert stream.finish() == grpc.StatusCode.OK

        with fecstream.Client(server.address, token="new", **tls_of(new)) as client:
            client.decode(flipped(client.encode(bytes(20_000), "link"), [9000]))
        labelled = 'fecstream_source_corrected_symbols_total{client="north",pipeline="link"}'
        assert (server.scrape()[labelled], server.scrape()[FAILED]) == (1, 0)

        if workers > 1:  # Replacements get what is in force, and not what is on the disk.
            (tmp_path / "tokens").write_text("")
            for entry in server.events("worker_ready"):
                os.kill(entry["worker_pid"], signal.SIGKILL)
            eventually(lambda: len(server.events("worker_ready")) == 4)
            assert is_all_new()
            assert outcome(server, "old", **tls_of(new)) == "UNAUTHENTICATED"


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_sighup_reloads_and_fails_no_call(tmp_path, workers):
    (config := tmp_path / "config").write_text("[pipelines]")
    with (
        started_server(
            "--config", config, "--workers", workers, stdin=subprocess.DEVNULL
        ) as server,
        connect(server.address) as channel,
    ):
        stub = fec_pb2_grpc.FecServiceStub(channel)
        with steady_load(stub) as statuses:
            for number in range(5):
                config.write_text(f'[pipelines]\nname{number} = "light"')
                for entry in server.events("worker_ready"):
                    os.kill(entry["worker_pid"], signal.SIGHUP)
                hang_up(server)
        assert statuses.keys() == {"OK"}
        eventually(lambda: stub.ListCodes(pb.ListCodesRequest()).presets[-1].name == "name4")
        assert not server.events("worker_died")


@pytest.mark.slow
def test_sighup_does_not_stop_a_server_that_is_starting(tmp_path):
    os.mkfifo(config := tmp_path / "config")
    command = *FECSTREAM, "serve", "--config", config
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE) as process:
        with config.open("w") as file:  # Returns once the server has begun to read it.
            process.send_signal(signal.SIGHUP)
            file.write("mistake")
        assert process.wait(30) == 2


@pytest.mark.slow
def test_on_a_terminal_sighup_stops_the_server():
    ours, theirs = os.openpty()
    with os.fdopen(ours), os.fdopen(theirs) as terminal, started_server(stdin=terminal) as server:
        server.process.send_signal(signal.SIGHUP)
        assert server.process.wait(30) == 0


@pytest.mark.slow
def test_a_bad_certificate_is_kept_out_and_a_token_is_still_revoked(tmp_path):
    make_dated_certificate(tmp_path, NOW - DAY, NOW + 3 * DAY)
    trust = {"tls_ca": shutil.copy(tmp_path / "server.crt", tmp_path / "trusted")}
    (tmp_path / "tokens").write_text("old")
    flags = ["--tls-cert", "server.crt", "--tls-key", "server.key", "--token-file", "tokens"]
    with started_server(*flags, cwd=tmp_path, stdin=subprocess.DEVNULL) as server:
        assert server.scrape()[EXPIRY] == (NOW + 3 * DAY).timestamp()
        make_dated_certificate(tmp_path, NOW - 2 * DAY, NOW - DAY)
        (tmp_path / "tokens").write_text("north=new")
        hang_up(server)
        assert outcome(server, "old", **trust) == "UNAUTHENTICATED"
        assert outcome(server, "north=new", **trust) == fecstream.encode(b"x")
        assert "server.crt expired at" in server.events("reload_failed")[-1]["message"]
        assert "tokens, line 1: all of this line" in server.events("token_file")[0]["message"]
        assert server.scrape()[FAILED] >= 1
        assert server.scrape()[EXPIRY] == (NOW + 3 * DAY).timestamp()
        assert "server.crt expired at" in cli("serve", *flags, cwd=tmp_path, expect=2).messages

        make_dated_certificate(tmp_path, NOW - DAY, datetime(2060, 1, 1, tzinfo=UTC))
        hang_up(server)
        assert server.scrape()[EXPIRY] == datetime(2060, 1, 1, tzinfo=UTC).timestamp()
        assert outcome(server, "north=new", tls_ca=tmp_path / "server.crt") == fecstream.encode(
            b"x"
        )
    assert "=new" not in "".join(server.log)


CONFIG = f'{TLS}token_file = "tokens"\nonly_named_pipelines = true\n[pipelines]\nbackup = "light"\n'


@pytest.fixture
def watched(tmp_path, authorities, caplog):
    """A policy, and a way to look at its files some times, which gives the events logged."""
    shutil.copytree(authorities[0], tmp_path, dirs_exist_ok=True)
    (tmp_path / "tokens").write_text("north = s3cret")
    (tmp_path / "config").write_text(CONFIG)
    settings = load({"config": tmp_path / "config", "max_group": "4MiB"}, {})
    policy = Policy(Revision(settings, Access(settings).keyring))
    reloader = Reloader(policy)
    caplog.set_level("INFO", "fecstream")

    def look(times):
        caplog.clear()
        for _ in range(times):
            reloader.reload(asked=False)
        return [(record.event, record.message) for record in caplog.records]

    return policy, look


@pytest.mark.parametrize(
    ("name", "spoil", "complaint"),
    [
        ("tokens", lambda path: path.write_text(""), "holds no token"),
        ("tokens", lambda path: path.write_text("other = s3cret"), "no client can be named"),
        ("tokens", lambda path: path.unlink(), "tokens: No such file"),
        ("tokens", lambda path: (path.unlink(), os.mkfifo(path)), "not a regular file"),
        ("server.crt", lambda path: os.truncate(path, 300), "holds no certificate"),
        ("server.key", lambda path: shutil.copy(path.with_stem("client"), path), "not the PEM key"),
        ("ca.crt", lambda path: path.write_text(""), "holds no certificate"),
        ("config", lambda path: path.write_text(""), "sets nothing"),
        ("config", lambda path: path.write_text(CONFIG[:-4]), "config: "),
        ("config", lambda path: path.write_text(CONFIG + 'x = "rss"'), "pipelines.x: unknown"),
        ("config", lambda path: path.write_text(CONFIG + '[clients]\n"?" = "x"'), "clients.?: "),
    ],
)
def test_a_bad_file_changes_nothing_and_is_logged_once(watched, tmp_path, name, spoil, complaint):
    policy, look = watched
    before, good = policy.revision, (tmp_path / name).read_bytes()
    assert look(3) == []
    spoil(tmp_path / name)
    ((event, message),) = look(5)
    assert (event, complaint in message, policy.revision) == ("reload_failed", True, before)
    (tmp_path / name).unlink(missing_ok=True)
    (tmp_path / name).write_bytes(good)
    assert [event for event, _ in look(5)] == ["reloaded"]


def test_a_file_that_is_still_growing_is_not_taken(watched, tmp_path):
    policy, look = watched
    for text in "south = s", "south = s3c", "south = s3cret":
        (tmp_path / "tokens").write_text(text)
        assert (look(1), policy.access.labels()) == ([], ["north", "other"])
    assert (len(look(1)), policy.access.labels()) == (1, ["south", "other"])


def test_a_certificate_is_not_taken_before_its_time(watched, tmp_path):
    make_dated_certificate(tmp_path, NOW + DAY, NOW + 2 * DAY)
    ((_, message),) = watched[1](3)
    assert "server.crt is not valid until" in message


def test_a_reload_may_move_a_guard_but_never_drops_one(watched, tmp_path):
    policy, look = watched
    (tmp_path / "moved").write_text("south = s3cret")
    (tmp_path / "config").write_text(
        CONFIG.replace('"tokens"', '"moved"') + '[clients]\nroof = "x"'
    )
    assert {event for event, _ in look(4)} == {"reloaded"}
    assert policy.access.labels() == ["south", "roof", "other"]
    keyring = policy.access.keyring
    (tmp_path / "config").write_text("max_streams = 3\nmax_group = 1")
    changed = "tls_cert, tls_key, tls_client_ca, token_file, max_streams"
    assert look(4)[0] == ("restart_needed", f"a change to {changed} takes effect only at a restart")
    assert policy.access.keyring == keyring


@pytest.mark.slow
def test_files_that_are_pipes_are_read_once():
    ends = []
    for text in '[pipelines]\nbackup = "light"', "s3cret":
        reader, writer = os.pipe()
        os.write(writer, text.encode())
        os.close(writer)
        ends.append(reader)
    flags = "--config", f"/dev/fd/{ends[0]}", "--token-file", f"/dev/fd/{ends[1]}"
    with started_server(*flags, pass_fds=ends, stdin=subprocess.DEVNULL) as server:
        for end in ends:
            os.close(end)
        hang_up(server)
        assert outcome(server, "s3cret", "backup") == fecstream.encode(b"x", "light")
        assert not server.events("reload_failed")
