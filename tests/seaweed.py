"""SeaweedFS, an S3 server that people keep data on, on loopback."""

import contextlib
import json
import shutil
import subprocess

from serving import free_ports
from support import eventually, fetch, need

SERVICES = "master", "volume", "filer", "s3"


@contextlib.contextmanager
def seaweed(folder, user):
    """Yields the port of its S3, where this user may do anything."""
    need(shutil.which("weed"), "SeaweedFS, which `make tools` gets with micromamba,")
    actions = {"actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [user | actions]}))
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
            return "<Error>" in fetch(f"127.0.0.1:{ports['-s3.port']}", "/bucket")
        return False

    with subprocess.Popen(command, cwd=folder) as weed:
        try:
            eventually(is_up)
            yield ports["-s3.port"]
        finally:
            weed.kill()
