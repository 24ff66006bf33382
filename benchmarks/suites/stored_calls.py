"""The service's calls for stored data, each beside the plainer call that it replaces."""

import tempfile
from collections import deque

import fecstream
from benchmarks.measure import MIB, Row, compare, fastest, random_bytes
from benchmarks.suites.service import SERVE, in_chunks, started, wait_until_idle
from fecstream_codecs.base.system import keep_freed_memory

SIZE, RECORDS, RANGE = 128 * MIB, 2000, 1_000_000
HUGE = 10 * 1024 * MIB


def rows():
    keep_freed_memory()
    with started(*SERVE) as (address, pid), fecstream.Client(address) as client:
        wait_until_idle(pid)
        chunks = in_chunks(fecstream.encode(random_bytes(SIZE)))
        assert client.verify(chunks).status == "clean"
        yield compare(
            "Verify of an undamaged container",
            lambda: client.verify(chunks),
            SIZE,
            "Decode",
            lambda: deque(client.decode_stream(chunks).portions, maxlen=0),
            target=1.5,
        )
        yield from batches(client)
        yield a_range(client)


def batches(client):
    records = [random_bytes(200, seed) for seed in range(RECORDS)]
    blobs = client.encode_many(records)
    assert [found.data for found in client.decode_many(blobs)] == records
    for work, many, one, items in (
        ("encode", client.encode_many, client.encode, records),
        ("decode", client.decode_many, client.decode, blobs),
    ):
        few = items[: RECORDS // 4]
        ours, peer = fastest(lambda: many(items), lambda: list(map(one, few)))  # noqa: B023
        work = f"records of 200 bytes in batches, {work}"
        yield Row(work, len(items) / ours, "unary calls", len(few) / peer, 4, "a second")


def a_range(client):
    block, fetched = random_bytes(64 * MIB), []
    with tempfile.TemporaryFile() as file:
        with fecstream.open(file, "wb", threads=2) as container:
            for _ in range(HUGE // len(block)):
                container.write(block)
        size = file.tell()

        def fetch(start, end):
            fetched[-1] += end - start
            file.seek(start)
            return file.read(end - start)

        fetched.append(0)
        _, geometry = client.locate(fetch(0, 4096), size, 0)
        for turn in range(1, 160):
            fetched.append(0)
            start = turn * len(block) + (within := turn * 100_000)
            found = client.decode_range(fetch, size, start, start + RANGE, geometry=geometry).read()
            assert found == block[within : within + RANGE]
    work = "1 MB from a container of 10 GiB: the most fetched, of 159 ranges"
    groups = round(max(fetched) / geometry.group_size, 2)  # The neighbours' headers are 0.0005.
    return Row(work, groups, "the most that it can span", 3, 1, "groups", at_most=True)
