"""FTP, SFTP, HTTP and S3, each a real server on loopback, when things go wrong."""

import contextlib
import functools
import http.client
import http.server
import io
import os
import resource
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import fsspec
import pytest

import fecstream
from fecstream.storage import rules
from fecstream.storage.places import connections, place
from stored import hole, nightly, only, outcomes, rot, snapshot, store
from support import KIB, cli, flipped, random_bytes

DATA = random_bytes(300_000)
PASSWORD = "hunter2"


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(connections, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(rules, "wait_until_edits_show", lambda modified: None)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")


@pytest.fixture(params=["ftp", "sftp"])
def remote(request, tmp_path, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "sftp", {"look_for_keys": False, "allow_agent": False})
    folder = store(tmp_path / "served" / "tree" / "file", DATA).parent
    script = Path(__file__).with_name("file_server.py")
    command = [sys.executable, "-Wignore", script, request.param, folder.parent, PASSWORD]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        url = f"{request.param}://user:{PASSWORD}@127.0.0.1:{int(process.stdout.readline())}/tree"
        yield SimpleNamespace(url=url, folder=folder, file=folder / "file", pid=process.pid)
        process.kill()


def test_an_edit_of_the_same_size_is_never_reverted(remote):
    nightly(remote.url)
    remote.file.write_bytes(edited := b"edit" + DATA[4:])
    assert only(fecstream.scrub(remote.url, repair=True).results).outcome == "changed"
    updated, scrubbed = nightly(remote.url)
    assert (only(updated).notable, only(scrubbed).outcome) == (True, "clean")
    assert remote.file.read_bytes() == edited
    assert only(fecstream.repair(remote.url, revert=True)).outcome == "repaired"
    assert (remote.file.read_bytes(), sorted(os.listdir(remote.folder))) == (
        DATA,
        ["file", "file.parity"],
    )


def test_a_server_whose_disk_fills_keeps_the_old_file(remote):
    fecstream.protect(remote.url)
    rot(remote.file, lambda data: flipped(data, [5]))
    store(remote.folder / "x.fec", flipped(fecstream.encode(DATA), [5]))
    before, unlimited = snapshot(remote.folder), resource.RLIM_INFINITY
    resource.prlimit(remote.pid, resource.RLIMIT_FSIZE, (100 * KIB, unlimited))
    assert outcomes(fecstream.repair(remote.url, force=True)) == ["error", "error"]
    assert snapshot(remote.folder) == before
    resource.prlimit(remote.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert outcomes(fecstream.repair(remote.url, force=True)) == ["repaired", "repaired"]
    assert remote.file.read_bytes() == DATA
    assert {path.stat().st_mode & 0o777 for path in remote.folder.iterdir()} == {0o640}


def test_a_folder_that_cannot_be_listed_is_an_error(remote):
    store(remote.folder / "private" / "x.fec", fecstream.encode(DATA))
    worst = fecstream.scrub(remote.url).results[0]
    assert (worst.outcome, worst.path.endswith("/private")) == ("error", True)


@pytest.mark.parametrize("remote", ["ftp"], indirect=True)
def test_a_password_is_never_shown(remote, tmp_path):
    found = fecstream.scrub(remote.url, metrics=tmp_path / "prom")
    wrong = remote.url.replace(PASSWORD, f"{PASSWORD}@x")
    told = [repr(found), (tmp_path / "prom").read_text(), repr(fecstream.verify(wrong))]
    command = cli("decode", f"{remote.url}/file", "-o", "-", "--json", expect=2)
    assert PASSWORD not in " ".join([*told, command.messages, repr(place(remote.url))])
    assert "user:***@" in told[1]


def test_a_remote_lock_has_one_holder(remote):
    lock = place(remote.url).child("lock")
    with lock.lock(), pytest.raises(OSError, match="another run"), lock.lock():
        pass
    assert os.listdir(remote.folder) == ["file"]


@contextlib.contextmanager
def serving(handler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_url_with_a_query_on_a_server_that_ignores_ranges(tmp_path):
    data = DATA * 8
    fecstream.protect(store(tmp_path / "file", data))
    store(tmp_path / "x.fec", hole(9000, 900)(fecstream.encode(data)))
    with serving(
        functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    ) as url:
        results = fecstream.verify(
            [f"{url}/{name}?token={PASSWORD}" for name in ("file", "x.fec", "no")]
        )
        assert [result.outcome for result in results] == ["clean", "repairable", "error"]
        assert PASSWORD not in repr(results)
        with fecstream.open(f"{url}/x.fec?token=1") as file:
            assert file.read() == data


@pytest.fixture
def gateway(s3, monkeypatch):
    """A proxy before the bucket. Ranged reads of each of `keys` get `statuses` in turn."""
    state = SimpleNamespace(statuses=[None], keys="", reads=Counter())

    class Gateway(http.server.BaseHTTPRequestHandler):
        def forward(self):
            is_hit = "Range" in self.headers and state.keys in self.path
            state.reads[self.path] += is_hit
            if status := is_hit and state.statuses[state.reads[self.path] % len(state.statuses)]:
                self.send_error(status)
                return
            with contextlib.closing(http.client.HTTPConnection(upstream)) as connection:
                connection.request(self.command, self.path, headers=dict(self.headers))
                answer = connection.getresponse()
                self.send_response_only(answer.status)
                for header in answer.getheaders():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(answer.read())

        do_GET = do_HEAD = forward  # noqa: N815

    upstream = s3.endpoint_url.removeprefix("http://")
    with serving(Gateway) as url, contextlib.ExitStack() as stack:

        def switch_on():
            retries = {"retries": {"total_max_attempts": 1}}
            monkeypatch.setitem(
                fsspec.config.conf, "s3", {"endpoint_url": url, "config_kwargs": retries}
            )
            monkeypatch.setattr(type(s3), "retries", 1)

        state.switch_on = switch_on
        stack.callback(monkeypatch.undo)
        yield state


@pytest.mark.parametrize("status", [429, 502, 504])
@pytest.mark.slow
def test_a_failing_gateway_loses_no_data(s3, gateway, status):
    folder = f"s3://bucket/gateway{status}"
    s3.pipe({f"{folder}/x.fec": fecstream.encode(DATA), f"{folder}/plain": DATA})
    fecstream.protect(f"{folder}/plain")
    fecstream.split(io.BytesIO(DATA), folder, k=2, m=1)
    gateway.switch_on()
    gateway.statuses = [status, status, None]
    assert outcomes(fecstream.verify(folder)) == ["clean"] * 3
    gateway.statuses = [status]
    assert set(outcomes(fecstream.verify(folder))) == {"error"}
    gateway.keys = "data.01"
    assert outcomes(fecstream.verify(folder)) == ["clean", "clean", "error"]
    gateway.keys = ".shard"
    with pytest.raises(OSError, match=str(status)):
        fecstream.join(folder, io.BytesIO())


@pytest.mark.slow
def test_a_repaired_object_keeps_its_settings(s3):
    where = {"Bucket": "bucket", "Key": "kept/a::b?c#d[1].fec"}
    settings = {
        "ContentType": "image/x-raw",
        "CacheControl": "no-cache",
        "Metadata": {"camera": "x100"},
        "StorageClass": "STANDARD_IA",
        "ServerSideEncryption": "aws:kms",
        "SSEKMSKeyId": "our-key",
    }
    blob = fecstream.encode(DATA)
    s3.call_s3("put_object", **where, **settings, Body=flipped(blob, [9000]), Tagging="a=b%20c")
    assert only(fecstream.repair("s3://bucket/kept")).outcome == "repaired"
    head = s3.call_s3("head_object", **where)
    assert {name: head.get(name) for name in settings} == settings
    assert s3.call_s3("get_object_tagging", **where)["TagSet"] == [{"Key": "a", "Value": "b c"}]
    assert only(fecstream.verify(f"s3://bucket/{where['Key']}")).outcome == "clean"
