"""One gRPC stream on loopback, beside a bare echo. Client and server share two cores."""

import contextlib
import re
import subprocess
import sys
from collections import deque

import grpc

import fecstream
from benchmarks.measure import MIB, compare, random_bytes
from fecstream_codecs.base.system import keep_freed_memory

SIZE = 128 * MIB
SERVE = "fecstream", "serve", "--listen", "127.0.0.1:0", "--metrics", "off"


@contextlib.contextmanager
def started(*module):
    command = [sys.executable, "-m", *module]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as server:
        try:
            found = (re.search(r"127\.0\.0\.1:\d+", line) for line in server.stdout)
            yield next(filter(None, found))[0], server.pid
        finally:
            server.terminate()


def in_chunks(data):
    return [data[start : start + MIB] for start in range(0, len(data), MIB)]


def rows():
    keep_freed_memory()
    data = random_bytes(SIZE)
    plain, coded = in_chunks(data), in_chunks(fecstream.encode(data))
    with (
        started(*SERVE) as (address, _),
        started("benchmarks.echo") as (echo_address, _),
        fecstream.Client(address) as client,
        grpc.insecure_channel(echo_address) as channel,
    ):
        echo = channel.stream_stream("/Echo/Stream")
        assert client.decode_stream(coded).read() == data
        for work, method, chunks in (
            ("encode", client.encode_stream, plain),
            ("decode", client.decode_stream, coded),
        ):
            yield compare(
                f"one gRPC stream, {work}",
                lambda method=method, chunks=chunks: deque(method(chunks), maxlen=0),
                SIZE,
                "grpcio echo",
                lambda chunks=chunks: deque(echo(iter(chunks)), maxlen=0),
                target=0.75,
            )
