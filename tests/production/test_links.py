"""`send` and `receive` between two network namespaces, where nftables drops 5% of packets."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from lossy import listening
from support import FECSTREAM, MIB, eventually, need, random_bytes

THERE, GROUP = "10.99.0.2:9000", "239.99.0.1:9000"
RULES = """table inet lossy {
    chain arrivals {
        type filter hook input priority 0
        udp dport 9000 numgen random mod 100 < 5 counter drop
    }
}"""
# Writes each datagram that comes to a port to a file, after its length, and may pass it on.
TAP = """
import socket, sys
tap = socket.socket(type=socket.SOCK_DGRAM)
tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
tap.bind(("127.0.0.1", int(sys.argv[1])))
with open(sys.argv[2], "wb", buffering=0) as file:
    while datagram := tap.recv(65536):
        file.write(len(datagram).to_bytes(2) + datagram)
        for port in sys.argv[3:]:
            tap.sendto(datagram, ("127.0.0.1", int(port)))
"""


class Link:
    def __init__(self, run, names):
        self._run = run
        self.here, self.there = (("ip", "netns", "exec", name) for name in names)

    def send(self, *arguments):
        return self._run(*self.here, *FECSTREAM, "send", "--key-file", "key", *arguments)

    def receiving(self, address, *flags):
        flags = "--listen", address, "--key-file", "key", *flags
        return listening("receive", *flags, prefix=self.there)

    def dropped(self):
        return int(re.search(r"packets (\d+)", self._run(*self.there, "nft", "list", "ruleset"))[1])


@pytest.fixture
def link(run, tmp_path, monkeypatch):
    need(os.geteuid() == 0 and shutil.which("nft") and shutil.which("ip"), "root with nftables")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "key").write_bytes(random_bytes(32))
    names = [f"fecstream-{os.getpid()}-{end}" for end in ("here", "there")]
    with contextlib.ExitStack() as stack:
        for name in names:
            run("ip", "netns", "add", name)
            stack.callback(run, "ip", "netns", "delete", name)
        pair = f"link add wire type veth peer name wire netns {names[1]}"
        run("ip", "-n", names[0], *pair.split())
        for host, name in enumerate(names, start=1):
            run("ip", "-n", name, "address", "add", f"10.99.0.{host}/24", "dev", "wire")
            for device in "lo", "wire":
                run("ip", "-n", name, "link", "set", device, "up")
        made = Link(run, names)
        run(*made.there, "nft", "-f", "-", input=RULES)
        yield made


def test_log_lines_arrive_while_the_log_is_open(link, start):
    with link.receiving(THERE) as receiver:
        # The drops are not seeded, so a higher loss is stated to make a failure truly rare.
        flags = "--to", THERE, "--key-file", "key", "--loss", "20%", "--delay", "1s"
        sender = start(*link.here, *FECSTREAM, "send", *flags, stdin=subprocess.PIPE, bufsize=0)
        for number in range(60):
            sender.stdin.write(line := f"line {number}\n".encode())
            assert receiver.process.stdout.readline() == line
        sender.stdin.close()
        assert receiver.ends(0) == b""


@pytest.mark.parametrize("offload", ["on", "off"])
def test_a_file_whether_packets_are_dropped_singly_or_as_they_were_sent(
    link, run, tmp_path, offload
):
    run(*link.here, "ethtool", "-K", "wire", "tx-udp-segmentation", offload)
    (tmp_path / "in").write_bytes(data := random_bytes(40 * MIB))
    with link.receiving(THERE, "-o", "out", "--json") as receiver:
        said = link.send("in", "--to", THERE, "--rate", "200Mbit")
        report = json.loads(receiver.ends(0))
    assert (tmp_path / "out").read_bytes() == data
    assert float(re.search(r"([\d.]+)% overhead", said)[1]) <= 25
    assert 0.03 < report["packets"]["missing"] / report["packets"]["intact"] < 0.08
    assert offload == "on" or abs(report["packets"]["missing"] - link.dropped()) < 30


def test_a_file_to_a_multicast_group(link, tmp_path):
    (tmp_path / "in").write_bytes(data := random_bytes(3 * MIB))
    with (
        link.receiving(GROUP, "--interface", "wire", "-o", "one") as one,
        link.receiving(GROUP, "--interface", "wire", "-o", "two") as two,
    ):
        link.send("in", "--to", GROUP, "--interface", "wire")
        one.ends(0), two.ends(0)
    assert (tmp_path / "one").read_bytes() == (tmp_path / "two").read_bytes() == data
    assert link.dropped() > 50
    command = *link.here, *FECSTREAM, "send", "in", "--to", GROUP
    assert "--interface" in subprocess.run(command, capture_output=True, text=True).stderr


def test_ffmpegs_datagrams_come_out_the_same(link, run, start, tmp_path):
    need(shutil.which("ffmpeg"), "ffmpeg")
    before, after = tmp_path / "before", tmp_path / "after"
    start(*link.here, sys.executable, "-c", TAP, "4999", before, "5000")
    start(*link.there, sys.executable, "-c", TAP, "5001", after)
    flags = "--to", THERE, "--key-file", "key", "--loss", "15%", "--delay", "500ms"
    with (
        link.receiving(THERE, "-o", "udp://127.0.0.1:5001"),
        listening("send", "udp://127.0.0.1:5000", *flags, prefix=link.here) as sender,
    ):
        eventually(lambda: before.exists() and after.exists())
        video = "-v error -re -f lavfi -i testsrc2=duration=2:size=640x360 -b:v 4M -f mpegts"
        run(*link.here, "ffmpeg", "-nostdin", *video.split(), "udp://127.0.0.1:4999?pkt_size=1316")
        eventually(lambda: after.read_bytes() == before.read_bytes())
        sender.process.terminate()
        sender.ends(0)
    assert (before.stat().st_size > 300_000, link.dropped() > 0) == (True, True)
