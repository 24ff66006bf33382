import contextlib
import os

import fsspec
import pytest

from storage import spots
from storage.spots import PASSWORD, Served, Spot


@pytest.fixture(scope="module")
def s3():
    """moto, unless tests/production names the port of another server."""
    with pytest.MonkeyPatch.context() as patch, contextlib.ExitStack() as stack:
        if not (port := os.environ.get("FECSTREAM_TEST_S3_PORT")):
            from moto.server import ThreadedMotoServer

            (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
            stack.callback(server.stop)
            port = server.get_host_and_port()[1]
        endpoint = f"http://127.0.0.1:{int(port)}"
        spots.aim_s3(patch, endpoint)
        system = fsspec.filesystem("s3", endpoint_url=endpoint)
        system.invalidate_cache()
        if not system.exists("bucket"):  # Every moto server of a process has the same buckets.
            system.mkdir("bucket")
        keys = system.call_s3("list_objects_v2", Bucket="bucket").get("Contents", [])
        for key in keys:
            system.call_s3("delete_object", Bucket="bucket", Key=key["Key"])
        yield system


@pytest.fixture(scope="module")
def s3_server(s3, tmp_path_factory):
    upstream = s3.endpoint_url.removeprefix("http://")
    with spots.gateway(tmp_path_factory.mktemp("s3"), upstream) as served:
        yield served


@pytest.fixture(scope="session")
def ftp_server(tmp_path_factory):
    with spots.file_server("ftp", tmp_path_factory.mktemp("ftp")) as served:
        yield served


@pytest.fixture(scope="session")
def sftp_server(tmp_path_factory):
    with spots.file_server("sftp", tmp_path_factory.mktemp("sftp")) as served:
        yield served


@pytest.fixture(scope="session")
def http_server(tmp_path_factory):
    with spots.web_server(home := tmp_path_factory.mktemp("http")) as address:
        yield Served(home, address)


@pytest.fixture(params=["disk", "memory", "s3", "sftp", "ftp", "http"])
def spot(request, tmp_path, monkeypatch):
    """An empty folder."""
    spots.hurry(monkeypatch, tmp_path)
    kind, name = request.param, tmp_path.name
    disk = fsspec.filesystem("file", auto_mkdir=True)
    if kind == "disk":
        (folder := tmp_path / "spot").mkdir()
        return Spot(kind, str(folder), disk, str(folder))
    if kind == "memory":
        return Spot(kind, f"memory://{name}", fsspec.filesystem("memory"), f"/{name}")
    server = request.getfixturevalue(f"{kind}_server")
    if kind == "s3":
        return spots.in_bucket(request.getfixturevalue("s3"), server, monkeypatch, name)
    server.reset()
    (folder := server.home / "served" / name).mkdir()
    url = f"{kind}://user:{PASSWORD}@{server.address}/{name}{'/' * (kind == 'http')}"
    return Spot(kind, url, disk, str(folder), server)
