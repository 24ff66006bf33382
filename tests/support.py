"""Helpers that many tests share."""

import contextlib
import http.client
import json
import os
import re
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
KIB, MIB = 1024, 1024 * 1024
GROUP = 223 * 4096 - 56
"""The data in a group of the default pipeline."""
UNSEEN_BY_CRC = (0x82F63B78 << 1 | 1).to_bytes(5, "little")
"""XORed in anywhere, this multiple of its generator leaves a CRC-32C as it was."""
FECSTREAM = sys.executable, "-m", "fecstream"


def need(present, what):
    """A user's machine may lack what CI must have."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{what} is absent")


def shared(name):
    """Other people's test vectors, which are never in the checkout. See docs/vectors.md."""
    path = Path(os.environ.get("FECSTREAM_TEST_DATA") or ROOT.parent / "shared", name)
    need(path.exists(), f"{name} (see docs/vectors.md)")
    return json.loads(path.read_text()) if path.suffix == ".json" else path


def random_bytes(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


def damaged(blob, channel, seed=0):
    from fecstream_codecs.analysis.channels import Channel

    return b"".join(Channel(channel, seed).transmit([blob]))


def through_noise(coded, ebn0_db, rate, seed=0):
    """The log-likelihood ratios of these bits after BPSK in Gaussian noise."""
    signal = 1 - 2 * np.unpackbits(np.frombuffer(coded, np.uint8)).astype(np.float32)
    variance = 1 / (2 * rate * 10 ** (ebn0_db / 10))
    noise = np.random.default_rng(seed).standard_normal(len(signal), np.float32)
    return (signal + noise * variance**0.5) * (2 / variance)


def flipped(blob, positions, mask=0xFF):
    data = np.frombuffer(blob, np.uint8).copy()
    data[list(positions)] ^= np.array(mask, np.uint8)
    return data.tobytes()


def overwritten(blob, start, filling):
    return blob[:start] + filling[: len(blob) - start] + blob[start + len(filling) :]


def cut(data, points):
    edges = [0, *sorted(point % (len(data) + 1) for point in points), len(data)]
    return [data[edges[i] : edges[i + 1]] for i in range(len(edges) - 1)]


def run_through(engine, chunks):
    return b"".join([*map(engine.feed, chunks), engine.finish()])


def assert_right_outside_losses(recovered, original):
    data, wrong = recovered.data, np.zeros(len(original), bool)
    common = min(len(data), len(original))
    wrong[:common] = np.frombuffer(data[:common], "u1") != np.frombuffer(original[:common], "u1")
    wrong[common:] = True
    for start, end in recovered.report.lost_ranges:
        wrong[start:end] = False
    assert not wrong.any()
    assert recovered.report.status == "lost" or data == original


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def cli(*arguments, expect=0, **options):
    """Run the real command, and check its exit status and that it shows no traceback."""
    if "stdin" not in options:
        options.setdefault("input", b"")
    options.setdefault("stdout", subprocess.PIPE)
    result = subprocess.run(
        [*FECSTREAM, *arguments], stderr=subprocess.PIPE, timeout=300, **options
    )
    result.messages = result.stderr.decode(errors="replace")
    assert "Traceback" not in result.messages
    assert result.returncode == expect, result.messages
    return result


def fetch(address, path):
    with contextlib.closing(http.client.HTTPConnection(address, timeout=30)) as connection:
        connection.request("GET", path)
        return connection.getresponse().read().decode()


@dataclass
class Server:
    process: subprocess.Popen
    address: str
    metrics_address: str
    health_address: str | None = None
    log: list[str] = field(default_factory=list)
    """Its lines so far."""

    def events(self, name):
        return [entry for entry in map(json.loads, self.log) if entry["event"] == name]

    def scrape(self):
        """Each series, spelt as Prometheus shows it, with its value."""
        lines = fetch(self.metrics_address, "/metrics").splitlines()
        pairs = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {series: float(value) for series, value in pairs}

    @contextlib.contextmanager
    def rises(self):
        """Yields a dict that, after the block, holds what changed and by how much."""
        before, changes = self.scrape(), {}
        yield changes
        for series, value in self.scrape().items():
            if value != before.get(series, 0):
                changes[series] = value - before.get(series, 0)


@contextlib.contextmanager
def started_server(*flags, prefix=(), **options):
    """`prefix` is a command that runs the server's."""
    ports = [f"{flag}=127.0.0.1:0" for flag in ("--listen", "--metrics") if flag not in flags]
    command, log = [*prefix, *FECSTREAM, "serve", *ports, *map(str, flags)], []
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as process:
        reader = threading.Thread(target=log.extend, args=[process.stderr], daemon=True)
        try:
            while "serving on" not in (line := process.stderr.readline()):
                assert line, "".join(log)
                log.append(line)
            log.append(line)
            reader.start()
            yield Server(process, *re.findall(r'127\.0\.0\.1:\d+|unix:[^;"]+', line), log=log)
        finally:
            process.terminate()
            eventually(lambda: process.poll() is not None or "for a scrape" in "".join(log[-3:]))
            process.terminate()  # Nothing will come to collect its last loss.
            process.wait(timeout=30)
            if reader.is_alive():
                reader.join(30)
    assert "Traceback" not in "".join(log)
