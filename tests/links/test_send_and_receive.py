"""The commands, on loopback. tests/production/test_links.py has a link that really drops."""

import contextlib
import json
import os
import pty
import re
import signal
import subprocess
import sys

import pytest

from fecstream import PacketDecoder, PacketEncoder
from fecstream_codecs.base.report import UNKNOWN_END
from lossy import address_of, dropping, listening, numbered, receiving, udp_socket
from support import FECSTREAM, MIB, cli, eventually, fetch, random_bytes

DATA = random_bytes(40 * 1368)
pytestmark = pytest.mark.usefixtures("_in_a_scratch_folder")


@pytest.fixture
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def packets_of(data=DATA, delay=None, **settings):
    """Forty of data, then parity, then copies of the end."""
    sender = PacketEncoder(delay=delay, byte_stream=True, size=len(data), **settings)
    return sender.feed(data, 0) + sender.finish()


def test_a_file_with_a_key_however_the_key_was_saved(tmp_path):
    (tmp_path / "in").write_bytes(data := random_bytes(4 * MIB + 1))
    (tmp_path / "plain").write_text("0123456789abcdef0123")
    (tmp_path / "windows").write_bytes("0123456789abcdef0123\r\n".encode("utf-16"))
    with receiving("-o", "out", "--key-file", "plain", "--json") as receiver:
        flags = "--to", receiver.address, "--key-file", "windows", "--rate", "50Mbit", "--json"
        sent = json.loads(cli("send", "in", *flags).stdout)
        report = json.loads(receiver.ends(0))
    assert (tmp_path / "out").read_bytes() == data
    assert report["bytes"] == sent["bytes"] == len(data)
    assert sent["seconds"] > 0.95 * 8 * sent["packet_bytes"] / 50e6


@pytest.mark.slow
def test_lines_come_out_while_the_pipe_is_open_and_a_restart_is_followed():
    with receiving("--idle", "3s") as receiver:
        command = *FECSTREAM, "send", "--to", receiver.address
        with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as sender:
            for pause, line in (0, b"first\n"), (3.5, b"after a silence longer than --idle\n"):
                with pytest.raises(subprocess.TimeoutExpired):
                    receiver.process.wait(pause)
                sender.stdin.write(line)
                assert receiver.process.stdout.readline() == line
            receiver.process.send_signal(signal.SIGSTOP)  # However long the restart takes.
            sender.terminate()
        cli("send", "--to", receiver.address, input=b"restarted\n")
        receiver.process.send_signal(signal.SIGCONT)
        assert receiver.ends(1) == b"restarted\n"
    assert "following a new stream" in receiver.messages


def test_datagrams_keep_their_boundaries_until_both_ends_are_interrupted():
    datagrams = [b"", *numbered(50, 1316), random_bytes(60_000), b"last"]
    with (
        udp_socket() as player,
        receiving("-o", f"udp://{address_of(player)}", "--metrics", "127.0.0.1:0") as receiver,
        listening("send", "udp://127.0.0.1:0", "--to", receiver.address) as sender,
    ):
        sender.inject(datagrams)
        assert [player.recv(65_536) for _ in datagrams] == datagrams
        page = re.search(r"http://(\S+)/", receiver.messages)[1]
        counted = f'fecstream_messages_total{{outcome="clean"}} {len(datagrams)}'
        eventually(lambda: counted in fetch(page, "/metrics"))
        for end in sender, receiver:
            end.process.terminate()
            end.ends(0)
    assert f"0 of {len(datagrams)} messages lost" in receiver.messages


@pytest.mark.slow
@pytest.mark.parametrize("delay", ["200ms", "none"])
def test_a_sender_that_cannot_keep_up_says_so_at_both_ends(tmp_path, delay):
    datagrams, flags = numbered(1000, 1316), ("--rate", "3Mbit", "--delay", delay, "--json")
    with (
        receiving("-o", "out", "--json") as receiver,
        listening("send", "udp://@:0", "--to", receiver.address, *flags) as sender,
    ):
        sender.inject(datagrams)
        sender.process.terminate()
        sent, report = json.loads(sender.ends(1)), json.loads(receiver.ends(1))
    kept = (tmp_path / "out").read_bytes()
    numbers = {int.from_bytes(kept[at : at + 4]) for at in range(0, len(kept), 1316)}
    assert kept == b"".join(datagrams[number] for number in sorted(numbers))
    assert (sent["bytes"], sent["unsent"]) == (len(kept), len(datagrams) - len(numbers))
    assert sent["unsent"] == report["packets"]["unsent"] == report["messages"]["lost"] > 500


@pytest.mark.slow
def test_a_live_pipe_that_outruns_the_rate_loses_nothing_and_is_warned_of():
    with receiving() as receiver:
        flags = "--to", receiver.address, "--rate", "250kbit", "--loss", "0"
        assert "faster than --rate" in cli("send", *flags, input=DATA[:40_000]).messages
        assert receiver.ends(0) == DATA[:40_000]


@pytest.mark.slow
def test_all_after_a_first_loss_is_named_as_lost():
    packets = packets_of(delay=0.05)
    with receiving("--json", "-o", "out") as receiver:
        receiver.inject(packets[:2] + packets[3:10] + packets[38:40] + packets[-1:])
        assert json.loads(receiver.ends(1))["lost_ranges"] == [[2736, UNKNOWN_END]]


@pytest.mark.slow
def test_a_live_stream_that_jitter_stops_blames_the_delay_and_not_the_link():
    packets = packets_of(delay=0.05)
    with receiving("-o", "out") as receiver:
        receiver.inject(packets[20:40])
        eventually(lambda: "stopping there" in receiver.messages)
        receiver.inject(packets[:20] + packets[40:])
        receiver.ends(1)
    assert re.search(r"lost: .*; 0 of \d+ packets dropped.*longer --delay", receiver.messages)
    assert "started first" not in receiver.messages


@pytest.mark.slow
def test_packets_that_come_after_a_file_is_whole_are_late_and_not_dropped(tmp_path):
    packets = packets_of()
    with receiving("-o", "out", "--json") as receiver:
        receiver.inject(packets[2:] + packets[:1])
        eventually((tmp_path / "out").exists)
        receiver.inject(packets[1:2])
        assert json.loads(receiver.ends(0))["packets"]["missing"] == 0


@pytest.mark.slow
def test_a_wrong_key_is_a_loss_and_starts_the_idle_clock_as_noise_does_not(tmp_path):
    (tmp_path / "key").write_text("0123456789abcdef0123")
    with receiving("-o", "out", "--key-file", "key", "--idle", "0.2s") as receiver:
        receiver.inject([b"noise"])
        with pytest.raises(subprocess.TimeoutExpired):
            receiver.process.wait(1)
        receiver.inject(packets_of(key=b"another"))
        receiver.ends(1)
    assert re.search("lost: .*nothing was received.*another key", receiver.messages)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_datagrams_whose_link_dies_are_not_verified():
    with receiving("--json", "-o", "out", "--idle", "0.2s") as receiver:
        receiver.inject(PacketEncoder().feed(b"message", 0))
        report = json.loads(receiver.ends(0))
    assert (report["verified"], report["caveats"]) == (False, [{"kind": "unseen_end", "offset": 1}])


@pytest.mark.slow
def test_a_collector_that_drops_a_second_sender_reports_a_loss():
    first, second = (PacketEncoder(byte_stream=True) for _ in range(2))
    with receiving("--idle", "none", "--salvage") as receiver:
        receiver.inject(first.feed(b"1", 0) + second.feed(b"second", 0) + first.feed(b"2", 0))
        assert receiver.process.stdout.read(2) == b"12"
        receiver.process.terminate()
        receiver.ends(128 + signal.SIGTERM)
    assert re.search(r"lost: could not recover bytes \[0, 6\).*second sender", receiver.messages)


@pytest.mark.parametrize("salvage", [False, True])
def test_a_loss_leaves_no_file_unless_it_is_salvaged(tmp_path, salvage):
    packets = packets_of()
    with receiving("-o", "out", *["--salvage"] * salvage) as receiver:
        receiver.inject(packets[:5] + packets[35:])
        receiver.ends(1)
    assert "could not recover bytes [6840, 47880)" in receiver.messages
    if salvage:
        assert (tmp_path / "out").read_bytes() == DATA[:6840] + bytes(41040) + DATA[47880:]
    else:
        assert (list(tmp_path.iterdir()), "--salvage" in receiver.messages) == ([], True)
        assert "lost: could not recover bytes from 6840 to the end" in receiver.messages


@pytest.mark.slow
def test_a_sender_that_vanishes_leaves_no_file(tmp_path):
    with receiving("-o", "out", "--idle", "0.5s") as receiver:
        receiver.inject(packets_of()[:20])
        receiver.ends(1)
    assert (list(tmp_path.iterdir()), "truncated" in receiver.messages) == ([], True)


@pytest.mark.slow
def test_a_file_starts_again_with_its_sender(tmp_path):
    with receiving("-o", "out") as receiver:
        receiver.inject(packets_of(DATA[::-1])[:20] + dropping(packets_of(), 0.05))
        receiver.ends(0)
    assert (tmp_path / "out").read_bytes() == DATA
    assert "discarding the 27,360 bytes" in receiver.messages


@pytest.mark.slow
def test_other_senders_and_noise_stay_out_of_a_file(tmp_path):
    strangers = packets_of(DATA[::-1]), PacketEncoder().feed(bytes(99_999), 0), numbered(99, 500)
    mixed = [
        p for n, own in enumerate(packets_of()) for p in (own, *(s[n % 40] for s in strangers))
    ]
    with receiving("-o", "out") as receiver:
        receiver.inject(mixed)
        receiver.ends(0)
    assert (tmp_path / "out").read_bytes() == DATA


@pytest.mark.slow
def test_a_late_start_writes_no_zeros_to_a_pipe():
    with receiving() as receiver:
        receiver.inject(packets_of(delay=0.05)[35:])
        assert receiver.ends(1) == DATA[47880:]
    assert "joined at byte 47880" in receiver.messages
    assert "the output starts at byte 47880" in receiver.messages


@pytest.mark.slow
def test_messages_go_on_until_the_last_sender_ends():
    one, two = PacketEncoder(), PacketEncoder()
    packets = one.feed(b"a", 0) + two.feed(b"b", 0) + one.finish()
    with receiving() as receiver:
        receiver.inject(packets)
        assert receiver.process.stdout.read(2) == b"ab"
        receiver.inject(two.feed(b"c", 0) + two.finish())
        assert receiver.ends(0) == b"c"


@pytest.mark.slow
def test_a_collector_outlasts_its_senders_and_stopping_it_is_no_loss():
    with receiving("--idle", "none") as receiver:
        receiver.inject(packets_of(b"one\n", delay=0.05) + packets_of(b"two\n", delay=0.05)[:1])
        assert receiver.process.stdout.read(8) == b"one\ntwo\n"
        receiver.process.terminate()
        receiver.ends(128 + signal.SIGTERM)
    assert re.search("interrupted; clean.*end of the stream was not seen", receiver.messages)


@pytest.mark.slow
def test_an_interrupted_sender_protects_what_it_sent_and_no_more(tmp_path):
    (tmp_path / "in").write_bytes(DATA * 100)
    with udp_socket() as link:
        command = *FECSTREAM, "send", "in", "--to", address_of(link), "--rate", "1Mbit"
        with subprocess.Popen(command) as sender:
            packets = [link.recv(2000) for _ in range(5)]
            sender.terminate()
        link.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            packets += iter(lambda: link.recv(2000), None)
    receiver = PacketDecoder()
    got = b"".join(receiver.feed_many(packets[1:], 0) + receiver.finish())
    assert (sender.returncode, receiver.report.truncated) == (128 + signal.SIGTERM, True)
    assert (receiver.report.packets["missing"], got[:6840]) == (1, DATA[:6840])


@pytest.mark.slow
def test_a_terminal_gets_text_but_no_control_codes():
    ours, theirs = pty.openpty()
    command = *FECSTREAM, "receive", "--listen", "127.0.0.1:0"
    with subprocess.Popen(command, stdout=theirs, stderr=subprocess.PIPE, text=True) as receiver:
        address = next(line for line in receiver.stderr if "listening" in line).split()[-1]
        cli("send", "--to", address, input="é\x1b[2J\n".encode())
    assert os.read(ours, 100) == "é\\x1b[2J\r\n".encode()
    os.close(ours), os.close(theirs)


@pytest.mark.slow
def test_a_receiver_says_why_it_refuses_packets_and_when_it_overflows(tmp_path):
    with receiving("-o", "out") as receiver:
        receiver.inject(packets_of(key=b"key")[:1])
        eventually(lambda: "the sender has a key" in receiver.messages)
        if sys.platform == "linux":
            receiver.process.send_signal(signal.SIGSTOP)
            receiver.inject([bytes(60_000)] * 1500)
            receiver.process.send_signal(signal.SIGCONT)
            eventually(lambda: "socket buffer has overflowed" in receiver.messages)
        receiver.process.terminate()
        receiver.ends(128 + signal.SIGTERM)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_slow_link_gets_a_longer_delay_and_an_empty_input_still_ends():
    with udp_socket() as link:
        said = cli("send", "--to", address_of(link), "--rate", "64kbit").messages
        receiver = PacketDecoder()
        assert receiver.feed(link.recv(100), 0) + receiver.finish() == []
    assert ("within 3000ms" in said, receiver.report.status) == (True, "clean")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("receive --listen 0.0.0.0:0", "--key-file"),
        ("receive --listen 127.0.0.1:0 --metrics 0.0.0.0:0", "--insecure-monitoring"),
        ("receive --listen 127.0.0.1:0 -o empty", "already exists"),
        ("receive --listen 127.0.0.1:0 --key-file empty", "holds no key"),
        ("receive --listen 127.0.0.1:0 --interface nowhere0", "no interface"),
        ("receive --listen {taken}", "in use"),
        ("send --to localhost", "HOST:PORT"),
        ("send udp://0.0.0.0:0 --to {taken}", "--insecure"),
        ("send missing --to {taken}", "No such file"),
        ("send --to {taken} --loss 5", "such as 5%"),
        ("send --to {taken} --delay 50", "a unit"),
        ("send udp://{taken} --to {taken}", "both the input and the output"),
        ("send --to {taken} --rate 100MB", "100Mbit"),
        ("send --to {taken} --burst 99999", "shorter burst"),
        ("send --to {taken} --rate 64kbit --delay 40ms", "cannot all be met"),
    ],
)
def test_mistakes_are_named(tmp_path, command, cause):
    (tmp_path / "empty").touch()
    with udp_socket() as taken:
        arguments = command.format(taken=address_of(taken)).split()
        assert cause in cli(*arguments, expect=2).messages
