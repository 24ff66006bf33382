"""Many streams at once, and small calls, on loopback. Clients and server share the processors."""

import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import xxhash
from tests import churn

import fecstream
from benchmarks.measure import MIB, Row, compare, random_bytes
from benchmarks.suites.service import SECONDS, SERVE, in_chunks, started, wait_until_idle
from fecstream_codecs.analysis.channels import Channel
from fecstream_codecs.base.system import keep_freed_memory

STREAMS, MEMORY_BOUND = 200, 4096 * MIB
CALLS, ROUNDS = 400, 9


def rows():
    keep_freed_memory()
    with started(*SERVE) as (address, pid), fecstream.Client(address) as client:
        wait_until_idle(pid)
        with started("benchmarks.echo") as (bare, _), grpc.insecure_channel(bare) as channel:
            yield from small_calls(client, channel.unary_unary("/Echo/Message"))
            yield sixteen_streams("encode", lambda chunks: client.encode_stream(chunks).portions, 1)
            echo = channel.stream_stream("/Echo/Stream")
            yield sixteen_streams("for scale: an echo", lambda chunks: echo(iter(chunks)), None)
    yield crowd()
    yield cancelled_calls()


def cancelled_calls():
    with started(*SERVE, "--max-memory", churn.MAX_MEMORY) as (address, pid):
        assert churn.churn(address, 10_000)
        peak = churn.mebibytes(pid, "VmHWM")
    work = f"10,000 calls cancelled or refused at {churn.MAX_MEMORY}: the server's peak memory"
    return Row(work, peak, "the documented bound", churn.BOUND, 1, "MiB", at_most=True)


def crowd():
    """Each stream starts with data of its own, so that a mix-up between streams would show."""
    shared = random_bytes(3 * MIB)
    damage = Channel("bsc(1e-6) | burst(32KiB,every=1MiB)", 0)
    chunks = in_chunks(b"".join(damage.transmit([fecstream.encode(shared)])))
    everyone_is_in = threading.Barrier(STREAMS, timeout=120)

    def round_trip(seed):
        own, accepted = random_bytes(1000, seed), threading.Event()

        def source():
            yield from (fecstream.encode(own), *chunks[:2])
            accepted.wait(120)
            everyone_is_in.wait()
            yield from chunks[2:]

        output, expected = xxhash.xxh3_128(), xxhash.xxh3_128(own)
        for portion in client.decode_stream(source()).portions:
            accepted.set()
            output.update(portion.data)
        expected.update(shared)
        return output.digest() != expected.digest()

    limits = "--max-memory", str(MEMORY_BOUND), "--client-share", "100%"
    with (
        started(*SERVE, *limits) as (address, pid),
        fecstream.Client(address, retry_for=0) as client,
        ThreadPoolExecutor(STREAMS) as pool,
    ):
        wrong = sum(pool.map(round_trip, range(STREAMS)))
        peak = churn.mebibytes(pid, "VmHWM")
    assert not wrong, f"{wrong} streams gave wrong bytes"
    work = f"{STREAMS} damaged streams at once, none wrong: the server's peak memory"
    return Row(work, peak, "max_memory", MEMORY_BOUND / MIB, 1, "MiB", at_most=True)


def sixteen_streams(work, method, target):
    chunks = in_chunks(random_bytes(12 * MIB))

    def encode(times):
        deque(method(chunks * times), maxlen=0)

    with ThreadPoolExecutor(16) as pool:
        return compare(
            f"16 gRPC streams together, {work}",
            lambda: list(pool.map(encode, [1] * 16)),
            192 * MIB,
            "one stream",
            lambda: encode(16),
            target=target,
            seconds=SECONDS,
        )


def small_calls(client, echo):
    data = random_bytes(4096)
    blob, raw = client.encode(data), client.encode(data, "rs(255,223)", raw=True)
    assert client.decode(blob) == client.decode(raw, "rs(255,223)", raw=True) == data
    calls = {
        "echo": lambda: echo(data),
        "encode": lambda: client.encode(data),
        "decode": lambda: client.decode(blob),
        "encode, raw": lambda: client.encode(data, "rs(255,223)", raw=True),
        "decode, raw": lambda: client.decode(raw, "rs(255,223)", raw=True),
    }
    # The calls take turns, and the median round counts, so a noisy spell hits all alike.
    rounds = [[p99(call) for call in calls.values()] for _ in range(ROUNDS)]
    peer, *ours = np.median(rounds, axis=0)
    for name, time_taken in zip(list(calls)[1:], ours, strict=True):
        work = f"p99 of 4 KiB unary calls, {name}"
        yield Row(work, time_taken, "grpcio echo", peer, 2, "µs", at_most=True)


def p99(call):
    times = []
    for _ in range(CALLS):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return 1e6 * np.percentile(times, 99)
