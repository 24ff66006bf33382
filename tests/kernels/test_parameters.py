"""Any parameters give a working stage or a named error. `make test-backends` checks the bounds."""

import numpy as np
import pytest

import fecstream
from fecstream_codecs import registry, syntax
from fecstream_codecs.limits import cost_of_pipeline
from support import flipped

VALUES = [
    "0",
    "1",
    "2",
    "3",
    "4",
    "5",
    "7",
    "8",
    "9",
    "12",
    "15",
    "16",
    "17",
    "23",
    "24",
    "31",
    "40",
    "63",
    "64",
    "100",
    "255",
    "256",
    "648",
    "1024",
    "4294967296",
    "0.5",
]
WORDS = [
    "detect",
    "complete",
    "burst",
    "positional",
    "nonsystematic",
    "dual",
    "nr",
    "regular",
    "irregular",
    "ccsds",
    "float",
]
WORDS += [
    "flooding",
    "sum-product",
    "bit-flip",
    "gallager-a",
    "crc-3/gsm",
    "0xb",
    "0x13",
    "11;01",
    "1;1;1",
    "0;0",
    "1101",
    "x",
]
EXAMPLES = [code.example for code in registry.listing().codes]


def mutated(example, random):
    """The example with some values changed or added."""
    calls = []
    for call in syntax.parse(example):
        name, values = call.name.text, [[key and key.text, v.text] for key, v in call.arguments]
        for value in values:
            if random.random() < 0.25:
                value[1] = random.choice(VALUES if random.random() < 0.8 else WORDS)
        if name in registry.STAGES and random.random() < 0.4:
            extra = random.choice([p.name for p in registry.stage_class(name).parameters])
            values.append([extra, random.choice(VALUES + WORDS)])
        calls.append(f"{name}({','.join(f'{k}={v}' if k else v for k, v in values)})")
    return "|".join(calls)


def exercise(text, random):
    """Returns whether the pipeline was accepted."""
    try:
        pipeline = fecstream.Pipeline(text)
        if cost_of_pipeline(pipeline, raw=False).table_bytes > 2**24 or pipeline.rate < 0.01:
            return False
    except fecstream.PipelineError:
        return False
    assert fecstream.Pipeline(str(pipeline)) == pipeline
    data = random.bytes(random.integers(1, 400))
    coded = fecstream.encode(data, pipeline, raw=True)
    decoded = fecstream.decode(coded, pipeline, raw=True)
    assert decoded == data.ljust(len(decoded), b"\0")
    fecstream.recover(flipped(coded, random.integers(len(coded), size=9))[:-1], pipeline, raw=True)
    fecstream.recover(
        random.integers(-3, 4, 8 * len(coded), np.int8), pipeline, raw=True, soft="int8"
    )
    assert fecstream.decode(fecstream.encode(data, pipeline)) == data
    return True


@pytest.mark.parametrize("example", EXAMPLES)
def test_changed_parameters(example):
    random = np.random.default_rng(list(example.encode()))
    texts = sorted({example, *(mutated(example, random) for _ in range(30))})
    assert {exercise(text, random) for text in texts} == {True, False}
