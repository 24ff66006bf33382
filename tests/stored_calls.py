"""For the tests of the service's calls for stored data."""

import io
from pathlib import Path

import fecstream
from support import GROUP, random_bytes

DATA = random_bytes(4 * GROUP + 1000)
BLOB = fecstream.encode(DATA)
FINISH = {"finish": {}}


def losses(rises):
    return sum(n for name, n in rises.items() if name.startswith("fecstream_source_losses"))


def local_shards(folder, data=DATA, k=3, m=2, **options):
    paths = fecstream.split(io.BytesIO(data), folder, k=k, m=m, **options)
    return [Path(path).read_bytes() for path in paths]
