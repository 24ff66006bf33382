"""The tests of S3 once more, on a server that people keep data on."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys

from support import ROOT, eventually, fetch, need

SERVICES = "master", "volume", "filer", "s3"
TESTS = [f"tests/storage/test_{name}.py" for name in ("places", "buckets")]


def free_ports(count):
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]


def test_places_and_buckets(tmp_path):
    need(shutil.which("weed"), "SeaweedFS, which `make tools` gets with micromamba,")
    user = {"name": "tests", "credentials": [{"accessKey": "dummy", "secretKey": "dummy"}]}
    (tmp_path / "s3.json").write_text(json.dumps({"identities": [user | {"actions": ["Admin"]}]}))
    flags = [f"-{service}.port{kind}" for service in SERVICES for kind in ("", ".grpc")]
    ports = dict(zip(flags, free_ports(len(flags)), strict=True))
    command = [
        *("weed", "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"),
        *("-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=100"),
        *("-volume.minFreeSpace=0", "-filer.localSocket=filer", "-s3.localSocket=s3"),
        *("-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"),
        *(f"{flag}={port}" for flag, port in ports.items()),
    ]

    def is_up():
        assert weed.poll() is None
        with contextlib.suppress(OSError):
            return "AccessDenied" in fetch(f"127.0.0.1:{ports['-s3.port']}", "/bucket")
        return False

    with subprocess.Popen(command, cwd=tmp_path) as weed:
        try:
            eventually(is_up)
            tests = "-m", "pytest", "-q", "-p", "no:cacheprovider", *TESTS, "-k", "s3"
            there = os.environ | {"FECSTREAM_TEST_S3_PORT": str(ports["-s3.port"])}
            subprocess.run([sys.executable, *tests], env=there, cwd=ROOT, check=True, timeout=900)
        finally:
            weed.kill()
