"""The tests of S3 once more, on a server that people keep data on."""

import os
import subprocess
import sys

import fsspec
import pytest

import fecstream
from manual import activated, recipe
from seaweed import seaweed
from storage.spots import aim_s3
from support import ROOT, flipped, random_bytes

TESTS = [f"tests/storage/test_{name}.py" for name in ("places", "buckets")]


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    user = {"name": "tests", "credentials": [{"accessKey": "dummy", "secretKey": "dummy"}]}
    with seaweed(tmp_path_factory.mktemp("seaweed"), user) as port:
        yield port


def test_places_and_buckets(port):
    tests = "-m", "pytest", "-q", "-p", "no:cacheprovider", *TESTS, "-k", "s3"
    there = os.environ | {"FECSTREAM_TEST_S3_PORT": str(port)}
    subprocess.run([sys.executable, *tests], env=there, cwd=ROOT, check=True, timeout=900)


def test_the_manuals_commands(port, run, tmp_path, monkeypatch):
    aim_s3(monkeypatch, f"http://127.0.0.1:{port}")
    (s3 := fsspec.filesystem("s3")).mkdir("manual")
    (tmp_path / "backup.tar").write_bytes(data := random_bytes(100_000))
    encode, scrub = recipe("docs/storage.md", "s3://", {"//bucket": "//manual"}).splitlines()
    run("sh", "-c", encode, cwd=tmp_path, env=activated())
    blob = s3.cat_file(key := "manual/backup.tar.fec")
    s3.pipe_file(key, flipped(blob, [9000]))
    run("sh", "-c", scrub, cwd=tmp_path, env=activated())
    assert s3.cat_file(key) == blob == fecstream.encode(data)
