"""Any bytes give a result or a named error. `make test-backends` runs this with bounds checks."""

import contextlib

import numpy as np
import pytest

import fecstream
from damages import mangled
from fecstream_codecs.pipeline import registry
from support import assert_right_outside_losses, random_bytes

EXAMPLES = [code.example for code in registry.listing().codes]


@pytest.mark.parametrize("pipeline", EXAMPLES)
def test_raw_decoders(pipeline):
    for size in (0, 1, 2, 31, 33, 255, 256, 5000, 70_001):
        data, report = fecstream.recover(random_bytes(size), pipeline, raw=True)
        assert len(data) <= size
        assert not report.verified


@pytest.mark.parametrize(
    ("pipeline", "size", "trials"),
    [
        ("default", 1, 150),
        ("default", 20_000, 150),
        ("rs(255,253,fcr=1)", 3000, 100),
        ("rs(15,9) | interleave(100) | frame(64,crc-8)", 9000, 100),
        ("default", 2_500_000, 15),
    ],
)
def test_mangled_containers_never_give_wrong_bytes(pipeline, size, trials):
    data, random = random_bytes(size), np.random.default_rng(size)
    blob, outcomes = fecstream.encode(data, pipeline), set()
    stranger = fecstream.encode(random_bytes(5000, 1))
    for _ in range(trials):
        with contextlib.suppress(fecstream.FormatError):
            recovered = fecstream.recover(mangled(blob, random, stranger))
            assert_right_outside_losses(recovered, data)
            outcomes.add(recovered.report.status)
    assert {"repaired", "lost"} <= outcomes
