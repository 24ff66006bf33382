"""One small message at a time, beside the last release."""

import fecstream
from benchmarks import release
from benchmarks.measure import Row, random_bytes

MESSAGES = 200


def rows():
    """No two are the same, so nothing that is kept of one stream serves the next."""
    for work, sizes, target in (
        ("4 KiB", [4096] * MESSAGES, 0.33),
        ("about 4 KiB, each of another length", range(4000, 4000 + MESSAGES), None),
    ):
        messages = [random_bytes(size, seed) for seed, size in enumerate(sizes)]
        for name, inputs in ("encode", messages), ("decode", [*map(fecstream.encode, messages)]):
            job = f"[fecstream.{name}(one) for one in inputs]"
            ours, theirs = release.beside_release(job, inputs=inputs)
            assert ours.result == theirs.result
            times = [1e6 * timing.seconds / MESSAGES for timing in (ours, theirs)]
            yield Row(f"`{name}` of {work}", times[0], release.NAME, times[1], target, "µs", True)
