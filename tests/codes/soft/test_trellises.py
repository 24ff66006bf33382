"""The convolutional and turbo kernels against the textbook's algorithms, with unbounded numbers."""

import numpy as np
import pytest

import fecstream
from fecstream_codecs import tables
from fecstream_codecs.codes.soft.stretches import TrellisSearch, path_costs
from fecstream_codecs.codes.soft.tiles import from_tiles, quantized, to_tiles
from fecstream_codecs.codes.soft.trellis import Trellis
from support import random_bytes, through_noise


def bits(data):
    return np.unpackbits(np.frombuffer(data, np.uint8))


@pytest.mark.parametrize("size", [1, 63, 64, 65, 128, 129, 1000])
@pytest.mark.parametrize(
    ("options", "inverted"), [("", [0, 0]), (",invert=01", [0, 1]), (",puncture=1111", [0, 0])]
)
def test_rate_one_half_is_two_convolutions(size, options, inverted):
    data = random_bytes(size)
    taps = [1, 1, 1, 1, 0, 0, 1], [1, 0, 1, 1, 0, 1, 1]
    outputs = np.column_stack([np.convolve(bits(data), g) % 2 for g in taps]) ^ inverted
    coded = fecstream.encode(data, f"conv(171,133{options})", raw=True)
    assert coded == np.packbits(outputs).tobytes()


def against(ratios, outputs):
    return np.maximum(0, np.where(outputs, ratios, -ratios)).sum(axis=-1)


@pytest.mark.parametrize(
    "generators", ["7 5", "7 5 3", "17 15", "23 34", "75 53 47", "171 133", "247 371", "557 662"]
)
def test_viterbi_finds_a_path_of_the_least_cost(generators):
    code = Trellis([int(g, 8) for g in generators.split()], None, None)
    count, steps, states = 70, 96, 1 << code.memory
    ratios = np.random.default_rng(0).integers(-9, 10, (count, steps, code.outputs))
    tiles = to_tiles(ratios.astype(np.int8).reshape(count, -1))
    data = np.empty((len(tiles), steps // 8, 64), np.uint8)
    TrellisSearch(code.patterns, steps).run(tiles, data)
    inputs = np.unpackbits(from_tiles(data, count), axis=1)

    # The second set of paths may start anywhere too, but must have the inputs that were found.
    best, found = np.zeros((2, count, states))
    for step in range(steps):
        costs = against(ratios[:, step, None], code.patterns)
        best, found = (
            (np.tile(metrics, 2) + costs).reshape(count, states, 2).min(axis=2)
            for metrics in (best, found)
        )
        found[np.arange(states) >> code.memory - 1 != inputs[:, step, None]] = np.inf
    assert (found.min(axis=1) == best.min(axis=1)).all()
    assert (path_costs(code, tiles).reshape(-1)[:count] == best.min(axis=1)).all()


def max_log_map(systematic, parity):
    """The posterior ratios of one of LTE's encoders. Each argument has a row for each word."""
    states, inputs = np.divmod(np.arange(16), 2)
    feedback = (inputs ^ states ^ states >> 1) & 1
    following = feedback << 2 | states >> 1
    outputs = np.column_stack((inputs, (feedback ^ states ^ states >> 2) & 1))
    costs = against(np.stack((systematic.T, parity.T), axis=2)[:, :, None], outputs)
    alphas, betas = np.full((2, len(costs) + 1, len(parity), 8), np.inf)
    alphas[0, :, 0] = betas[-1, :, 0] = 0
    for t, cost in enumerate(costs):
        arriving = (alphas[t][:, states] + cost)[:, np.argsort(following)]
        alphas[t + 1] = arriving.reshape(-1, 8, 2).min(axis=2)
    for t in reversed(range(len(costs))):
        betas[t] = (betas[t + 1][:, following] + costs[t]).reshape(-1, 8, 2).min(axis=2)
    paths = (alphas[:-1, :, states] + costs + betas[1:, :, following])[:-3]
    return (paths[..., 1::2].min(axis=2) - paths[..., ::2].min(axis=2)).T


@pytest.mark.parametrize("k", [40, 64, 120])
def test_a_turbo_iteration_is_two_of_max_log_map(k):
    count, pipeline = 70, f"turbo({k},iterations=1,scale=1)"
    coded = fecstream.encode(random_bytes(count * k // 8), pipeline, raw=True)
    ratios = through_noise(coded, -2, 1 / 3).reshape(count, -1)
    ((f1, f2),) = (map(int, row[1:]) for row in tables.rows("turbo-lte.txt") if int(row[0]) == k)
    order = (f1 + f2 * np.arange(k)) * np.arange(k) % k
    body, tail1, tail2 = np.split(quantized(ratios, 12, 63).astype(float), [3 * k, 3 * k + 6], 1)
    u, z1, z2 = (body[:, i::3] for i in range(3))

    first = max_log_map(np.c_[u, tail1[:, ::2]], np.c_[z1, tail1[:, 1::2]])
    second = np.empty_like(first)
    second[:, order] = max_log_map(np.c_[first[:, order], tail2[:, ::2]], np.c_[z2, tail2[:, 1::2]])
    data, report = fecstream.recover(ratios, pipeline, raw=True, soft="float32")
    assert (bits(data).reshape(count, k) == (second < 0)).all()
    assert report.uncorrectable_blocks == (first * second <= 0).any(axis=1).sum()
