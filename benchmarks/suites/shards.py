"""Shards beside zfec, in memory and as whole commands. Files go to TMPDIR, which needs 8 GiB."""

import io
import subprocess
import sys
import tempfile
from collections import deque
from pathlib import Path

import numpy as np
import zfec

import fecstream
from benchmarks.measure import MIB, Row, compare, random_bytes
from benchmarks.suites.storage import FECSTREAM, MEASURED, timed, write
from fecstream_codecs.formats.shards.api import Joiner, Shard, ShardSet, split_stream
from fecstream_codecs.formats.stripe import empty_rows, stripe_code


def in_memory():
    data, encoder, decoder = random_bytes(160 * MIB), zfec.Encoder(10, 14), zfec.Decoder(10, 14)
    size = 64 * 1024
    blocks = [data[at : at + size] for at in range(0, len(data), size)]
    stripes = [tuple(blocks[at : at + 10]) for at in range(0, len(blocks), 10)]
    coded = [encoder.encode(stripe) for stripe in stripes]
    code, rows = stripe_code(10, 4), empty_rows(14, len(data) // 10)
    rows[:10] = np.frombuffer(data, np.uint8).reshape(10, -1)
    shards = [b"".join(parts) for parts in zip(*split_stream([data], 10, 4, 1), strict=True)]
    plan = ShardSet.plan(10, 4, "light")
    plan = plan._replace(descriptor=plan.descriptor.for_stream(shards[0][38:46]))

    def peer_encode():
        for stripe in stripes:
            encoder.encode(stripe, (10, 11, 12, 13))

    def peer_decode():
        for stripe in coded:
            decoder.decode(list(stripe[4:]), list(range(4, 14)))

    def split(threads):
        return lambda: deque(split_stream([data], 10, 4, threads), maxlen=0)

    def chunks(shard):
        step = plan.layout(0).full_size
        return (memoryview(shard)[at : at + step] for at in range(0, len(shard), step))

    def join(threads):
        def run():
            members = [Shard(plan, n, len(shards[n]), chunks(shards[n])) for n in range(4, 14)]
            joined = sum(
                stripe.header.length for stripe in Joiner(plan, members, threads).stripes()
            )
            assert joined == len(data)

        return run

    for work, ours, peer, target in (
        ("parity alone", lambda: code.encode(rows), peer_encode, 5),
        ("rebuilding 4 alone", lambda: code.rebuild(rows, np.arange(14) < 4), peer_decode, 5),
        ("`split`", split(1), peer_encode, None),
        ("`split`, all cores", split(0), peer_encode, 2.5),
        ("`join` with 4 gone", join(1), peer_decode, None),
        ("`join` with 4 gone, all cores", join(0), peer_decode, 2.5),
    ):
        yield compare(f"10+4 in memory, {work}", ours, len(data), "zfec", peer, target=target)


def commands(folder):
    zfec_command, peaks = Path(sys.executable).with_name("zfec"), []
    for mebibytes in 256, 2048:
        file, ours, out = write(folder / "data", mebibytes), folder / "ours", folder / "out"
        split = "split", file, "-k10", "-m4", "-o", ours, "-f", "-q"
        join = "join", ours, "-o", out, "-f", "-q"
        peaks.append({"split": peak(*split)})
        for gone in sorted(ours.iterdir())[:4]:
            gone.unlink()
        peaks[-1]["join"] = peak(*join)
    for work, large in peaks[1].items():
        small = peaks[0][work]
        yield Row(
            f"`{work}`, 2 GiB, peak memory", large, "256 MiB", small, 1.1, "MiB", at_most=True
        )

    def clear(*patterns):
        return lambda: [path.unlink() for pattern in patterns for path in folder.glob(pattern)]

    joining = timed(*FECSTREAM, *join, before=clear("out"))
    splitting = timed(*FECSTREAM, *split, before=clear("out", "ours/*"))
    clear("ours/*")()
    peer = zfec_command, "-k10", "-m14", "-q", "-d", folder, "-p", "theirs", file
    theirs = timed(*peer, before=clear("theirs*"))
    yield Row("`split` 10+4, 2 GiB", 2147 / splitting, "`zfec`", 2147 / theirs, 2.5, "MB/s")
    peer = zfec_command.with_name("zunfec"), "-o", out, *sorted(folder.glob("theirs*"))[4:]
    theirs = timed(*peer, before=clear("out"))
    yield Row("`join` with 4 gone, 2 GiB", 2147 / joining, "`zunfec`", 2147 / theirs, 2.5, "MB/s")


def peak(*arguments):
    said = subprocess.run(
        [sys.executable, "-c", MEASURED, *arguments], capture_output=True, check=True
    )
    return int(said.stdout) / 1024


def traffic():
    """The bytes that this process has read and written."""
    return np.array(Path("/proc/self/io").read_text().split()[1:4:2], float)


def size_and_rebuilding(folder):
    shards = list(map(Path, fecstream.split(io.BytesIO(random_bytes(96 * MIB)), folder, k=6, m=2)))
    size = shards[0].stat().st_size
    yield Row("A 6+2 set of 96 MiB", 8 * size / MIB, "its data", 96, 1.42, "MiB", at_most=True)
    for _ in range(2):  # The first time, code is read too.
        shards[0].unlink()
        before = traffic()
        fecstream.repair(folder)
    read, written = (traffic() - before) / size
    yield Row("Rebuilding one of them, read", read, "k", 6, 1, "shards", at_most=True)
    yield Row("Rebuilding one of them, written", written, "missing", 1, 1, "shards", at_most=True)


def rows():
    yield from in_memory()
    for part in size_and_rebuilding, commands:
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))
