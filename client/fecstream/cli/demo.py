import contextlib
import filecmp
import itertools
import math
import os
import random
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fecstream.cli import ends
from fecstream.cli.console import Exit, show
from fecstream.cli.options import flag, switch
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import printable
from fecstream_codecs.base.output import joined
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.portions import Portion

if TYPE_CHECKING:
    from fecstream.remote.client import Client

_SHOWN_METRICS = (
    "fecstream_blocks_total",
    "fecstream_corrected_symbols_total",
    "fecstream_frames_total",
    "fecstream_groups_total",
    "fecstream_bytes_total",
    "fecstream_packets_total",
    "fecstream_messages_total",
)
_WATCHED_BYTES = 2 * 1024 * 1024
_LIVE_MESSAGES, _ROUND_MESSAGES, _CYCLE_SECONDS = 1000, 200, 40
# A machine that stalls for longer than the delay loses messages, which would turn the page red.
_DELAY, _WATCHED_DELAY = 0.1, 1.0


def demo(
    path: Annotated[
        str | None, typer.Argument(metavar="FILE", help="By default, a library of numpy's.")
    ] = None,
    watch: bool = switch("--watch", "Then keep damaged traffic flowing, for the live page."),
    metrics: str = flag(
        "--metrics HOST:PORT", "Where to serve the metrics and the page.", "127.0.0.1:0"
    ),
) -> None:
    """Send a file through a real server, damage it, and get it back; then a live stream."""
    from fecstream.remote.client import Client
    from fecstream_codecs.analysis.channels import Channel
    from fecstream_server.process.app import in_background
    from fecstream_server.settings import Settings

    original = Path(path) if path is not None else _sample()
    original.open("rb").close()  # Fail before the server starts.
    # With one pipeline, there is only one to compile.
    only_default = {"default": "default"}
    settings = Settings(
        "127.0.0.1:0", metrics, drain_timeout=0, only_named_pipelines=True, pipelines=only_default
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        in_background(settings) as server,
        Client(server.service) as client,
    ):
        encoded, damaged, decoded = (Path(folder, name) for name in ("encoded", "damaged", "out"))
        show(f"server   {server.service}")
        show(f"file     {printable(str(original))}, {original.stat().st_size:,} bytes")
        _step("encode", original, encoded, lambda chunks: client.encode_stream(chunks).portions)

        hole = min(32 * 1024, encoded.stat().st_size // 50)
        channel = f"bsc(1e-4) | burst({hole},every=1MiB) | slip(1e-6)"
        show(f"channel  {channel}: flipped bits, holes, and bytes added or dropped")
        _step("damage", encoded, damaged, lambda c: map(Portion, Channel(channel, 0).transmit(c)))

        with ends.reading(str(damaged), quiet=True) as source:
            stream = client.decode_stream(source.chunks, salvage=True)
            ends.write(str(decoded), stream.portions, source, force=False)
        show(f"decode   {stream.report.summary()}")
        same = filecmp.cmp(original, decoded, shallow=False)
        show(f"compare  {'identical to the original' if same else 'DIFFERENT from the original'}")
        same &= _show_live(client, _WATCHED_DELAY if watch else _DELAY)
        show(f"\nScraped from http://{server.metrics}/metrics:")
        show("\n".join(_scrape(str(server.metrics))))
        if watch and same:
            with contextlib.suppress(KeyboardInterrupt), original.open("rb") as file:
                show(f"\nWatch at http://{server.metrics}/ and stop with Ctrl-C.")
                same = _keep_sending(client, file.read(_WATCHED_BYTES))
    raise typer.Exit(Exit.RIGHT if same else Exit.LOST)


def _show_live(client: "Client", delay: float) -> bool:
    show(f"\nlink     {_LIVE_MESSAGES:,} messages at 1,000 a second, 5% of packets dropped")
    waits, report = _live(client, _LIVE_MESSAGES, loss=0.05, delay=delay, seed=0)
    show(f"live     {report.summary()}")
    if waits is not None:
        median, longest = 1000 * statistics.median(waits), 1000 * max(waits)
        allowed = f"--delay {1000 * delay:.0f}ms"
        show(f"delay    median {median:.0f} ms, longest {longest:.0f} ms, with {allowed}")
    return waits is not None


def _live(
    client: "Client", count: int, loss: float, delay: float, seed: int
) -> tuple[list[float] | None, Report]:
    """Messages through a lossy link. Returns how long each took, or None if one came out wrong."""
    choose, sent = random.Random(seed), {}

    def messages() -> Iterator[bytes]:
        for _ in range(count):
            sent[message := os.urandom(1200)] = time.monotonic()
            yield message
            time.sleep(0.001)

    packets = client.encode_packets(messages(), loss=0.05, delay=delay)
    received = client.decode_packets(packet for packet in packets if choose.random() >= loss)
    waits = [time.monotonic() - sent.pop(message, math.inf) for message in received]
    return (waits if min(waits) >= 0 else None), received.report


def _keep_sending(codec: "Client", data: bytes) -> bool:
    """Round trips through damage that swells and fades. Returns only if bytes come back wrong."""
    from fecstream_codecs.analysis.channels import Channel

    started = time.monotonic()
    for seed in itertools.count():
        swell = math.sin(math.pi * (time.monotonic() - started) / _CYCLE_SECONDS) ** 2
        channel = Channel(f"bsc({1e-7 + 1e-3 * swell**2:.2g})", seed)
        result, report = codec.recover(joined(channel.transmit([codec.encode(data)])))
        if result != data and not report.lost:
            break
        if _live(codec, _ROUND_MESSAGES, 0.03 * swell, _WATCHED_DELAY, seed)[0] is None:
            break
    show("DIFFERENT from the original")
    return False


def _sample() -> Path:
    import numpy

    return max(Path(numpy.__file__).parent.glob("_core/_multi*"), key=lambda p: p.stat().st_size)


def _step(
    name: str,
    source_path: Path,
    target: Path,
    work: Callable[[Iterable[Buffer]], Iterable[Portion]],
) -> None:
    started = time.perf_counter()
    with ends.reading(str(source_path), quiet=False) as source:
        size = ends.write(str(target), work(source.chunks), source, force=False)
    show(f"{name:8} {size:,} bytes in {time.perf_counter() - started:.2f} s")


def _scrape(address: str) -> list[str]:
    import http.client

    connection = http.client.HTTPConnection(address, timeout=10)
    connection.request("GET", "/metrics")
    lines = connection.getresponse().read().decode().splitlines()
    connection.close()
    wanted = (line for line in lines if line.startswith(_SHOWN_METRICS))
    # Of the many codes, show the one in use.
    return [f"  {line}" for line in wanted if "code=" not in line or 'code="rs"' in line]
