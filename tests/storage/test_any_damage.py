"""Whatever the damage: the original bytes, or a loss that changes nothing."""

import io
import os

import numpy as np
import pytest

import fecstream
from stored import rot, snapshot, store
from support import random_bytes

ROUNDS = int(os.environ.get("FECSTREAM_NOISE_ROUNDS", 40))


def mangle(rng, strength):
    def harm(data):
        data = bytearray(data)
        for _ in range(rng.integers(4)):
            at, other = rng.integers(len(data) + 1, size=2)
            size = 1 + int(len(data) * strength * rng.random() ** 3)
            match rng.integers(6):
                case 0:
                    data[at : at + size] = rng.bytes(size)
                case 1:
                    data[at : at + size] = bytes(size)
                case 2:
                    del data[at : at + size]
                case 3:
                    data[at:at] = data[other : other + size]
                case 4:
                    del data[max(0, len(data) - size) :]
                case _:
                    for place in rng.integers(len(data), size=size // 50 + 1) if data else ():
                        data[place] ^= 1
        return bytes(data)

    return harm


@pytest.mark.parametrize("kind", ["sidecar", "container", "shards"])
def test_noise(tmp_path, kind):
    outcomes = set()
    for seed in range(ROUNDS):
        rng, folder = np.random.default_rng(seed), tmp_path / f"{seed}"
        size = int(rng.choice([30, 3000, 200_000, 2_300_000]) * rng.random())
        period = np.frombuffer(random_bytes(rng.choice([7, 5000, size + 1]), seed), np.uint8)
        data = np.resize(period, size).tobytes()
        if kind == "shards":
            fecstream.split(io.BytesIO(data), folder, k=int(rng.integers(1, 4)), m=2)
        elif kind == "sidecar":
            fecstream.protect(store(folder / "file", data))
        else:
            store(folder / "file.fec", fecstream.encode(data))
        whole, copy = snapshot(folder), None
        if kind != "shards" and seed % 2:
            first = min(whole)
            copy = store(tmp_path / "copy", mangle(rng, 0.5)(whole[first][0]))
        for path in sorted(whole):
            rot(path, mangle(rng, rng.choice([0.05, 0.9])))
        before = snapshot(folder)
        results = fecstream.repair(folder, copy=copy)
        outcome = {result.outcome for result in results}
        assert not any("Error:" in str(result) for result in results), seed
        if "clean" in outcome:
            assert before == whole, seed
        after = snapshot(folder)
        assert after == (whole if outcome <= {"clean", "repaired"} else before), (seed, results)
        outcomes |= outcome
    assert {"repaired", "lost"} <= outcomes
