"""The Go example, generated from the proto and built with Debian's packages, on a real S3."""

import contextlib
import http.client
import os
import shutil
import subprocess

import fecstream
from fecstream.in_process import Local
from seaweed import seaweed
from support import MIB, ROOT, damaged, eventually, overwritten, random_bytes, started_server

DATA = random_bytes(9 * MIB)
BLOB = fecstream.encode(DATA)


def built(run, folder):
    """Debian's Go libraries are no modules, so the example goes into a GOPATH."""
    source = shutil.copytree(ROOT / "examples/go", folder / "src/fecstream")
    shutil.copytree(ROOT / "proto/fecstream", folder / "proto/fecstream")
    offline = {"GO111MODULE": "off", "GOPATH": f"{folder}:/usr/share/gocode", "CGO_ENABLED": "0"}
    assert run("gofmt", "-l", source) == ""
    for step in ["generate"], ["build", "-o", "pipeline"]:
        run("go", *step, cwd=source, env=os.environ | offline)
    return source / "pipeline"


def test_the_pipeline_does_its_whole_job(run, tmp_path):
    program = built(run, tmp_path)

    def s3(method, path, body=None):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
            connection.request(method, f"/{path}", body)
            response = connection.getresponse()
            assert response.status < 300, response.read()
            return response.read()

    def pipeline(*words, expect=0, data=b""):
        command = program, "-server", server.address, "-s3", f"http://127.0.0.1:{port}", *words
        done = subprocess.run(command, input=data, capture_output=True, cwd=tmp_path, timeout=120)
        assert done.returncode == expect, done.stderr
        return done.stdout

    def verdicts(expect):
        return pipeline("scrub", "objects", expect=expect).decode().split()[::2]

    with seaweed(tmp_path, {"name": "anonymous"}) as port, started_server() as server:
        for bucket in "objects", "north", "south", "west":
            s3("PUT", bucket)
        for key in "abcde":
            pipeline("put", f"objects/{key}", data=DATA)
        assert (s3("GET", "objects/a"), verdicts(0)) == (BLOB, ["clean"] * 5)
        pipeline("scrub", "absent", expect=1)

        s3("PUT", "objects/b", damaged(BLOB, "bsc(1e-4) | burst(50KiB,every=2MiB)"))
        s3("PUT", "objects/c", ruined := overwritten(BLOB, MIB, bytes(MIB)))
        chunks = DATA[:100], fecstream.FLUSH, DATA[100:]
        s3("PUT", "objects/d", Local().encode_stream(chunks).read())
        s3("PUT", "objects/e", bytes(len(BLOB)))
        with server.rises() as rises:
            for key in "abcd":
                assert (
                    pipeline("get", f"objects/{key}", "6000000", "9000000")
                    == DATA[6_000_000:9_000_000]
                )
        assert not [series for series in rises if "loss" in series.lower()]
        pipeline("get", "objects/c", "1000000", "1000001", expect=1)
        assert verdicts(1) == ["clean", "damaged", "lost", "stale", "unrecognised"]
        eventually(
            lambda: {event["request_id"] for event in server.events("loss")} == {"objects/c"}
        )

        pipeline("heal", "objects/b")
        pipeline("heal", "objects/c", expect=1)
        assert (s3("GET", "objects/b"), s3("GET", "objects/c")) == (BLOB, ruined)

        buckets = "north", "south", "west"
        pipeline("spread", "f", *buckets, data=DATA)
        s3("DELETE", "north/f.00.shard")
        s3("DELETE", "north")
        s3("PUT", "west/f.02.shard", damaged(s3("GET", "west/f.02.shard"), "bsc(1e-5)"))
        assert pipeline("gather", "f", *buckets) == DATA
        s3("DELETE", "south/f.01.shard")
        assert pipeline("gather", "f", *buckets, expect=1) == b""
