"""Packets in memory beside raptorq, and on a link beside udpcast. Files go to TMPDIR.

The link is two network namespaces, where nftables drops 5% of what arrives. Its rows need root.
"""

import contextlib
import filecmp
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import raptorq

import fecstream
from benchmarks.measure import MIB, Row, compare, random_bytes

FECSTREAM = sys.executable, "-m", "fecstream"
FILE_MEBIBYTES, UDPCAST_MEBIBYTES = 1024, 64
PAYLOAD, BATCH = 1368, 512
# raptorq is fastest with blocks of about this many packets.
RAPTORQ_PACKETS = 256
THERE = "10.99.0.2"
RULES = """table inet lossy {
    chain arrivals {
        type filter hook input priority 0
        udp dport 9000 numgen random mod 100 < 5 drop
    }
}"""
# Sends datagrams of 1,200 bytes at a rate, and prints how many came back and their p99 delay.
SOURCE = """
import socket, struct, sys, time
rate, count, port = map(int, sys.argv[1:])
end = socket.socket(type=socket.SOCK_DGRAM)
end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
end.bind(("127.0.0.1", 5001))
sent, delays, start = 0, [], time.perf_counter()
while len(delays) < count and (now := time.perf_counter()) < start + count / rate + 0.5:
    while sent < min(count, (now - start) * rate):
        end.sendto(struct.pack("d1192x", time.perf_counter()), ("127.0.0.1", port))
        sent += 1
    end.settimeout(0.001)
    try:
        while True:
            (stamp,) = struct.unpack("d1192x", end.recv(1200))
            delays.append(time.perf_counter() - stamp)
            end.settimeout(0)
    except OSError:
        pass
print(len(delays), sorted(delays)[int(0.99 * len(delays))])
"""


def survivors(packets):
    choose = random.Random(0)
    return [packet for packet in packets if choose.random() >= 0.05]


def in_memory():
    data = memoryview(random_bytes(16 * MIB))
    block, step = bytes(data[: RAPTORQ_PACKETS * PAYLOAD]), BATCH * PAYLOAD

    def encode():
        sender = fecstream.PacketEncoder(delay=None, byte_stream=True, size=2**30)
        for start in range(0, len(data), step):
            yield sender.feed(data[start : start + step], 0)
        yield sender.finish()

    def decode():
        receiver = fecstream.PacketDecoder()
        for start in range(0, len(ours), BATCH):
            yield from receiver.feed_many(ours[start : start + BATCH], 0)

    def raptorq_encode():
        return raptorq.Encoder.with_defaults(block, PAYLOAD).get_encoded_packets(
            RAPTORQ_PACKETS // 6
        )

    def raptorq_decode():
        decoder = raptorq.Decoder.with_defaults(len(block), PAYLOAD)
        return next(filter(None, map(decoder.decode, theirs)))

    ours, theirs = survivors(p for batch in encode() for p in batch), survivors(raptorq_encode())
    assert (b"".join(decode()), raptorq_decode()) == (data, block)
    for work, job, peer in (
        ("packets, encode", encode, raptorq_encode),
        ("packets, decode with 5% dropped", decode, raptorq_decode),
    ):
        yield compare(
            work, lambda j=job: sum(map(len, j())), len(data), "raptorq", peer, len(block), 10
        )


@contextlib.contextmanager
def namespaces():
    """Yields the prefixes that run a command at each end."""
    names = [f"fecstream-{os.getpid()}-{end}" for end in ("here", "there")]
    with contextlib.ExitStack() as stack:
        for name in names:
            run(f"ip netns add {name}")
            stack.callback(run, f"ip netns delete {name}")
        run(f"ip -n {names[0]} link add wire type veth peer name wire netns {names[1]}")
        for host, name in enumerate(names, start=1):
            run(f"ip -n {name} address add 10.99.0.{host}/24 broadcast + dev wire")
            run(f"ip -n {name} link set lo up")
            run(f"ip -n {name} link set wire up")
            run(f"ip -n {name} route add 224.0.0.0/4 dev wire")
        run(f"ip netns exec {names[1]} nft -f -", input=RULES.encode())
        yield [("ip", "netns", "exec", name) for name in names]


def run(command, **options):
    subprocess.run(command.split(), check=True, **options)


@contextlib.contextmanager
def started(*command, ready):
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any(ready in line for line in process.stderr)
            yield process
        finally:
            process.kill()


def send_file(here, there, source, rate):
    """The seconds from the first packet until the copy is whole, the overhead and the peak MiB."""
    copy = source.with_name("copy")
    listen = "receive", "--listen", f"{THERE}:9000", "--insecure", "-f", "-o", copy
    send = "send", source, "--to", f"{THERE}:9000", "--rate", f"{rate}Gbit"
    os.sync()
    with (
        started(*there, *FECSTREAM, *listen, ready="listening") as receiver,
        started(*here, *FECSTREAM, *send, ready="sending") as sender,
    ):
        start, peak = time.perf_counter(), 0
        while receiver.poll() is None:
            for process in sender, receiver:
                with contextlib.suppress(OSError, TypeError):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peak = max(peak, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024)
            time.sleep(0.02)
        seconds = time.perf_counter() - start
        if receiver.returncode:
            return None
        assert filecmp.cmp(source, copy, shallow=False)
        return seconds, float(re.search(r"([\d.]+)% overhead", sender.stderr.read())[1]), peak


def udpcast_file(here, there, source, megabits):
    copy, common = source.with_name("copy"), ("--interface", "wire", "--nokbd")
    fec = "--async", "--fec", "8x24/96", "--max-bitrate", f"{megabits}m", "--autostart", "1"
    listen = "udp-receiver", *common, "--no-progress", "--file", copy
    with started(*there, *listen, ready="UDP receiver for") as receiver:
        send = "udp-sender", *common, *fec, "--rexmit-hello-interval", "100", "--file", source
        with started(*here, *send, "--no-progress", ready="Starting transfer") as sender:
            start = time.perf_counter()
            sender.wait()
            with contextlib.suppress(subprocess.TimeoutExpired):
                receiver.wait(1)
            seconds = time.perf_counter() - start
    return seconds if filecmp.cmp(source, copy, shallow=False) else None


def files(here, there):
    """Each is given ever lower rates, until its copy is exact."""
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large"), Path(folder, "small")
        with large.open("wb") as file:
            for seed in range(0, FILE_MEBIBYTES, 64):
                file.write(random_bytes(64 * MIB, seed))
        small.write_bytes(random_bytes(UDPCAST_MEBIBYTES * MIB))
        tries = (
            send_file(here, there, large, rate) for rate in (5, 4, 3, 2.6, 2.2, 1.8, 1.4, 1, 0.5)
        )
        seconds, overhead, peak = next(filter(None, tries))
        tries = (
            udpcast_file(here, there, small, rate) for rate in (2000, 1000, 500, 300, 200, 100)
        )
        peer = 8 * UDPCAST_MEBIBYTES * MIB / next(filter(None, tries)) / 1e6
    speed, work = 8 * FILE_MEBIBYTES * MIB / seconds / 1e6, "`send` 1 GiB, 5% dropped"
    yield Row(work, speed, "udpcast with FEC", peer, 5, "Mbit/s")
    yield Row(work, speed, "the aim", 2000, 1, "Mbit/s")
    yield Row(f"{work}: overhead", overhead, "the limit", 25, 1, "%", at_most=True)
    yield Row(f"{work}: peak memory", peak, "the limit", 400, 1, "MiB", at_most=True)


def datagrams(here):
    """On one end's loopback, which drops nothing."""

    def measure(rate, count, port):
        command = *here, sys.executable, "-c", SOURCE, str(rate), str(count), str(port)
        return map(json.loads, subprocess.check_output(command).split())

    listen = "receive", "--listen", "127.0.0.1:9000", "-o", "udp://127.0.0.1:5001"
    send = "send", "udp://127.0.0.1:5000", "--to", "127.0.0.1:9000", "--delay", "40ms"
    with (
        started(*here, *FECSTREAM, *listen, ready="listening"),
        started(*here, *FECSTREAM, *send, ready="listening"),
    ):
        (_, direct), (_, relayed) = measure(1000, 2000, 5001), measure(1000, 5000, 5000)
        count, _ = measure(20_000, 200_000, 5000)
    added = 1000 * (relayed - direct)
    yield Row("relay, 1,000 a second: p99 added", added, "the limit", 1, 1, "ms", at_most=True)
    yield Row("relay, 20,000 a second for 10 s", count / 10, "offered", 20_000, 1, "datagrams/s")


def rows():
    yield from in_memory()
    if os.geteuid() == 0:
        with namespaces() as (here, there):
            yield from files(here, there)
            yield from datagrams(here)
