"""The default decoders, which work in int8, beside floating point with 0.2 dB less signal."""

import numpy as np
import pytest

import fecstream
from fecstream_codecs import tables
from fecstream_codecs.codes.soft.turbo_interleavers import INTERLEAVERS

ALLOWED_DB = 0.2


class Trial:
    """The same words and the same noise, at any strength."""

    def __init__(self, pipeline, words):
        self.code, random = fecstream.Code(pipeline), np.random.default_rng(0)
        self.messages = random.integers(0, 2, (words, self.code.k), np.uint8)
        self.words = self.code.encode(self.messages)
        self._noise = random.standard_normal(self.words.shape)

    def ratios(self, ebn0_db):
        variance = self.code.n / self.code.k / 2 / 10 ** (ebn0_db / 10)
        return (1 - 2.0 * self.words + self._noise * variance**0.5) * 2 / variance

    def errors(self, pipeline, ebn0_db):
        data = fecstream.recover(self.ratios(ebn0_db), pipeline, raw=True, soft="float32").data
        bits = np.unpackbits(np.frombuffer(data, np.uint8), count=self.messages.size)
        return wrong(bits.reshape(self.messages.shape), self.messages)


def wrong(decoded, sent):
    return int((decoded != sent).any(axis=1).sum())


@pytest.mark.parametrize(
    ("pipeline", "ebn0_db", "words"),
    [
        ("ldpc(nr,12800,640)", 0.1, 64),
        ("ldpc(nr,4000,40)", 1.2, 512),
        ("ldpc(nr,3000,100,z=64)", 1.2, 128),
        ("ldpc(nr,1000,200)", 0.5, 256),
        ("ldpc(nr,1130,1000,rv=3)", 5.2, 128),
        ("ldpc(nr,200,100,rv=3)", 2.6, 1024),
        ("ldpc(nr,700,640)", 4.4, 512),
        ("ldpc(nr,9000,8448)", 4.5, 32),
        ("ldpc(irregular,1000,20)", 6, 256),
        ("ldpc(irregular,1000,100)", 3, 256),
        ("ldpc(regular,1000,10,weight=2)", 10, 256),
        ("ldpc(ccsds,1280,1024)", 3, 128),
    ],
)
def test_ldpc(pipeline, ebn0_db, words):
    trial = Trial(pipeline, words)
    exact = trial.errors(f"{pipeline[:-1]},precision=float)", ebn0_db - ALLOWED_DB)
    assert trial.errors(pipeline, ebn0_db) < exact


@pytest.mark.parametrize("ebn0_db", [2.5, 5, 20])
def test_repeated_bits_do_not_overflow(ebn0_db):
    assert Trial("ldpc(nr,12800,640)", 104).errors("ldpc(nr,12800,640)", ebn0_db) == 0


def cancel(ratios, frozen):
    """Successive cancellation, to the codeword."""
    if frozen.all() or not frozen.any():
        return (ratios < 0) & ~frozen
    (x, y), (left, right) = np.hsplit(ratios, 2), np.split(frozen, 2)
    a = cancel(np.sign(x * y) * np.minimum(abs(x), abs(y)), left)
    b = cancel(y + np.where(a, -x, x), right)
    return np.hstack((a ^ b, b))


@pytest.mark.parametrize(
    ("n", "k", "ebn0_db"),
    [(128, 1, 0), (1024, 4, 1), (1024, 16, 1.5), (1024, 128, 1.2), (32, 16, 2), (1024, 1000, 6)],
)
def test_polar(n, k, ebn0_db):
    trial = Trial(f"polar({n},{k})", 2000)
    order = [bit for row in tables.rows("polar-nr.txt") for bit in map(int, row) if bit < n]
    exact = cancel(trial.ratios(ebn0_db - ALLOWED_DB), np.isin(np.arange(n), order[: n - k]))
    assert trial.errors(f"polar({n},{k})", ebn0_db) < wrong(exact, trial.words)


def extrinsic(priors, parity):
    """Max-log-MAP. A state is the last three feedback bits, and each has two branches."""
    state, new = np.arange(8)[:, None], np.arange(2)
    u, z = new ^ state >> 1 & 1 ^ state & 1, new ^ state >> 2 ^ state & 1
    after = new << 2 | state >> 1
    entering = np.argsort(after, axis=None).reshape(8, 2)
    costs = priors.T[..., None, None] * u + parity.T[..., None, None] * z
    ends = np.tile([0, *[1e9] * 7], (len(priors), 1))
    forward, backward, ratios = [ends], ends, []
    for cost in costs[:-1]:
        forward.append((forward[-1][..., None] + cost).reshape(-1, 16)[:, entering].min(axis=2))
    for cost, before in zip(costs[::-1], forward[::-1], strict=True):
        onward = cost + backward[:, after]
        paths, backward = before[..., None] + onward, onward.min(axis=2)
        ratios.append(paths[:, u == 1].min(axis=1) - paths[:, u == 0].min(axis=1))
    return np.array(ratios[::-1]).T - priors


@pytest.mark.parametrize(
    ("k", "standard", "ebn0_db", "words"), [(40, "lte", 1.5, 1000), (530, "umts", 0.7, 64)]
)
def test_turbo(k, standard, ebn0_db, words):
    pipeline = f"turbo({k},standard={standard})"
    trial, orders = Trial(pipeline, words), (np.arange(k), INTERLEAVERS[standard](k))
    body, tails = np.hsplit(trial.ratios(ebn0_db - ALLOWED_DB), [3 * k])
    learnt = np.zeros((words, k))
    for side in [0, 1] * 6:
        priors, tail = body[:, ::3] + 0.75 * learnt, tails[:, 6 * side :][:, :6]
        inputs = np.c_[priors[:, orders[side]], tail[:, ::2]]
        learnt[:, orders[side]] = extrinsic(inputs, np.c_[body[:, 1 + side :: 3], tail[:, 1::2]])[
            :, :k
        ]
    exact = wrong(priors + learnt < 0, trial.messages)
    assert trial.errors(pipeline, ebn0_db) < exact < words * 0.8
