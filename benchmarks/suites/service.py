"""One gRPC stream on loopback, beside a bare echo. Client and server share two cores."""

import contextlib
import functools
import itertools
import re
import subprocess
import sys
import time
from collections import deque
from pathlib import Path

import grpc

import fecstream
from benchmarks.measure import MIB, compare, random_bytes
from fecstream_codecs.analysis.channels import Channel
from fecstream_codecs.base.system import keep_freed_memory
from fecstream_proto.fec_pb2 import DecodeRequest, EncodeRequest
from fecstream_proto.fec_pb2_grpc import FecServiceStub

SIZE = 128 * MIB
SECONDS = 8  # With a dozen threads on two cores, one try can take twice as long as the next.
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


def wait_until_idle(pid):
    """A new server goes on loading kernels behind its first calls."""

    def ticks():
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]

    before = None
    while before != (before := ticks()):
        time.sleep(0.2)


def through_stub(method, kind, chunks):
    """As a program with only the generated stub would."""
    steps = itertools.chain(
        [kind(config={})], (kind(data=chunk) for chunk in chunks), [kind(finish={})]
    )
    return (reply.data for reply in method(steps))


def run(method, chunks):
    deque(method(iter(chunks)), maxlen=0)


def rows():
    keep_freed_memory()
    data = random_bytes(SIZE)
    plain, coded = in_chunks(data), in_chunks(fecstream.encode(data))
    with (
        started(*SERVE) as (address, pid),
        started("benchmarks.echo") as (echo_address, _),
        fecstream.Client(address) as client,
        grpc.insecure_channel(address) as stock_channel,
        grpc.insecure_channel(echo_address) as echo_channel,
    ):
        echo, stub = echo_channel.stream_stream("/Echo/Stream"), FecServiceStub(stock_channel)
        stock_encode = functools.partial(through_stub, stub.Encode, EncodeRequest)
        stock_decode = functools.partial(through_stub, stub.Decode, DecodeRequest)
        no_coding = functools.partial(
            through_stub, FecServiceStub(echo_channel).Encode, EncodeRequest
        )
        assert client.decode_stream(coded).read() == b"".join(stock_decode(coded)) == data
        wait_until_idle(pid)
        for work, method, chunks, target in (
            ("encode", client.encode_stream, plain, 0.6),
            ("decode", client.decode_stream, coded, 0.6),
            ("encode, generated stub", stock_encode, plain, 0.6),
            ("decode, generated stub", stock_decode, coded, 0.6),
            ("for scale: that stub, and a server that codes nothing", no_coding, plain, None),
        ):
            yield compare(
                f"one gRPC stream, {work}",
                functools.partial(run, method, chunks),
                SIZE,
                "grpcio echo",
                functools.partial(run, echo, chunks),
                target=target,
                seconds=SECONDS,
            )
        for damage in "bsc(1e-7)", "bsc(2e-6)", "bsc(1e-3)", "burst(32KiB,every=1MiB)":
            damaged = in_chunks(b"".join(Channel(damage, 0).transmit(coded)))
            assert client.decode_stream(damaged).read() == data
            jobs = [functools.partial(run, client.decode_stream, one) for one in (damaged, coded)]
            yield compare(f"one gRPC stream, decode, {damage}", jobs[0], SIZE, "undamaged", jobs[1])
