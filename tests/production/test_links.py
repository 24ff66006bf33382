"""`send` and `receive` between network namespaces, where nftables drops 5% of packets."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from lossy import listening
from manual import activated, recipe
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
        self.names = names
        self.here, self.there, self.between = (("ip", "netns", "exec", name) for name in names)

    def ip(self, end, *commands):
        return self._run(*end, "ip", "-batch", "-", input="\n".join(commands))

    def add_wire(self, device, network, ends=(0, 1)):
        """Its ends are hosts 1 and 2 of 10.`network`.0.0/24, and of fe80::/64."""
        pair = f"link add {device} type veth peer name {device} netns {self.names[ends[1]]}"
        self._run("ip", "-n", self.names[ends[0]], *pair.split())
        for host, end in enumerate(ends, start=1):
            self.ip(
                (self.here, self.there, self.between)[end],
                f"address add 10.{network}.0.{host}/24 dev {device}",
                f"address add fe80::{host}/64 dev {device} nodad",
                f"link set {device} up",
                "link set lo up",
            )

    def filter(self, hook, rule):
        """In place of the usual drops, and before fragments are put together."""
        chain = f"chain arrivals {{ type filter hook {hook} priority -500; {rule}; }}"
        self._run(
            *self.there, "nft", "-f", "-", input=f"flush ruleset\ntable inet f {{ {chain}; }}"
        )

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
    names = [f"fecstream-{os.getpid()}-{end}" for end in ("here", "there", "between")]
    with contextlib.ExitStack() as stack:
        for name in names:
            run("ip", "netns", "add", name)
            stack.callback(run, "ip", "netns", "delete", name)
        made = Link(run, names)
        made.add_wire("wire", 99)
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


FRAGMENTS = "ip frag-off & 0x3fff != 0 counter numgen random mod 100 < 4 drop"


def test_packets_fit_a_narrow_path_and_an_mtu_that_does_not_is_named(link, tmp_path):
    (tmp_path / "in").write_bytes(data := random_bytes(5 * MIB))
    link.ip(link.here, "link set wire mtu 1280")
    link.filter("prerouting", FRAGMENTS)
    with link.receiving(THERE, "-o", "out") as receiver:
        assert "packets of 1,252 bytes" in link.send("in", "--to", THERE)
        receiver.ends(0)
    assert ((tmp_path / "out").read_bytes() == data, link.dropped()) == (True, 0)
    assert "give --mtu 1252" in link.send("in", "--to", THERE, "--mtu", "1400")
    assert link.dropped() > 0
    assert "packets of 1,232 bytes" in link.send("key", "--to", "[fe80::2%wire]:9000")
    assert "packets of 1,252 bytes" in link.send("key", "--to", GROUP, "--interface", "wire")


def test_packets_shrink_when_a_router_tells_of_a_narrower_path(link, run, tmp_path):
    (tmp_path / "in").write_bytes(data := random_bytes(3 * MIB))
    link.add_wire("near", 1, ends=(0, 2))
    link.add_wire("far", 2, ends=(2, 1))
    link.ip(link.between, "link set far mtu 1280")
    link.ip(link.here, "route add 10.2.0.0/24 via 10.1.0.2")
    link.ip(link.there, "route add 10.1.0.0/24 via 10.2.0.1")
    run(*link.between, "tee", "/proc/sys/net/ipv4/ip_forward", input="1")
    link.filter("prerouting", FRAGMENTS)
    with link.receiving("10.2.0.2:9000", "-o", "out") as receiver:
        said = link.send("in", "--to", "10.2.0.2:9000", "--rate", "20Mbit", "--loss", "20%")
        receiver.ends(0)
    assert ((tmp_path / "out").read_bytes() == data, "up to 1,252 bytes" in said) == (True, True)
    assert link.dropped() < 600  # Those of the first block, of about 7,000.


@pytest.mark.parametrize("group", [GROUP, "[ff05::1234]:9000", "[ff02::1234%{}]:9000"])
def test_a_group_is_heard_only_on_the_interface_that_is_named(link, run, tmp_path, group):
    def on(device):
        return (group.format(device),) if "%" in group else (group, "--interface", device)

    link.add_wire("other", 98)
    run(*link.there, "nft", "flush", "ruleset")
    with link.receiving(*on("wire")) as one, link.receiving(*on("other")) as two:
        for device, receiver in ("wire", one), ("other", two):
            (tmp_path / "in").write_text(device)
            link.send("in", "--to", *on(device))
            assert receiver.ends(0) == device.encode()


def test_a_link_local_sender_outlasts_an_outage(link, start, tmp_path):
    address = "[fe80::2%wire]:9000"
    with link.receiving(address, "--salvage") as receiver, (tmp_path / "said").open("w") as said:
        flags = "--to", address, "--key-file", "key", "--loss", "20%"
        command = *link.here, *FECSTREAM, "send", *flags
        sender = start(*command, stdin=subprocess.PIPE, stderr=said, bufsize=0)
        sender.stdin.write(b"before\n")
        assert receiver.process.stdout.readline() == b"before\n"
        # Once it is up again, it has no address to send from until that has been checked.
        link.ip(link.here, "link set wire down", "link set wire up")
        eventually(lambda: "Cannot assign" in (tmp_path / "said").read_text())
        eventually(lambda: "lladdr" in link.ip(link.here, "neighbour show fe80::2"))
        sender.stdin.write(b"after\n")
        sender.stdin.close()
        assert (receiver.ends(0), sender.wait()) == (b"after\n", 0)


def test_the_manuals_static_entry_serves_a_link_with_no_way_back(link, run, tmp_path):
    run(*link.there, "tc", "qdisc", "add", "dev", "wire", "root", "pfifo", "limit", "0")
    hardware = re.search(r"ether (\S+)", link.ip(link.there, "link show wire"))[1]
    ours = {"192.0.2.2": "10.99.0.2", "02:00:00:00:00:02": hardware, "eth0": "wire"}
    with link.receiving(THERE) as receiver:
        (tmp_path / "in").write_text("never arrives")
        link.send("in", "--to", THERE)
        link.ip(link.here, "neigh flush dev wire")
        run(*link.here, "sh", "-ec", recipe("docs/live.md", "ip neigh", ours))
        (tmp_path / "in").write_text("arrives")
        link.send("in", "--to", THERE)
        assert receiver.ends(0) == b"arrives"


@pytest.fixture
def terminals(link, run):
    """Starts each line in turn, on a loopback of its own, and returns what gives their messages."""

    def sockets():
        return len(run(*link.here, "ss", "-Huan").splitlines())

    def start_lines(script):
        for line in script.splitlines():
            before, command = sockets(), (*link.here, "bash", "-c", line)
            shell = stack.enter_context(subprocess.Popen(command, **options))
            stack.callback(os.killpg, shell.pid, signal.SIGKILL)
            eventually(lambda before=before: sockets() > before)
        return lambda: Path("said").read_text()

    with Path("said").open("a") as said, contextlib.ExitStack() as stack:
        options = {"stdin": subprocess.DEVNULL, "stderr": said, "start_new_session": True}
        options["env"] = activated(SDL_VIDEODRIVER="dummy", SDL_AUDIODRIVER="dummy")
        yield start_lines


def test_the_manuals_way_to_follow_a_log(terminals):
    log, collected = Path("app.log"), Path("collected.log")
    log.write_text("old\n")
    terminals(recipe("docs/live.md", "tail -f"))
    eventually(lambda: collected.read_text() == "old\n")
    with log.open("a") as file:
        file.write("new\n")
    eventually(lambda: collected.read_text() == "old\nnew\n")


def test_the_manuals_relay_plays_a_film_without_a_screen(terminals, run):
    need(shutil.which("ffplay"), "ffplay")
    run("ffmpeg", "-nostdin", "-f", "lavfi", "-i", "testsrc2=duration=30:size=160x90", "film.mp4")
    said = terminals(recipe("docs/live.md", "ffplay"))
    # ffplay describes its input, and then shows the clock of the picture.
    eventually(lambda: re.search(r"(?s)mpegts, from 'udp.*160x90.*\d\.\d+ M-V", said()))


def test_bad_checksums_are_not_blamed_on_the_buffer(link, run, tmp_path):
    (tmp_path / "in").write_bytes(random_bytes(MIB))
    run(*link.here, "ethtool", "-K", "wire", "tx", "off")
    run(*link.there, "ethtool", "-K", "wire", "rx", "off")
    link.filter("input", "udp length > 1000 numgen inc mod 50 == 0 counter udp checksum set 1")
    with link.receiving(THERE, "-o", "out", "--json") as receiver:
        link.send("in", "--to", THERE)
        report = json.loads(receiver.ends(0))
    assert (report["overflows"], "overflowed" in receiver.messages) == (0, False)
    assert 10 < report["bad_checksums"] <= link.dropped()
