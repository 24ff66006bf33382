"""Links that drop, reorder and repeat packets: simulated, and real ones on loopback."""

import contextlib
import math
import random
import re
import socket
import subprocess
import threading

import fecstream
from support import FECSTREAM


def numbered(count, size=16):
    return [number.to_bytes(4).ljust(size, bytes([number % 251])) for number in range(count)]


def transmit(sender, messages, interval):
    """Each packet with its time, from a sender that is polled just when it asks to be."""
    sent = []
    for number, message in enumerate(messages):
        now = number * interval
        if (due := sender.deadline) is not None and due <= now:
            sent += [(due, packet) for packet in sender.poll(due)]
        sent += [(now, packet) for packet in sender.feed(message, now)]
    return sent + [(len(messages) * interval, packet) for packet in sender.finish()]


def deliver(receiver, arrivals):
    """Each message with its time, from a receiver that is polled just when it asks to be."""
    got, now = [], 0
    for now, packet in [*arrivals, (math.inf, None)]:
        while (due := receiver.deadline) is not None and due < now:
            got += [(due, message) for message in receiver.poll(due)]
        got += [(now, m) for m in (receiver.feed(packet, now) if packet else receiver.finish())]
    return got


def dropping(sent, loss, burst=1, seed=0):
    """Drops the share `loss`, in runs of `burst`."""
    choose, left, kept = random.Random(seed), 0, []
    for item in sent:
        if not left and choose.random() < loss / (burst * (1 - loss) + loss):
            left = burst
        if left:
            left -= 1
        else:
            kept.append(item)
    return kept


def crc32c(data):
    return fecstream.crc(data, "crc32c").to_bytes(4, "little")


def forged(packet, at, replacement):
    """With a CRC that is right."""
    body = packet[:at] + replacement + packet[at + len(replacement) : -4]
    return body + crc32c(body)


def udp_socket():
    opened = socket.socket(type=socket.SOCK_DGRAM)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * 1024 * 1024)
    opened.bind(("127.0.0.1", 0))
    opened.settimeout(30)
    return opened


def address_of(opened):
    return f"127.0.0.1:{opened.getsockname()[1]}"


class Running:
    """A command that has said where it listens."""

    def __init__(self, process):
        self.process, self.lines = process, []
        while b"listening on" not in (line := process.stderr.readline()):
            assert line, self.messages
            self.lines.append(line)
        self.address = re.search(r"listening on (\S+)", line.decode())[1]
        self._reader = threading.Thread(target=self.lines.extend, args=[process.stderr])
        self._reader.start()

    @property
    def messages(self):
        return b"".join(self.lines).decode()

    def inject(self, packets):
        with udp_socket() as sender:
            for packet in packets:
                sender.sendto(packet, ("127.0.0.1", int(self.address.rpartition(":")[2])))

    def ends(self, expect):
        """Checks the exit status, and returns the rest of the output."""
        watchdog = threading.Timer(60, self.process.kill)
        watchdog.start()
        output, status = self.process.stdout.read(), self.process.wait()
        watchdog.cancel()
        self._reader.join()
        assert (status, "Traceback" in self.messages) == (expect, False), self.messages
        return output


@contextlib.contextmanager
def listening(*arguments, prefix=()):
    command = [*prefix, *FECSTREAM, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        running = None
        try:
            yield (running := Running(process))
        finally:
            process.kill()
            if running:
                running._reader.join()


def receiving(*flags):
    return listening("receive", "--listen", "127.0.0.1:0", *flags)
